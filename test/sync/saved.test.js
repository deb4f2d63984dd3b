// A saved file gives way only to a later version of itself.
import fs, { copyFileSync, readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { join } from 'node:path'
import { zstdCompressSync, zstdDecompressSync } from 'node:zlib'
import { describe, expect, onTestFinished, test } from 'vitest'
import { readFolder } from '../../src/index.ts'
import { linesOf, namesIn } from '../support/folder.js'
import { flipped } from '../support/format.js'
import { hostVersions } from '../support/history.js'
import { serve } from '../support/http.js'
import { replay, tableOf } from '../support/replay.js'
import { sendJson } from '../support/stand-in.js'
import { expectBytes, scoped } from '../support/suite.js'
import { C, D, nameOf, prepare, refusing, versionOf } from './support.js'

const [early, late, stranger] = [
  await versionOf(1, 1, 10),
  await versionOf(1, 2, 100),
  await versionOf(2, 1, 5),
]
const { did } = early
const packed = (repo) => zstdCompressSync(repo.starLite())

/** Has one of node:fs's functions fail for the paths that hold the text. Returns the way back. */
function failing(name, text, code) {
  const real = fs[name]
  const restore = () => ((fs[name] = real), syncBuiltinESMExports())
  fs[name] = (from, to) => {
    if (to.endsWith(text)) throw Object.assign(new Error(`${code}: operation not permitted`), { code })
    return real(from, to)
  }
  syncBuiltinESMExports()
  onTestFinished(restore)
  return restore
}

describe('get', () => {
  test('sets a newer file aside when the PDS has gone back, and says why and where, unless it is forced', async () => {
    const { command, read, cwd } = await prepare([early], {
      'a.star-lite.zst': packed(late),
      'b.car': late.car(),
    })
    const { code, stderr } = await command(`get ${did} -o a.star-lite.zst`)
    const kept = `a@${late.rev}.star-lite.zst`
    expect([code, stderr]).toEqual([
      0,
      expect.stringMatching(`warning: .*gone back to rev ${early.rev}.*${kept}`),
    ])
    expectBytes(read(kept), packed(late))
    expectBytes(zstdDecompressSync(read('a.star-lite.zst')), early.starLite())
    await command(`get ${did} -o b.car --force`)
    expectBytes(read('b.car'), early.car())
    expect(readdirSync(cwd).sort()).toEqual(['a.star-lite.zst', kept, 'b.car', 'list'])
  })

  const download = async (old, name, options) => {
    const { withClient, cwd } = await prepare([late], { [name]: old })
    const again = () => withClient((client) => client.download(did, join(cwd, name), options))
    return { ...(await again()), cwd, again }
  }
  const inD = late.leaves.filter(({ key }) => key.includes(D))
  test.each([
    ["another account's repo", () => packed(stranger), 'x.star-lite.zst', {}, 'another account'],
    ['the whole repo, under a slice', () => late.car(), 'x.car', { collections: C }, 'more of the repo'],
    [
      'the whole repo, under a misspelt slice',
      () => packed(early),
      'x.star-lite.zst',
      { collections: 'a.b.typo' },
      'more of the repo',
    ],
    [
      'a signed repo, under an unsigned slice of all of it',
      () => packed(early),
      'x.star-lite.zst',
      { collections: 'a.b.*' },
      'more of the repo',
    ],
    [
      'another commit at the same rev',
      async () => packed(await versionOf(1, 2, 7)),
      'x.star-lite.zst',
      {},
      'gone back',
    ],
    [
      'an unsigned slice with other records',
      () => stranger.starLiteSlice(stranger.leaves),
      'x.star-lite',
      {},
      'no commit',
    ],
    ['a file whose first byte is wrong', () => flipped(packed(late), 0), 'x.star-lite.zst', {}, 'damaged'],
    ['a cut file', () => packed(late).subarray(0, 500), 'x.star-lite.zst', {}, 'damaged'],
    ['a file cut in its first bytes', () => packed(late).subarray(0, 3), 'x.star-lite.zst', {}, 'damaged'],
    [
      'an earlier version with a changed byte',
      () => flipped(early.starLite(), -1),
      'x.star-lite',
      {},
      'damaged',
    ],
    [
      'the current version with a changed byte',
      () => flipped(late.starLite(), -1),
      'x.star-lite',
      {},
      'damaged',
    ],
  ])('sets aside %s, once', async (_name, make, name, options, reason) => {
    const old = await make()
    const { setAside, warning, cwd, again } = await download(old, name, options)
    expect(warning).toContain(reason)
    expectBytes(readFileSync(setAside), old)
    expect([(await again()).setAside, readdirSync(cwd).length]).toEqual([undefined, 3])
  })

  test.each([
    ['an earlier version', () => packed(early), {}],
    ['the same version in another format', () => late.car(), {}],
    ['an unsigned slice, all of which it has', () => late.starLiteSlice(inD), {}],
    ['text', () => 'not a repo', {}],
    ['compressed text', () => zstdCompressSync('not a repo'), {}],
    ['an empty file', () => '', {}],
  ])('just replaces %s', async (_name, make, options) => {
    const { cwd, setAside } = await download(make(), 'x.star-lite.zst', options)
    expect([setAside, readdirSync(cwd).length]).toEqual([undefined, 2])
    expectBytes(zstdDecompressSync(readFileSync(join(cwd, 'x.star-lite.zst'))), late.starLite())
  })

  test('does not overwrite what it has set aside before, and needs no hard links', async () => {
    failing('linkSync', '.car', 'EPERM')
    const { withClient, cwd, read } = await prepare([late], {
      'x.car': stranger.car(),
      [`x@${stranger.rev}.car`]: 'mine',
    })
    await withClient((client) => client.download(did, join(cwd, 'x.car')))
    expect(String(read(`x@${stranger.rev}.car`))).toBe('mine')
    expectBytes(read(`x@${stranger.rev}-2.car`), stranger.car())
  })
})

describe('sync', () => {
  test('keeps the newer file when the PDS has gone back, until the account is pruned', async () => {
    const { sync, upstream, changes, kept, unpacked, accounts, dir } = await prepare([late])
    await sync({ accounts: did })
    hostVersions(upstream, [early])
    const name = nameOf(late, `@${late.rev}.star-lite.zst`)
    expect((await sync({ prune: true })).warnings).toEqual([expect.stringMatching(`gone back.*kept/${name}`)])
    expectBytes(unpacked(`kept/${name}`), late.starLite())
    expect(replay(changes)).toEqual(tableOf([early]))
    accounts[0].on = { pds: refusing(400, 'RepoTakendown') }
    await sync()
    expect(kept()).toEqual([name])
    await sync({ prune: true })
    expect([kept(), namesIn(dir)]).toEqual([[], ['kept']])
  })

  test.each([
    ['cut', (path) => truncateSync(path, 500), 'damaged', did],
    ['changed in one byte', (path) => writeFileSync(path, flipped(readFileSync(path), 700)), 'damaged', did],
    ['overwritten with text', (path) => writeFileSync(path, 'oops'), 'damaged', did],
    ["another account's", (path) => writeFileSync(path, packed(stranger)), 'another account', stranger.did],
  ])('sets aside a file that is %s, though a list gives its rev', async (_name, damage, reason, owner) => {
    const { sync, dir, kept, unpacked } = await prepare([late])
    const list = await scoped(
      serve((_, response) => sendJson(response, 200, { repos: [{ did, rev: late.rev, active: true }] })),
    )
    await sync({ list: list.url })
    const path = join(dir, nameOf(late))
    damage(path)
    const damaged = readFileSync(path)
    const { downloaded, warnings, changes } = await sync({ list: list.url })
    expect([downloaded, warnings, replay(changes)]).toEqual([
      1,
      [expect.stringContaining(reason)],
      tableOf([late]),
    ])
    expect(kept()).toEqual([expect.stringContaining(nameOf({ did: owner }, '@'))])
    expectBytes(readFileSync(join(dir, 'kept', kept()[0])), damaged)
    expectBytes(unpacked(nameOf(late)), late.starLite())
  })

  test.each([
    ['the old file', (name) => name, 1],
    ['the version that waits', (name) => `.star-lite/${name}.next`, 0],
  ])('warns on a resumed run if %s has been damaged', async (_name, pathOf, setAside) => {
    const { sync, upstream, dir, kept, unpacked, changes } = await prepare([early])
    await sync({ accounts: did })
    hostVersions(upstream, [early, late])
    await expect(sync({ onChange: () => Promise.reject(new Error('away')) })).rejects.toThrow('away')
    truncateSync(join(dir, pathOf(nameOf(late))), 200)
    expect([(await sync()).warnings, kept().length]).toEqual([[expect.stringContaining('damaged')], setAside])
    expectBytes(unpacked(nameOf(late)), late.starLite())
    expect(replay(changes)).toEqual(tableOf([late]))
  })

  test("neither reads nor spares a file that has the listed rev but not the account's signature", async () => {
    const { sync, dir, unpacked } = await prepare([late])
    const list = await scoped(
      serve((_, response) => sendJson(response, 200, { repos: [{ did, rev: late.rev, active: true }] })),
    )
    await sync({ list: list.url, onChange: undefined })
    writeFileSync(join(dir, nameOf(late)), packed(await versionOf(1, 2, 3, 0, { keySeed: 9 })))
    await expect(readFolder(dir).next()).rejects.toMatchObject({ code: 'InvalidSignature' })
    expect(await sync({ replay: true })).toMatchObject({ failed: 1, changes: [] })
    expect((await sync({ list: list.url })).downloaded).toBe(1)
    expectBytes(unpacked(nameOf(late)), late.starLite())
  })

  test('fetches a deleted file again, and lists again one that was swapped for an older copy', async () => {
    const { sync, upstream, dir, cwd } = await prepare([early])
    const path = join(dir, nameOf(late))
    await sync({ accounts: did })
    copyFileSync(path, join(cwd, 'copy'))
    hostVersions(upstream, [early, late])
    rmSync(path)
    expect((await sync()).warnings).toEqual([expect.stringContaining('--remove')])
    copyFileSync(join(cwd, 'copy'), path)
    const { warnings, changes } = await sync()
    expect([warnings, replay(changes)]).toEqual([
      [expect.stringContaining('not the version')],
      tableOf([late]),
    ])
  })

  test.each([true, false])(
    'fails only the account whose file cannot be replaced (with changes: %s)',
    async (isFed) => {
      const { sync, upstream, dids, changes, unpacked } = await prepare([early, stranger])
      const options = isFed ? {} : { onChange: undefined }
      await sync({ accounts: dids, ...options })
      const next = await versionOf(2, 2, 6)
      hostVersions(upstream, [early, late])
      hostVersions(upstream, [stranger, next])
      const restore = failing('renameSync', `dir/${nameOf(late)}`, 'EPERM')
      for (const patched of [1, 0])
        expect(await sync(options)).toMatchObject({ patched, failures: [{ did, error: { code: 'EPERM' } }] })
      expectBytes(unpacked(nameOf(late)), early.starLite())
      restore()
      expect((await sync(options)).failed).toBe(0)
      expectBytes(unpacked(nameOf(late)), late.starLite())
      expect(replay(changes)).toEqual(isFed ? tableOf([late, next]) : {})
    },
  )

  test('--remove forgets an account and its files, by DID or by the handle that the folder knows', async () => {
    const { command, dir, accounts } = await prepare([late, stranger])
    accounts[0].document.alsoKnownAs = ['at://alice.example']
    await command('sync dir --from list')
    const offline = { env: { STAR_LITE_PLC_URL: 'http://127.0.0.1:1' } }
    expect(await command('sync dir --remove Alice.example', offline)).toMatchObject({
      code: 0,
      stderr: `removed ${did}, and deleted its files\n`,
    })
    expect(await command(`sync dir --remove ${stranger.did} --remove ${did}`)).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('nothing is removed'),
    })
    expect(namesIn(dir)).toEqual([nameOf(stranger)])
    expect(linesOf((await command('sync dir --changes -')).text)).toEqual([])
    expect([namesIn(dir), accounts[0].calls.getRepo]).toEqual([[nameOf(stranger)], 1])
  })
})
