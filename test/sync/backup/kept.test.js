import { rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterEach, expect, onTestFinished, test, vi } from 'vitest'
import { Backup, isBackup } from '../../../src/sync/backup/index.ts'
import { RepoClient } from '../../../src/index.ts'
import { SyncRun } from '../../../src/sync/run.ts'
import { blobOf } from '../../support/blobs.js'
import { sendJson } from '../../support/stand-in.js'
import { cidsOf, flipByte, postsOf, prepare, sound } from './support.js'

const [a, b, c] = [1, 2, 3].map((seed) => blobOf(seed))
const matching = (pattern) => expect.stringMatching(pattern)
const sync = (world, options, fittings) =>
  world.withFetcher((fetcher) =>
    new SyncRun(fetcher, world.dir, { accounts: world.did, ...options }, undefined, fittings).run(),
  )

function pass(days) {
  const now = Date.now() + days * 86_400_000
  vi.useFakeTimers({ toFake: ['Date'], now, shouldAdvanceTime: true })
}
afterEach(() => vi.useRealTimers())

/** A backup with one earlier version, which alone links to `b`. */
async function withDeletion(options) {
  const world = await prepare(postsOf({ a, b }), [a, b, c])
  await world.backup(options)
  await world.commit(postsOf({ a }))
  world.blobs = [a, c]
  await world.backup()
  return world
}

test('a version is kept if a record is deleted or changed, for 90 days from then, and its blobs as long', async () => {
  const world = await prepare(postsOf({ a }), [a, b, c])
  await world.backup()
  const second = await world.commit(postsOf({ a, b }))
  expect([(await world.backup()).asked, world.list('kept')]).toEqual([[b.cid], []])
  pass(200)
  const third = await world.commit(postsOf({ a: c, b }))
  await world.backup()
  pass(50)
  await world.commit([])
  await world.backup()
  expect(world.list('kept')).toEqual([second, third].map(({ rev }) => matching(`@${rev}.star-lite.zst$`)))
  pass(39)
  expect([(await world.backup()).versions.expired, world.held(), await world.verify()]).toEqual([
    0,
    cidsOf(a, b, c),
    sound(3),
  ])
  pass(2)
  expect(await world.backup()).toMatchObject({
    versions: { expired: 1 },
    blobs: { held: 2, bytes: 2000 },
    asked: [],
  })
  expect([world.held(), await world.verify()]).toEqual([cidsOf(b, c), sound(2)])
  pass(50)
  await world.backup()
  expect([world.held(), world.list('kept'), await world.verify()]).toEqual([[], [], sound()])
})

test('--keep is remembered, by a plain sync too, and if its note is lost nothing expires', async () => {
  const world = await withDeletion({ keep: '1y' })
  pass(300)
  await world.backup()
  await sync(world, {}, { attachments: new Backup().attachments })
  expect(world.list('kept')).toHaveLength(1)
  rmSync(join(world.dir, '.star-lite'), { recursive: true })
  pass(300)
  expect([isBackup(world.dir), await world.verify()]).toEqual([true, sound(2)])
  expect(await world.backup({ accounts: undefined })).toMatchObject({
    asked: [],
    warnings: [matching(/lost its note of --keep/)],
    blobs: { held: 2 },
  })
  expect((await world.backup({ keep: '1y' })).versions.expired).toBe(1)
  expect(world.held()).toEqual([a.cid])
})

test('a damaged database costs no download, and no time of a version', async () => {
  const world = await withDeletion()
  writeFileSync(join(world.dir, '.star-lite/state.db'), 'not a database, but long enough to be read as one')
  expect(await world.verify()).toMatchObject({ failed: {}, passed: sound(2).passed })
  pass(89)
  expect(await world.backup()).toMatchObject({ asked: [], versions: { expired: 0 }, blobs: { held: 2 } })
  pass(2)
  expect(await world.backup()).toMatchObject({ versions: { expired: 1 }, blobs: { held: 1 } })
})

test.each(['deactivated', 'tombstone', 'failing'])(
  'nothing of an account expires while it is %s',
  async (state) => {
    const world = await withDeletion()
    if (state === 'tombstone') {
      await world.log.add({ type: 'plc_tombstone' })
      world.on.document = (response) => sendJson(response, 404, { message: 'DID not available' })
    } else if (state === 'failing') world.on.audit = (response) => sendJson(response, 200, [])
    else world.account.on = { pds: (response) => sendJson(response, 400, { error: 'RepoDeactivated' }) }
    expect(await world.backup({ keep: 0 })).toMatchObject({
      [state === 'failing' ? 'failed' : 'inactive']: 1,
      complete: 0,
    })
    expect([world.held(), await world.verify()]).toEqual([cidsOf(a, b), sound(2)])
    if (state === 'tombstone')
      expect(await world.verify(false)).toEqual({ ...sound(2), warnings: [matching(/has been deleted/)] })
  },
)

