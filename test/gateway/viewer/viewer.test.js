import { cpSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { zstdCompressSync } from 'node:zlib'
import { expect, onTestFinished, test } from 'vitest'
import { RepoClient } from '../../../src/index.ts'
import { fetchRecords } from '../../../src/web/browser/index.ts'
import { blobFrom, blobOf } from '../../support/blobs.js'
import { folderWith, linesOf } from '../../support/folder.js'
import { convert } from '../../support/format.js'
import { LIKE, POST, startNetwork } from '../../support/network.js'
import { pictureOf } from '../../support/pictures.js'
import { tidOf } from '../../support/records.js'
import { makeRepo } from '../../support/repo.js'
import { expectBytes, expectError, expectRepo, scoped, scratchFolder } from '../../support/suite.js'
import { until } from '../../support/system.js'
import { flipByte, postsOf, prepare } from '../../sync/backup/support.js'
import { eventually } from '../../sync/live/support.js'
import { blobPath, spawnViewer, stateOf } from './support.js'

const keysIn = ({ body }) => linesOf(body).map(({ key }) => key)

test('it serves a backup with no network, writes nothing to it, and leaves nothing behind', async () => {
  const blobs = { picture: blobFrom(pictureOf(1), 'text/html'), film: blobOf(2, 1 << 20) }
  const world = await prepare(postsOf(blobs), Object.values(blobs))
  await world.backup()
  for (const server of [world.pds, world.directory]) server.stop()
  const [before, viewer, { did }] = [stateOf(world.dir), await spawnViewer(world.dir), world]

  expectRepo(await viewer.get(`/repos/${did}.car`), world.repo.car())
  const { json } = await viewer.get(`/xrpc/com.atproto.repo.listRecords?repo=${did}&collection=a.b.c&limit=1`)
  expect([json.records[0].value.image.ref.$link, json.cursor]).toEqual([blobs.picture.cid, 'picture'])
  const options = { gateway: viewer.url, signingKey: world.repo.signingKey, limit: 1 }
  expect(await Array.fromAsync(fetchRecords(did, options), ({ rkey }) => rkey)).toEqual(['film'])
  expect((await viewer.get('/check.json')).json).toMatchObject({ isComplete: true, faults: [] })

  const picture = await viewer.get(blobPath(did, blobs.picture))
  expect([picture.headers['content-type'], picture.headers['access-control-allow-origin']]).toEqual([
    'image/png',
    undefined,
  ])
  expectBytes(picture.body, blobs.picture.bytes)
  const part = await viewer.get(blobPath(did, blobs.film), { range: 'bytes=262000-800000' })
  expect([part.status, part.headers['content-type']]).toEqual([206, 'application/octet-stream'])
  expectBytes(part.body, blobs.film.bytes.subarray(262_000, 800_001))

  for (const host of ['evil.example', '127.0.0.1.evil.example', 'localhost.evil.example:80', '10.0.0.1'])
    expect((await viewer.get(`/repos/${did}.jsonl`, { host })).status).toBe(403)
  expect((await viewer.get('/folder.json', { host: 'localhost:1' })).status).toBe(200)
  await viewer.stop()
  expect([stateOf(world.dir), readdirSync(viewer.TMPDIR)]).toEqual([before, []])
})

test('a blob, a repo or an earlier version that has been changed is not served, even after it has been', async () => {
  const film = blobOf(2, 1 << 20)
  const world = await prepare([...postsOf({ film }), ['a.b.c/old', {}]], [film])
  await world.backup()
  await world.commit(postsOf({ film }))
  await world.backup()
  const [viewer, { did }] = [await spawnViewer(world.dir), world]
  expect((await viewer.get(blobPath(did, film))).status).toBe(200)
  expect(keysIn(await viewer.get(`/deleted/${did}.jsonl`))).toEqual(['a.b.c/old'])

  flipByte(world.path.blob(film))
  for (const headers of [{}, { range: 'bytes=0-99' }])
    expectError(await viewer.get(blobPath(did, film), headers), 502, 'InvalidRepo', 'does not match its CID')
  rmSync(world.path.blob(film))
  expectError(await viewer.get(blobPath(did, film)), 404, 'NotFound', film.cid)

  const forged = await makeRepo({ did, keySeed: 9, records: [['a.b.c/forged', {}]] })
  writeFileSync(join(world.dir, 'kept', world.list('kept')[0]), forged.starLite())
  expect((await viewer.get(`/deleted/${did}.json`)).json).toMatchObject({
    collections: {},
    unread: [{ reason: expect.stringContaining('not signed') }],
  })
  expectError(await viewer.get(`/deleted/${did}.jsonl`), 502, 'InvalidRepo', 'partial=true')
  writeFileSync(world.path.repo(), world.versions[0].starLite())
  expectError(await viewer.get(`/repos/${did}.jsonl`), 502, 'InvalidRepo', 'the last run saved')
  writeFileSync(world.path.repo(), forged.starLite())
  expectError(await viewer.get(`/deleted/${did}.json`), 502, 'InvalidSignature')
  expectError(await viewer.get(`/repos/${did}.jsonl`), 502, 'InvalidSignature')
  rmSync(world.path.repo())
  expectError(await viewer.get(`/repos/${did}.jsonl`), 502, 'InvalidRepo', 'is missing')
  await until(async () => (await viewer.get('/check.json')).json.isComplete === false)
})

test('a deleted record is shown as its last version had it, unless it has come back, also with no database', async () => {
  const versions = [{ a: 1, b: 1, c: 1 }, { a: 2, c: 1 }, { b: 3 }].map((values) =>
    Object.entries(values).map(([rkey, n]) => [`a.b.c/${rkey}`, { n }]),
  )
  const world = await prepare([], [])
  for (const records of versions) await world.commit(records).then(() => world.backup())
  const copy = await scratchFolder()
  cpSync(world.dir, copy, {
    recursive: true,
    filter: (path) => !path.includes('.star-lite/') && !path.endsWith('.star-lite'),
  })
  for (const folder of [world.dir, copy]) {
    const viewer = await spawnViewer(folder)
    const deleted = async (query) =>
      linesOf((await viewer.get(`/deleted/${world.did}.jsonl?${query}`)).body).map(
        ({ deleted, rkey, value }) => [deleted, rkey, value.n],
      )
    expect(await deleted('collection=a.b.c')).toEqual([
      [true, 'c', 1],
      [true, 'a', 2],
    ])
    expect(await deleted('after=a.b.c/c')).toEqual([[true, 'a', 2]])
    expect([await deleted('limit=1'), await deleted('rkey=b')]).toEqual([[[true, 'c', 1]], []])
    expect((await viewer.get(`/repos/${world.did}.json`)).json.signingKey).toBe(world.repo.signingKey)
  }
})

test.each([[[]], [[POST]]])(
  'while sync of %j runs, each delivered change is shown, and so is an account that has gone',
  async (collections) => {
    const network = await scoped(startNetwork())
    const [account, leaver] = await network.fill(2)
    const [folder, stopping, changes] = [await scratchFolder(), new AbortController(), []]
    const client = new RepoClient({ plcUrl: network.plcUrl, allowPrivateUpstreams: true })
    const accounts = [account.did, leaver.did]
    await client.sync(folder, { accounts, collections })
    const viewer = await spawnViewer(folder)
    const options = {
      follow: true,
      relayUrl: network.relay.url,
      signal: stopping.signal,
      onChange: (change) => changes.push(change),
    }
    const syncing = client.sync(folder, options).catch(() => client.close())
    onTestFinished(() => (stopping.abort(), syncing))
    await until(() => network.relay.clients.size > 0)
    for (let n = 0; n < 12; n++) {
      await account.write({ [`${POST}/${n}`]: { n }, ...(n % 3 === 2 && { [`${POST}/${n - 1}`]: null }) })
      await until(() => changes.some(({ rkey }) => rkey === String(n)))
      // A view that was slow to open is kept for a while.
      await eventually(async () => keysIn(await viewer.get(`/repos/${account.did}.jsonl`))).toEqual(
        [...account.records.keys()].sort(),
      )
    }
    leaver.status = 'deactivated'
    network.relay.emit('#account', { did: leaver.did, active: false, status: 'deactivated' })
    await until(() => changes.some(({ action }) => action === 'account'))
    const listed = async () =>
      (await viewer.get('/folder.json')).json.accounts.find(({ did }) => did === leaver.did)
    await eventually(listed).toMatchObject({ status: 'deactivated', records: 1 })
    expect((await viewer.get(`/repos/${leaver.did}.json`)).json).toMatchObject({ stale: true, records: 1 })
    stopping.abort()
    await syncing
    expect(readdirSync(join(folder, '.star-lite')).sort()).toEqual(['lock', 'state.db'])
  },
)

test('slices never pass for a whole repo, and each collection comes from the file that holds it', async () => {
  const network = await scoped(startNetwork())
  const { did, repo } = await network.add(network.hosts[0], {
    [`${POST}/a`]: {},
    [`${LIKE}/b`]: {},
    'x.y.z/c': {},
  })
  const { cwd, command } = await folderWith({}, network.plcUrl)
  for (const name of [POST, LIKE]) await command(`sync dir ${did} --collection ${name}`)
  const viewer = await spawnViewer(join(cwd, 'dir'))
  const { json } = await viewer.get(`/repos/${did}.json`)
  expect([json.records, json.slices.sort(), json.sizes]).toEqual([2, [LIKE, POST], undefined])
  for (const name of [POST, LIKE])
    expectRepo(
      await viewer.get(`/repos/${did}.car?collection=${name}`),
      await convert(repo.car(), 'car', { collections: [name] }),
    )
  for (const path of [`/repos/${did}.car`, `/xrpc/com.atproto.repo.listRecords?repo=${did}&collection=x.y.z`])
    expectError(await viewer.get(path), 400, 'InvalidRequest', 'only slices', POST)
})

test('a folder that is none, or a port that is taken, is refused with the cause', async () => {
  const world = await prepare([], [])
  await world.backup()
  const { port } = new URL(world.pds.url)
  expect((await world.command('view nowhere')).stderr).toContain('"nowhere" is not a folder')
  expect((await world.command('view . --port 0')).stderr).toContain('sync has not filled')
  expect(await world.command(`view dir --port ${port}`)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('is in use'),
  })
})

