import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { zstdDecompressSync } from 'node:zlib'
import { describe, expect, test } from 'vitest'
import { BIN, starLite } from '../support/command.js'
import { flipped } from '../support/format.js'
import { carOf, inCollections, makeRepo, sha256 } from '../support/repo.js'
import { repoFixtures } from '../support/shared.js'
import { describeWith, describeWithShared, expectBytes } from '../support/suite.js'
import { run, until } from '../support/system.js'
import { folderWith, linesOf, onTerminal } from '../support/folder.js'

const repo = await makeRepo({ count: 2000 })
const FOLLOWS = 'app.bsky.graph.follow'
const follows = repo.leaves.filter(({ key }) => inCollections(key, [FOLLOWS]))
const inFolder = (files = { 'repo.car': repo.shuffledCar() }) => folderWith(files)

describeWithShared('real exports', () => {
  test.each(repoFixtures())('$file converts there and back', async (fixture) => {
    const { command, read } = await inFolder({ 'no-ending': fixture.bytes })
    for (const line of [
      'no-ending a.star-lite.zst',
      'a.star-lite.zst b.car',
      'no-ending c.star.gz',
      'c.star.gz d.car',
    ]) {
      expect(await command(`convert ${line}`)).toMatchObject({ code: 0, stderr: '' })
    }
    expect(sha256(zstdDecompressSync(read('a.star-lite.zst')))).toBe(fixture.starLite.sha256)
    expect([read('b.car'), read('d.car')].map(sha256)).toEqual(Array(2).fill(fixture.streamOrderedCar.sha256))
    expect(
      (await command(`verify no-ending a.star-lite.zst c.star.gz --key ${fixture.signingKey}`)).code,
    ).toBe(0)
  })
})

describe('convert', () => {
  test('works between pipes, and onto its own input', async () => {
    const { command, read } = await inFolder()
    expectBytes((await command('convert - - --to star-lite', { input: repo.car() })).stdout, repo.starLite())
    await command('convert repo.car repo.car')
    expectBytes(read('repo.car'), repo.car())
  })

  test('leaves an existing file alone when it fails', async () => {
    const { command, read, cwd } = await inFolder({ bad: flipped(repo.car(), -1), 'out.car': 'precious' })
    expect(await command('convert bad out.car')).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/bad: block \w+ does not hash/),
    })
    expect([String(read('out.car')), readdirSync(cwd)]).toEqual(['precious', ['bad', 'out.car']])
  })

  test('leaves no temporary file when it is interrupted', async () => {
    const { cwd } = await inFolder({})
    const child = spawn(process.execPath, [BIN, 'convert', '-', 'out.car'], { cwd })
    child.stdin.write(repo.car().subarray(0, 20_000))
    await until(() => readdirSync(cwd).length === 1)
    child.kill('SIGINT')
    expect([(await once(child, 'exit'))[0], readdirSync(cwd)]).toEqual([130, []])
  })

  test('keeps the permissions of the file that it replaces', async () => {
    const { command, cwd } = await inFolder()
    writeFileSync(join(cwd, 'out.car'), '', { mode: 0o600 })
    await command('convert repo.car out.car')
    expect(statSync(join(cwd, 'out.car')).mode & 0o777).toBe(0o600)
  })
})

describe('verify', () => {
  test('says what it checked and what it did not', async () => {
    const { command } = await inFolder()
    expect((await command('verify repo.car --offline')).text).toMatch(
      /checked +2,000 records[^]*not checked +the signature/,
    )
    expect((await command(`verify repo.car --key ${repo.signingKey}`)).text).toMatch(
      /\n {2}checked +the signature, under did:key/,
    )
  })

  test('goes through every file, and fails if any does', async () => {
    const { command } = await inFolder({
      good: repo.car(),
      forged: (await makeRepo({ keySeed: 2 })).car(),
      page: '<html>',
    })
    const { code, text, stderr } = await command(`verify forged absent page good --key ${repo.signingKey}`)
    expect([code, text]).toEqual([1, expect.stringMatching(/^good: OK/)])
    expect(stderr).toMatch(
      /^forged: FAILED: the signature.*\nabsent: FAILED: there is no such file\npage: FAILED: .*HTML page/,
    )
  })

  test('fails if it cannot find the key, and says how to go on', async () => {
    const { code, stderr } = await starLite(['verify', '-'], { input: repo.car() })
    expect([code, stderr]).toEqual([1, expect.stringContaining('--offline')])
  })
})

test.each(['car', 'star'])(
  'a .%s slice is read with its collection, and is no whole repo',
  async (ending) => {
    const { command } = await inFolder()
    await command(`convert repo.car slice.${ending} --collection ${FOLLOWS}`)
    expect((await command(`verify slice.${ending} --offline --collection ${FOLLOWS}`)).text).toContain(
      `no record of ${FOLLOWS} is left out`,
    )
    expect(linesOf((await command(`cat slice.${ending} ${FOLLOWS}`)).text)).toHaveLength(follows.length)
    for (const line of [`verify slice.${ending} --offline`, `convert slice.${ending} whole.star-lite`]) {
      expect(await command(line)).toMatchObject({
        code: 1,
        stderr: expect.stringMatching(/slice.*--collection/),
      })
    }
    expect((await command(`verify slice.${ending} --offline --collection app.bsky.*`)).code).toBe(1)
  },
)

