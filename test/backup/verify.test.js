// Which folders are backups, and which accounts `verify` holds one to.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import { isBackup } from '../../src/backup/index.ts'
import { SyncRun } from '../../src/sync/run.ts'
import { blobOf } from '../support/blobs.js'
import { makeRepo } from '../support/repo.js'
import { documentOf, sendJson } from '../support/stand-in.js'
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