test('a file that was set aside stays for good with its blobs, and so do files that are not ours', async () => {
  const world = await withDeletion()
  await world.commit(postsOf({ a, b, c }), 100)
  await world.backup()
  // The PDS goes back to an earlier rev.
  await world.commit([], 50)
  const strangers = [
    world.path.blob(blobOf(9)),
    world.path.blob({ cid: 'notes.txt' }),
    join(world.dir, 'kept/mine@2001-01-01T000000.000Z@a.star-lite.zst'),
  ]
  for (const path of strangers) writeFileSync(path, 'mine')
  expect(await world.backup({ keep: 0 })).toMatchObject({
    versions: { expired: 1 },
    warnings: [matching(/gone back/)],
  })
  expect([world.held(), world.list('kept').length]).toEqual([
    cidsOf(a, b, c, blobOf(9), { cid: 'notes.txt' }),
    2,
  ])
  expect(await world.verify()).toEqual(sound(2))

  const blobs = `blobs/${world.list('blobs')[0]}`
  await world.backup({ accounts: undefined, remove: world.did })
  expect([blobs, 'identity', 'kept'].map(world.list)).toEqual([['notes.txt'], [], [matching(/^mine/)]])
})

test('no blob is deleted while a damaged file may link to it', async () => {
  const world = await withDeletion()
  flipByte(world.path.repo())
  expect((await world.backup({ keep: 0 })).warnings).toEqual([
    matching(/was damaged.*blobs of an expired version stay/),
  ])
  expect([world.held(), await world.verify()]).toEqual([cidsOf(a, b), sound()])
})

test('a folder that sync filled becomes a backup, and a blob that went before that is named once', async () => {
  const world = await prepare(postsOf({ a, b }), [a])
  await sync(world)
  expect(isBackup(world.dir)).toBe(false)
  await world.commit(postsOf({ a }))
  const warnings = [matching(/a\.b\.c\/b .*not saved/)]
  expect(await world.backup({ accounts: undefined })).toMatchObject({
    patched: 1,
    warnings,
    asked: cidsOf(a, b),
  })
  expect(await world.backup()).toMatchObject({ warnings: [], asked: [] })
  expect(await world.verify()).toEqual({ ...sound(2), warnings })
  expect([(await world.backup({ keep: 0 })).blobs, world.list('lost')]).toMatchObject([
    { lost: 0, held: 1 },
    [],
  ])
})

test('a folder of slices is refused, and left as it is', async () => {
  const world = await prepare(postsOf({ a }), [a])
  await sync(world, { collections: 'a.b.c' })
  await expect(world.backup()).rejects.toThrow(/holds slices/)
  expect(isBackup(world.dir)).toBe(false)
})

test('the command sync keeps versions in a backup, and refuses what would harm it', async () => {
  const world = await prepare(postsOf({ a, b }), [a, b, c])
  await world.backup()
  await world.commit(postsOf({ a, c }))
  for (const flag of ['--prune', '--collection a.b.c', '--follow --relay-url ws://127.0.0.1:1']) {
    const { code, stderr } = await world.command(`sync dir ${world.did} ${flag}`)
    expect([code, stderr]).toEqual([2, matching(`is a backup, which takes no ${flag.split(' ')[0]}`)])
  }
  expect((await world.command('sync dir')).stderr).toContain('1 earlier version kept')
  expect([await world.verify(), world.held()]).toEqual([sound(2), cidsOf(a, b, c)])
})

test('RepoClient backs up, goes on as a backup in sync, and verifies offline', async () => {
  const world = await prepare(postsOf({ a, b }), [a, b])
  const client = new RepoClient({ plcUrl: world.directory.url, allowPrivateUpstreams: true })
  onTestFinished(() => client.close())
  expect((await client.backup(world.dir, { accounts: world.did })).blobs.fetched).toBe(2)
  await world.commit(postsOf({ a }))
  await client.sync(world.dir)
  world.directory.stop()
  const verdicts = await Array.fromAsync(client.verifyFolder(world.dir, { offline: true }))
  expect(verdicts.map(({ ok, kind }) => ok && kind)).toEqual(sound(2).passed)
})
