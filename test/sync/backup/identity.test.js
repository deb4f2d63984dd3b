import { copyFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { readProof } from '../../../src/store/backup/identity.ts'
import { Layout } from '../../../src/store/backup/layout.ts'
import { blobOf } from '../../support/blobs.js'
import { sendJson } from '../../support/stand-in.js'
import { flipByte, postsOf, prepare, sound } from './support.js'

const [a, b] = [1, 2].map((seed) => blobOf(seed))
const matching = (pattern) => expect.stringMatching(pattern)
const saved = (world) => JSON.parse(readFileSync(world.path.identity()))

test('a change to any byte of the saved log fails it', async () => {
  const world = await prepare([], [])
  await world.backup()
  expect(saved(world)).toEqual(world.log.entries)
  const path = world.path.identity()
  const passed = []
  for (const at of readFileSync(path).keys()) {
    flipByte(path, at)
    await readProof(new Layout(world.dir), world.did).then(
      () => passed.push(at),
      () => {},
    )
    flipByte(path, at)
  }
  expect(passed).toEqual([])
  flipByte(path)
  expect(Object.keys((await world.verify()).failed)).toEqual([path, world.path.repo()])
  expect((await world.backup()).warnings).toEqual([matching(/identity was damaged.*kept as/)])
  expect([await world.verify(), world.list('kept').length]).toEqual([sound(), 1])
})

test.each([false, true])(
  'versions under an earlier key verify through the saved identity (did:web: %s)',
  async (isWeb) => {
    const world = await prepare(postsOf({ a, b }), [a, b], { isWeb })
    const first = world.repo
    await world.backup()
    await world.rotate(2)
    await world.commit(postsOf({ a }))
    expect(await world.verify()).toEqual(sound())
    expect(await world.verify(false)).toMatchObject(
      isWeb
        ? { failed: { [world.path.identity()]: matching(/another key/) } }
        : { ...sound(), warnings: [matching(/has changed since/)] },
    )
    expect(await world.backup()).toMatchObject({ failed: 0, versions: { kept: 1 } })
    expect([await world.verify(), await world.verify(false)]).toEqual([sound(2), sound(2)])
    // A retired key cannot vouch for the current version.
    copyFileSync(`${world.dir}/kept/${world.list('kept')[0]}`, world.path.repo())
    expect((await world.verify()).failed).toEqual({
      [world.path.repo()]: expect.stringContaining(`${first.signingKey}, which the account retired`),
    })
  },
)

test('a key that has changed before the repo is signed again leaves a backup that verifies', async () => {
  const world = await prepare(postsOf({ a }), [a])
  await world.backup()
  const { operation } = await world.log.add({ keySeed: 2 })
  world.repo = { ...world.repo, signingKey: operation.verificationMethods.atproto }
  expect((await world.backup()).failed).toBe(1)
  expect(await world.verify()).toEqual(sound())
})

test('a log that fails, drops what is held, or cannot be had never replaces the saved one', async () => {
  const world = await prepare(postsOf({ a }), [a, b])
  await world.log.add()
  await world.backup()
  const held = world.log.entries
  await world.commit(postsOf({ a, b }))
  const stranger = { ...held[1], operation: { ...held[1].operation, alsoKnownAs: [] } }
  for (const [status, body, why] of [
    [200, held.slice(0, 1), /drops operation 2/],
    [200, held.with(1, stranger), /operation 2 .*does not hash/],
    [200, {}, /not a list/],
    [404, {}, /404 for the log/],
  ]) {
    world.on.audit = (response) => sendJson(response, status, body)
    expect((await world.backup()).error).toMatch(why)
    expect([saved(world), await world.verify()]).toEqual([held, sound()])
    expect((await world.verify(false)).failed).toEqual({ [world.path.identity()]: matching(why) })
  }
  expect(world.held()).toHaveLength(2)
})

test('a version under a key that only the DID document names does not replace the saved repo', async () => {
  const world = await prepare(postsOf({ a }), [a, b])
  await world.backup()
  const before = readFileSync(world.path.repo())
  world.keySeed = 666
  await world.commit(postsOf({ a, b }))
  expect((await world.backup()).error).toContain('the saved repo stays')
  expect([readFileSync(world.path.repo()), await world.verify()]).toEqual([before, sound()])
})

test("a recovery is taken, but not one that a held operation's new time would let in", async () => {
  const world = await prepare(postsOf({ a }), [a, b])
  await world.rotate(666)
  await world.commit(postsOf({ a, b }))
  await world.backup()
  const hijacked = world.log.entries

  const late = await world.log.add({ keySeed: 666, after: 0, priority: 0, hours: 100 })
  world.log.entries[1].createdAt = late.createdAt
  expect((await world.backup()).error).toContain('more than 72 hours')

  world.log.entries = hijacked
  await world.rotate(2, { after: 0, priority: 0 })
  await world.commit(postsOf({ a }))
  expect((await world.verify(false)).failed).toEqual({ [world.path.repo()]: matching(/nullified/) })
  expect((await world.backup()).failed).toBe(0)
  expect(saved(world)).toEqual(world.log.entries)
  expect(await world.verify()).toEqual({ ...sound(2), warnings: [matching(/kept.*nullified/)] })
})

test('a long log travels only when it has grown, or the directory cannot say', async () => {
  const world = await prepare(postsOf({ a }), [a])
  while (world.log.entries.length < 60) await world.log.add()
  await world.backup()
  Object.assign(world, { sent: 0, lookUps: [] })
  expect(await world.backup()).toMatchObject({ unchanged: 1, asked: [] })
  expect([world.lookUps, world.sent < 2000]).toEqual([['document', 'last'], true])
  for (const last of [undefined, (response) => response.writeHead(404).end()]) {
    world.on.last = last
    await world.log.add()
    await world.backup()
    expect(saved(world)).toEqual(world.log.entries)
  }
  writeFileSync(world.path.identity(), JSON.stringify(world.log.entries.slice(0, -1)))
  expect((await world.verify()).failed[world.path.identity()]).toContain('lost its end')
})

test('a repo or an identity that has been deleted is missed, with or without the database', async () => {
  const world = await prepare(postsOf({ a }), [a])
  await world.backup()
  const repo = readFileSync(world.path.repo())
  rmSync(world.path.repo())
  expect(Object.keys((await world.verify()).failed)).toEqual([world.path.repo()])
  rmSync(`${world.dir}/.star-lite`, { recursive: true })
  expect(Object.keys((await world.verify()).failed)).toEqual([world.path.repo()])
  writeFileSync(world.path.repo(), repo)
  rmSync(world.path.identity())
  expect((await world.verify()).failed[world.path.identity()]).toContain('missing')
})

test('a version under a key that the account has retired does not replace the saved repo', async () => {
  const world = await prepare([], [])
  await world.rotate(2)
  await world.commit([])
  await world.backup()
  world.keySeed = 1
  await world.commit([])
  expect((await world.backup()).error).toContain('the saved repo stays')
  expect(await world.verify()).toEqual(sound())
  await world.rotate(1)
  expect([(await world.backup()).failed, await world.verify()]).toEqual([0, sound()])
})

test('the log that lets in a version under a new key is saved, though the directory then fails', async () => {
  const world = await prepare([], [])
  await world.backup()
  await world.rotate(2)
  await world.commit([])
  world.on.audit = (response) => {
    world.on.audit = (later) => sendJson(later, 404, {})
    sendJson(response, 200, world.log.entries)
  }
  expect([(await world.backup()).error, await world.verify()]).toEqual([undefined, sound()])
})