test('a file that was only copied in is dated by its rev, and is not called current or signed', async () => {
  const repo = await makeRepo({ rev: tidOf(Date.UTC(2025, 5, 15) * 1000) })
  const { cwd } = await folderWith({
    [`${repo.did.replaceAll(':', '-')}.star-lite.zst`]: zstdCompressSync(repo.starLite()),
  })
  const viewer = await spawnViewer(cwd)
  const time = '2025-06-15T00:00:00.000Z'
  expect((await viewer.get(`/repos/${repo.did}.json`)).json).toMatchObject({
    confirmedAt: time,
    stale: true,
    signingKey: null,
  })
  expect((await viewer.get('/check.json')).json).toMatchObject({ savedAt: time, isSigned: false })
})

test("an unpacked tar is not complete while it lacks what the mirror's pending.txt names", async () => {
  const repo = await makeRepo()
  const { cwd } = await folderWith({
    [`${repo.did.replaceAll(':', '-')}.star-lite.zst`]: zstdCompressSync(repo.starLite()),
    'pending.txt': `${repo.did}\ndid:plc:${'b'.repeat(24)}\n`,
  })
  expect((await (await spawnViewer(cwd)).get('/check.json')).json).toMatchObject({
    isComplete: false,
    line: expect.stringMatching(/^Incomplete: 2 accounts in pending.txt\. Saved: 1 account/),
  })
})

test('the check of a synced folder holds each file against the key that was noted for it', async () => {
  const network = await scoped(startNetwork())
  const [{ did }] = await network.fill(1)
  const { cwd, command } = await folderWith({}, network.plcUrl)
  await command(`sync dir ${did}`)
  writeFileSync(
    join(cwd, 'dir', `${did.replaceAll(':', '-')}.star-lite.zst`),
    (await makeRepo({ did, keySeed: 9 })).starLite(),
  )
  const viewer = await spawnViewer(join(cwd, 'dir'))
  expect((await viewer.get('/check.json')).json).toMatchObject({
    isComplete: false,
    faults: [expect.stringContaining('signature')],
  })
})
