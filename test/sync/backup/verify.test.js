// Which folders are backups, and which accounts `verify` holds one to.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import { isBackup } from '../../../src/sync/backup/index.ts'
import { SyncRun } from '../../../src/sync/run.ts'
import { blobOf } from '../../support/blobs.js'
import { makeRepo } from '../../support/repo.js'
import { documentOf, sendJson } from '../../support/stand-in.js'
import { flipByte, postsOf, prepare, sound } from './support.js'

const [a, b] = [1, 2].map((seed) => blobOf(seed))
const matching = (pattern) => expect.stringMatching(pattern)
const sync = (world, options) =>
  world.withFetcher((fetcher) => new SyncRun(fetcher, world.dir, { accounts: world.did, ...options }).run())
const remove = (world, path) => rmSync(join(world.dir, path), { recursive: true })

test.each(['blob', 'identity'])("a synced folder with the user's own %s in it is no backup", async (kind) => {
  const world = await prepare(postsOf({ a }), [a])
  await sync(world)
  const path = world.path[kind](a)
  mkdirSync(dirname(path), { recursive: true })
  writeFileSync(path, 'mine')
  expect([isBackup(world.dir), await world.verify(false)]).toEqual([false, { ...sound(), passed: ['repo'] }])
})

test.each([
  [['.star-lite', 'blobs']],
  [['.star-lite', 'identity']],
  [['.star-lite/backup.json', 'blobs']],
  [['.star-lite/backup.json', '.star-lite/seals']],
])('a backup that has lost %j is still one, and assumes no --keep', async (paths) => {
  const world = await prepare(postsOf({ a }), [a])
  await world.backup()
  for (const path of paths) remove(world, path)
  expect(isBackup(world.dir)).toBe(true)
  expect((await world.backup()).warnings).toEqual([matching(/lost its note of --keep/)])
})

test('an account that has never been fetched fails the backup, unless it is inactive', async () => {
  const world = await prepare(postsOf({ a }), [a])
  world.account.on = { pds: (response) => sendJson(response, 400, { error: 'InvalidRequest' }) }
  expect((await world.backup()).failed).toBe(1)
  expect((await world.verify()).failed).toEqual({ [world.path.repo()]: matching(/nothing of .* backed up/) })
  world.account.on = { pds: (response) => sendJson(response, 400, { error: 'RepoDeactivated' }) }
  expect((await world.backup()).inactive).toBe(1)
  expect(await world.verify()).toEqual({ failed: {}, passed: [], warnings: [matching(/nothing of/)] })
})

test('blobs show that their account has gone from a copy, and files of other names do not', async () => {
  const world = await prepare(postsOf({ a }), [a])
  await world.backup()
  const [repo, identity] = [world.path.repo(), world.path.identity()]
  for (const path of [repo, identity]) rmSync(path)
  remove(world, '.star-lite')
  expect(Object.keys((await world.verify()).failed)).toEqual([identity, repo])
  writeFileSync(world.path.blob({ cid: 'notes.txt' }), 'mine')
  rmSync(world.path.blob(a))
  expect(await world.verify()).toEqual({ failed: {}, passed: [], warnings: [] })
})

test('a repo that has been swapped for an earlier one fails, until a run has mended it', async () => {
  const world = await prepare(postsOf({ a }), [a, b])
  await world.backup()
  const earlier = readFileSync(world.path.repo())
  const { rev } = await world.commit(postsOf({ a, b }))
  await world.backup()
  writeFileSync(world.path.repo(), earlier)
  expect((await world.verify()).failed).toEqual({ [world.path.repo()]: matching(`saved rev ${rev}`) })
  await world.backup()
  expect(await world.verify()).toEqual(sound())
})

test('the slice of an account that is not backed up is still checked', async () => {
  const world = await prepare(postsOf({ a }), [a])
  await sync(world)
  const other = await makeRepo({ seed: 7, records: postsOf({ b }) })
  world.pds.host(other)
  world.on.document = (response) => sendJson(response, 200, documentOf(other, world.pds.url))
  await sync(world, { accounts: other.did, collections: 'a.b.c' })
  world.on.document = undefined
  await world.backup()
  const slice = join(
    world.dir,
    world.list('').find((name) => name.endsWith('.star.zst')),
  )
  flipByte(slice)
  const { failed, warnings } = await world.verify()
  expect([Object.keys(failed), warnings]).toEqual([[slice], [matching(/only slices/)]])
})
