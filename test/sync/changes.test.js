// What a consumer gets when the flags change between runs.
import { readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { inspectFolder } from '../../src/index.ts'
import { linesOf, namesIn } from '../support/folder.js'
import { hostVersions } from '../support/history.js'
import { replay, tableOf } from '../support/replay.js'
import { C, D, nameOf, prepare, refusing, versionOf } from './support.js'

const [first, second, other] = [
  await versionOf(1, 1, 3),
  await versionOf(1, 2, 3, 1),
  await versionOf(2, 1, 2),
]
const { did } = first

test('a delete is listed across a change of collections, which begins a second set of files', async () => {
  const { sync, upstream, changes, command, dir } = await prepare([first, other])
  await sync({ accounts: did, collections: C })
  hostVersions(upstream, [first, second])
  const wider = await sync({ accounts: did, collections: [C, D] })
  expect(wider.warnings).toEqual([expect.stringContaining('a second set of files has begun')])
  expect(wider.changes).toContainEqual(expect.objectContaining({ action: 'delete', key: `${C}/k0` }))
  expect(replay(changes)).toEqual(tableOf([second]))
  expect(await command(`sync dir --collection ${D}`)).toMatchObject({
    code: 2,
    stderr: expect.stringContaining(`no slices of ${D}`),
  })

  expect(await sync({ accounts: [did, other.did] })).toMatchObject({
    patched: 1,
    downloaded: 1,
    warnings: [],
  })
  const wide = `_${C}_${D}.star.zst`
  expect(namesIn(dir)).toEqual(
    [nameOf(first, `_${C}.star.zst`), nameOf(first, wide), nameOf(other, wide)].sort(),
  )
  expect(replay(changes)).toEqual(tableOf([second, other]))
})

test('changes wait through runs that do not take them', async () => {
  const { sync, upstream, changes, accounts, dids } = await prepare([first, other])
  await expect(sync({ accounts: did, onChange: () => Promise.reject(new Error('away')) })).rejects.toThrow(
    'away',
  )
  hostVersions(upstream, [first, second])
  const { warnings } = await sync({ accounts: dids, onChange: undefined })
  expect(warnings).toEqual([expect.stringContaining("12 of the folder's changes wait")])
  accounts[1].on = { pds: refusing(400, 'RepoDeactivated') }
  await sync({ onChange: undefined })
  expect((await sync()).changes).toHaveLength(13)
  expect([replay(changes), (await sync()).changes]).toEqual([tableOf([second]), []])
})

test('a new file of changes on a folder that has always kept them needs no warning, and --replay fills it with no network', async () => {
  const { command, read, accounts, upstream } = await prepare([first, other])
  const warns = async (line) => (await command(line)).stderr.includes('--replay')
  expect(await warns('sync dir --from list --changes one')).toBe(false)
  accounts[1].on = { pds: refusing(400, 'RepoDeactivated') }
  expect([await warns('sync dir --changes one'), await warns('sync dir --changes two')]).toEqual([
    false,
    false,
  ])
  const connections = upstream.connections()
  expect((await command('sync dir --from list --replay --changes two')).code).toBe(0)
  const lines = linesOf(read('one')).filter((line) => line.did === did)
  expect([linesOf(read('two')), upstream.connections()]).toEqual([lines, connections])
})

test('a consumer that comes to a folder whose changes were never kept is warned too', async () => {
  const { sync } = await prepare([first])
  await sync({ accounts: did, onChange: undefined })
  expect(await sync()).toMatchObject({ changes: [], warnings: [expect.stringContaining('--replay')] })
  expect(replay((await sync({ replay: true })).changes)).toEqual(tableOf([first]))
})

test.each([
  ['as they are', 3, Buffer.from('{"action":"create"')],
  ['compressed', 100, Buffer.from([0x28, 0xb5, 0x2f, 0xfd])],
])('lines that were damaged in the outbox, %s, are not delivered', async (_name, size, beginning) => {
  const { sync, dir } = await prepare([await versionOf(1, 0, size)])
  await expect(sync({ accounts: did, onChange: () => Promise.reject(new Error('away')) })).rejects.toThrow(
    'away',
  )
  const path = join(dir, '.star-lite/state.db')
  const bytes = readFileSync(path)
  bytes[bytes.indexOf(beginning) + 100] ^= 1
  writeFileSync(path, bytes)
  expect(await sync()).toMatchObject({ changes: [], warnings: [expect.stringMatching(/damaged.*--replay/)] })
})

test("a change comes before its file is replaced and before its account's result", async () => {
  const { sync, upstream, unpacked } = await prepare([first])
  await sync({ accounts: did })
  hostVersions(upstream, [first, second])
  const seen = []
  const note = (what) => () => seen.push([what, unpacked(nameOf(first)).equals(first.starLite())])
  await sync({ onChange: note('change'), onResult: note('result') })
  expect(seen).toEqual([
    ['change', true],
    ['change', true],
    ['result', false],
  ])
})

test("a replay neither takes a consumer's waiting changes nor makes a folder keep any, and /dev/null ends the keeping", async () => {
  const { sync, upstream, command, changes } = await prepare([first, other])
  await sync({ accounts: did, onChange: undefined })
  expect(linesOf((await command('sync dir --replay')).text)).toHaveLength(6)
  expect((await sync({ accounts: other.did, onChange: undefined })).warnings).toEqual([])

  await sync({ replay: true })
  hostVersions(upstream, [first, second])
  await sync({ onChange: undefined })
  await sync({ replay: true, onChange() {} })
  await sync()
  expect(replay(changes)).toEqual(tableOf([second, other]))

  await command('sync dir --changes /dev/null')
  hostVersions(upstream, [await versionOf(1, 3, 5)])
  expect((await sync({ onChange: undefined })).warnings).toEqual([])
  expect(await command('sync dir --changes dir')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('is a folder'),
  })
})

test('deleting a set of files that was ahead of the others is warned of', async () => {
  const { sync, upstream, dir } = await prepare([second])
  await sync({ accounts: did, collections: C })
  hostVersions(upstream, [await versionOf(1, 3, 5)])
  await sync({ accounts: did, collections: [C, D] })
  rmSync(join(dir, nameOf(first, `_${C}_${D}.star.zst`)))
  expect((await sync()).warnings).toEqual([expect.stringContaining('deletes may be missed')])
  expect([(await sync()).warnings, namesIn(dir).length]).toEqual([[], 1])
})

test("an onResult that throws ends the run, and is no account's failure", async () => {
  const { sync, dir } = await prepare([first])
  const onResult = () => {
    throw new Error('mine')
  }
  await expect(sync({ accounts: did, onResult })).rejects.toThrow('mine')
  expect((await inspectFolder(dir)).accounts).toMatchObject([{ status: 'active', error: null }])
})