test('a STAR-lite slice proves integrity but not authorship, and a STAR-L0 slice declares itself', async () => {
  const { command } = await inFolder({ 'repo.car': repo.car(), slice: repo.starLiteSlice(follows) })
  expect(await command('verify slice --offline')).toMatchObject({
    code: 0,
    text: expect.stringMatching(/not checked +authorship/),
  })
  expect(await command('convert slice out.car')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no signed commit'),
  })
  await command(`convert repo.car slice.star --collection ${FOLLOWS}`)
  expect(JSON.parse((await command('inspect slice.star --json')).text)).toMatchObject({
    slice: true,
    records: follows.length,
  })
})

test('inspect shows the commit, the collections and the sizes', async () => {
  const { command } = await inFolder()
  expect(JSON.parse((await command('inspect repo.car --json')).text)).toMatchObject({
    format: 'car',
    did: repo.did,
    rev: repo.rev,
    commit: String(repo.cid),
    root: String(repo.root),
    records: 2000,
    slice: false,
    collections: { [FOLLOWS]: { records: follows.length } },
    sizes: { file: repo.shuffledCar().length },
  })
  expect((await command('inspect repo.car')).text).toMatch(
    new RegExp(`${FOLLOWS} +${follows.length} records`),
  )
})

describe('cat', () => {
  test('prints one record, or fails if there is none', async () => {
    const { command } = await inFolder()
    const { key, block } = follows[0]
    expect(linesOf((await command(`cat repo.car ${key}`)).text)).toMatchObject([
      { key: String(key), uri: `at://${repo.did}/${key}`, cid: String(block.cid), value: { $type: FOLLOWS } },
    ])
    expect(await command(`cat repo.car ${FOLLOWS}/absent`)).toMatchObject({ code: 1, text: '' })
    expect(linesOf((await command('cat repo.car app.bsky.graph.f.*')).text)).toEqual([])
    expect(linesOf((await command('cat repo.car app.bsky.*')).text)).toHaveLength(2000)
  })

  test('prints nothing of a STAR-lite that does not verify', async () => {
    expect(await starLite(['cat', '-'], { input: flipped(repo.starLite(), -1) })).toMatchObject({
      code: 1,
      text: '',
    })
  })

  test('ends quietly when its pipe closes', async () => {
    const { cwd } = await inFolder()
    const { code, stderr } = await run(
      'bash',
      ['-c', 'set -o pipefail; "$0" "$1" cat repo.car | head -1', process.execPath, BIN],
      { cwd },
    )
    expect([code, stderr]).toEqual([0, ''])
  })
})

test('text from an archive cannot drive a terminal', async () => {
  const escapes = '\u001b]0;owned\u0007\u009b2J\u202e'
  const odd = await makeRepo({ records: [[`${escapes}/x`, { escapes }]] })
  const { command } = await inFolder({ odd: odd.car(), cut: carOf(odd.cid, odd.blocks.slice(0, -1)) })
  for (const line of ['cat odd', 'inspect odd', 'inspect odd --json', 'verify cut --offline']) {
    const { text, stderr } = await command(line)
    expect(text + stderr).toMatch(/^[\x20-\x7e\n]*owned[\x20-\x7e\n]*$/)
  }
  expect(linesOf((await command('cat odd')).text)[0].value).toEqual({ escapes })
})

describeWith(['script'], 'on a terminal', () => {
  test('binary output is refused', async () => {
    expect(await onTerminal(await inFolder(), 'star-lite convert repo.car - --to car')).toMatchObject({
      code: 2,
      text: expect.stringContaining('not sent to a terminal'),
    })
  })

  test('long work shows a progress bar', async () => {
    const { text } = await onTerminal(
      await inFolder(),
      '(head -c 99999 repo.car; sleep 3; tail -c +100000 repo.car) | star-lite convert - out.star',
    )
    expect(text).toMatch(/reading \[.{24}\] [\d.]+ KiB[^]*wrote out.star/)
  })
})

test.each([
  ['', 'Usage'],
  ['frobnicate', 'is not a command'],
  ['convert a', 'argument is missing'],
  ['convert a b', 'does not say which format'],
  ['convert a b --to zip', '"zip" is not a format'],
  ['convert a b.car --collection nodots', 'neither an NSID'],
  ['inspect a b', 'too many'],
  ['verify a --key', 'needs a value'],
  ['verify a --key nonsense', 'did:key'],
  ['verify a --nope', 'is not a flag'],
  ['get alice', 'neither a DID nor a handle'],
  ['get did:plc:abc --gateway nonsense', 'URL'],
  ['serve --cache-size lots', '--cache-size takes a size'],
  ['serve --zstd-level 23', 'from 1 to 22'],
])('"star-lite %s" is bad usage', async (line, message) => {
  expect(await starLite(line.split(' ').filter(Boolean))).toMatchObject({
    code: 2,
    stderr: expect.stringContaining(message),
  })
})

test.each(['serve', 'get', 'convert', 'verify', 'inspect', 'cat'])(
  '%s --help has an example',
  async (name) => {
    expect(await starLite([name, '--help'])).toMatchObject({
      code: 0,
      text: expect.stringContaining(`Examples:\n  star-lite ${name}`),
    })
  },
)
