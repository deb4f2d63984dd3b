// The page and `star-lite verify` are given the same damaged files, and have to pass the same ones.
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { constants, gzipSync, zstdCompressSync } from 'node:zlib'
import { expect, test } from 'vitest'
import { useChromium } from '../support/browser.js'
import { starLite } from '../support/command.js'
import { folderWith, linesOf } from '../support/folder.js'
import { convert, flipped } from '../support/format.js'
import { seeded } from '../support/random.js'
import { makeRepo } from '../support/repo.js'
import { segmented, splitFile } from '../support/segments.js'
import { describeWith, scratchFolder, setUp } from '../support/suite.js'

const halves = (bytes, wrap) => Buffer.concat([bytes.subarray(0, 500), bytes.subarray(500)].map(wrap))
const withChecksum = (bytes) => zstdCompressSync(bytes, { params: { [constants.ZSTD_c_checksumFlag]: 1 } })
const COMPRESSIONS = {
  plain: (bytes) => bytes,
  zstd: (bytes) => zstdCompressSync(bytes),
  'zstd-checksum': withChecksum,
  gzip: (bytes) => gzipSync(bytes),
}

/** A flip and a cut at each of the last 20 bytes, a flip in each of the first 10, and some of both between. */
function damaged(bytes, random) {
  const last = Array.from({ length: 20 }, (_, n) => bytes.length - 1 - n)
  const anywhere = (count) => Array.from({ length: count }, () => random.below(bytes.length))
  return [
    ...[...Array(10).keys(), ...anywhere(10), ...last].map((at) => {
      const bit = random.below(8)
      return [`flip-${at}.${bit}`, flipped(bytes, at, 1 << bit)]
    }),
    ...[...anywhere(5), ...last].map((at) => [`cut-${at}`, bytes.subarray(0, at)]),
  ]
}

describeWith(['chromium'], 'the page and the command', () => {
  const visit = useChromium()

  /** Expects the same verdict on each file, and gives the names of those that passed. */
  async function passedByBoth(repo, files) {
    const { gateway } = await setUp()
    const folder = await scratchFolder()
    const names = [...files.keys()]
    const paths = names.map((name) => join(folder, name))
    for (const [name, bytes] of files) writeFileSync(join(folder, name), bytes)
    const { page } = await visit(gateway.url)
    await page.click('summary:text("Options for checking")')
    await page.fill('#key', repo.signingKey)
    await page.keyboard.press('Tab')
    const [{ stdout }] = await Promise.all([
      starLite(['verify', '--json', '--key', repo.signingKey, ...paths]),
      page.setInputFiles('#file', paths),
    ])
    const verdicts = page.locator('#file-status > .status:has(strong)')
    await verdicts.nth(names.length - 1).waitFor({ timeout: 100_000 })
    await page.waitForSelector('#file-status progress', { state: 'detached' })
    const tones = await verdicts.evaluateAll((all) => all.map(({ classList }) => classList[1]))

    const lines = linesOf(stdout)
    // The command fails part of a repo, and says how to check it. The page says that it is only part.
    const ofPage = (tone, n) =>
      tone === 'good' ? 'passed' : tone !== 'warn' || lines[n].error === 'MissingBlock' ? 'failed' : tone
    expect(tones.map((tone, n) => `${names[n]} ${ofPage(tone, n)}`)).toEqual(
      lines.map(({ ok }, n) => `${names[n]} ${ok ? 'passed' : 'failed'}`),
    )
    return names.filter((_, n) => lines[n].ok)
  }

  test.each(['car', 'star-lite', 'star-l0'])(
    'agree on %s, flipped or cut, in each compression',
    async (format) => {
      const repo = await makeRepo({ count: 12 })
      const whole = await convert(repo.car(), format)
      const random = seeded(1)
      const files = new Map()
      for (const [compression, compress] of Object.entries(COMPRESSIONS)) {
        files.set(compression, compress(whole))
        for (const [name, bytes] of damaged(compress(whole), random))
          files.set(`${compression}-${name}`, bytes)
      }
      const passed = await passedByBoth(repo, files)
      expect(passed).toEqual(expect.arrayContaining(Object.keys(COMPRESSIONS)))
      // Only a compression's header has bytes that mean nothing, such as gzip's time.
      expect(passed.filter((name) => /cut|plain-/.test(name))).toEqual([])
    },
  )

  test('agree on a file in segments, flipped or cut in its frame and in its index', async () => {
    const repo = await makeRepo({ count: 300 })
    const { bytes } = await segmented(repo.car(), { size: 4096 })
    const { frame, index } = splitFile(bytes)
    expect(index.segments.length).toBeGreaterThan(2)
    const random = seeded(1)
    const withIndex = ([name, start]) => [
      `frame-${name}`,
      Buffer.concat([start, bytes.subarray(frame.length)]),
    ]
    const files = new Map([
      ['whole', bytes],
      ...damaged(bytes, random),
      ...damaged(frame, random).map(withIndex),
    ])
    const passed = await passedByBoth(repo, files)
    expect(passed).toContain('whole')
    expect(passed.filter((name) => name.includes('cut'))).toEqual([])
  })

  test('agree on a file that the command wrote, flipped at its end, or with a frame of a false size', async () => {
    const repo = await makeRepo({ count: 12 })
    const { command, cwd } = await folderWith({ 'a.car': repo.car() })
    await command('convert a.car a.star.zst')
    const bytes = readFileSync(join(cwd, 'a.star.zst'))
    const flips = Array.from({ length: 13 }, (_, n) => [`flip-${n}`, flipped(bytes, bytes.length - 1 - n, 1)])
    // An empty frame that claims to hold a byte, whose last block is empty. libzstd's streaming decoder lets it pass.
    const lying = Buffer.concat([bytes, Buffer.from('28b52ffd240101000099e9d851', 'hex')])
    const passed = await passedByBoth(repo, new Map([['whole', bytes], ['lying', lying], ...flips]))
    expect(passed).toContain('whole')
    expect(passed).not.toContain('lying')
  })

  test('agree on files in several parts, or with bytes after their end', async () => {
    const repo = await makeRepo({ count: 12 })
    const whole = repo.starLite()
    const files = new Map([
      ['gzip-members', halves(whole, COMPRESSIONS.gzip)],
      ['gzip-padded', Buffer.concat([gzipSync(whole), Buffer.alloc(100)])],
      ['gzip-trailed', Buffer.concat([gzipSync(whole), Buffer.from('more')])],
      ['zstd-frames', halves(whole, withChecksum)],
      ['zstd-trailed', Buffer.concat([withChecksum(whole), Buffer.from('more')])],
    ])
    expect(await passedByBoth(repo, files)).toEqual(['gzip-members', 'gzip-padded', 'zstd-frames'])
  })
})
