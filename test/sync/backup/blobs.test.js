import { hash } from 'node:crypto'
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { brotliCompressSync, gzipSync, zstdCompressSync } from 'node:zlib'
import { encode } from '@ipld/dag-cbor'
import { CID } from 'multiformats'
import { create as createDigest } from 'multiformats/hashes/digest'
import { expect, test } from 'vitest'
import { Backup } from '../../../src/sync/backup/index.ts'
import { Paths } from '../../../src/store/folder/names.ts'
import { SyncRun } from '../../../src/sync/run.ts'
import { Xrpc } from '../../../src/net/upstream/xrpc.ts'
import { blobOf } from '../../support/blobs.js'
import { serve } from '../../support/http.js'
import { useQuickRetries } from '../../support/retries.js'
import { sendJson } from '../../support/stand-in.js'
import { expectBytes, scoped } from '../../support/suite.js'
import { cidsOf, flipByte, notFound, postsOf, prepare, sound } from './support.js'

useQuickRetries()

const [a, b, c, d] = [1, 2, 3, 4].map((seed) => blobOf(seed))
const matching = (pattern) => expect.stringMatching(pattern)

function endless(response, chunk = Buffer.alloc(1 << 16)) {
  const pump = () => {
    while (response.write(chunk));
  }
  response.on('drain', pump)
  pump()
}

test('every form of link is followed, at any depth, and each blob is fetched once', async () => {
  const [cbor, empty, decoy] = [blobOf(5, 100, 0x71), blobOf(6, 0), blobOf(7)]
  const deep = Buffer.concat([Buffer.from([0xa1, 0x61, 0x61]), Buffer.alloc(100_000, 0x81), encode(c.link)])
  // Keys out of order and a half float, which a strict decoder refuses.
  const loose = Buffer.concat([Buffer.from('a2617af93c006161', 'hex'), encode(d.link)])
  const world = await prepare(
    [
      ...Array.from({ length: 30 }, (_, n) => [`a.b.c/same${n}`, { n, images: [{ image: a.link }, a.link] }]),
      ['a.b.c/old', { avatar: b.old }],
      ['x.y.z/deep', deep],
      ['x.y.z/loose', loose],
      ['x.y.z/not-cbor', Buffer.from('blob mimeType')],
      [
        'x.y.z/decoys',
        { strong: { cid: decoy.cid, uri: 'at://' }, link: decoy.link.ref, more: { ...decoy.old, n: 1 } },
      ],
      ...postsOf({ cbor, empty }),
    ],
    [a, b, c, d, cbor, empty, decoy],
  )
  const wanted = cidsOf(a, b, c, d, cbor, empty)
  expect(await world.backup()).toMatchObject({
    asked: wanted,
    warnings: [],
    complete: 1,
    blobs: { held: 6, fetched: 6, bytes: 4100 },
  })
  expect(world.held()).toEqual(wanted)
  expectBytes(readFileSync(world.path.blob(c)), c.bytes)
  expect(await world.verify()).toEqual(sound())
  expect(await world.backup()).toMatchObject({ asked: [], unchanged: 1, blobs: { held: 6, fetched: 0 } })
})

test('a CID with SHA-512 is checked, and one with a hash that cannot be is named and never saved', async () => {
  const withCid = (code, digest) => {
    const ref = CID.createV1(0x55, createDigest(code, digest))
    return { ...a, cid: String(ref), link: { ...a.link, ref } }
  }
  const [long, odd] = [withCid(0x13, hash('sha512', a.bytes, 'buffer')), withCid(0x1e, new Uint8Array(32))]
  const world = await prepare(postsOf({ long, odd }), [long, odd])
  const warnings = [matching(/a\.b\.c\/odd .*cannot be checked/)]
  expect(await world.backup()).toMatchObject({ asked: [long.cid], warnings, failed: 0, blobs: { lost: 1 } })
  expect(await world.verify()).toEqual({ ...sound(), warnings })
})

test('a wrong, cut, endless or oversized body fails its account by name, and stops no other blob', async () => {
  const [bomb, good] = [blobOf(5), blobOf(6)]
  const world = await prepare(
    [...postsOf({ a, b, c, d, good }), ['a.b.c/bomb', bomb.old]],
    [a, b, c, d, bomb, good],
  )
  world.on = {
    [a.cid]: (response) => response.end(b.bytes),
    [b.cid]: (response) =>
      response
        .writeHead(200, { 'content-length': 1000 })
        .write(b.bytes.subarray(0, 500), () => response.destroy()),
    [c.cid]: (response) => endless(response),
    [d.cid]: (response) => response.writeHead(200, { 'content-length': 2 ** 40 }).flushHeaders(),
    [bomb.cid]: (response) =>
      response.writeHead(200, { 'content-encoding': 'gzip' }).end(gzipSync(Buffer.alloc(30 << 20))),
  }
  const { error, blobs } = await world.backup({ maxBlobSize: '20MiB' })
  for (const pattern of [
    `${a.cid} of at://${world.did}/a.b.c/a [^;]*do not match its CID`,
    '/b [^;]*connection',
    '/c [^;]*runs far past the 1000 B',
    '/d [^;]*limit of 20 MiB',
    '/bomb [^;]*limit of 20 MiB',
  ])
    expect(error).toMatch(new RegExp(pattern))
  expect([
    blobs.failed,
    world.held(),
    world.list('.star-lite').filter((name) => name.endsWith('.tmp')),
  ]).toEqual([5, [good.cid], []])
  expect(Object.keys((await world.verify()).failed).sort()).toEqual(
    [a, b, c, d, bomb].map(world.path.blob).sort(),
  )
  world.on = {}
  expect(await world.backup()).toMatchObject({ failed: 0, asked: cidsOf(a, b, c, d, bomb) })
  expect(await world.verify()).toEqual(sound())
})

test('a body is taken compressed, from a CDN, after a passing fault, or larger than its record says', async () => {
  const [cdn, flaky, large] = [blobOf(5), blobOf(6), blobOf(7, 9 << 20)]
  const world = await prepare(postsOf({ a, b, c, cdn, flaky, large: { link: { ...large.link, size: 1 } } }), [
    flaky,
    large,
  ])
  const elsewhere = await scoped(serve((_request, response) => response.end(cdn.bytes)))
  const coded = (coding, bytes) => (response) =>
    response.writeHead(200, { 'content-encoding': coding }).end(bytes)
  let tries = 0
  world.on = {
    [a.cid]: coded('gzip', gzipSync(a.bytes)),
    [b.cid]: coded('br', brotliCompressSync(b.bytes)),
    [c.cid]: coded('zstd', zstdCompressSync(c.bytes)),
    [cdn.cid]: (response) => response.writeHead(302, { location: `${elsewhere.url}/x` }).end(),
    [flaky.cid]: (response, usual) => (tries++ === 0 ? response.writeHead(502).end() : usual()),
  }
  expect(await world.backup()).toMatchObject({ error: undefined, blobs: { held: 6 } })
  expect(await world.verify()).toEqual(sound())
})

test("the guard keeps a blob's redirect from a private address", async () => {
  const world = await prepare(postsOf({ a }), [a])
  const inside = await scoped(serve((_request, response) => response.end(a.bytes)))
  world.on.blob = (response) => response.writeHead(302, { location: inside.url }).end()
  // The stand-in is on loopback too, so it alone is trusted.
  const origin = { did: world.did, url: world.pds.url, trusted: true }
  const asking = world.withFetcher(({ client }) => new Xrpc(client).getBlob(origin, a.cid), {
    allowPrivateUpstreams: false,
  })
  await expect(asking).rejects.toMatchObject({ code: 'ForbiddenUpstream' })
  expect([world.asked, inside.connections()]).toEqual([[a.cid], 0])
})

test('a blob that the PDS has lost is a warning until it is back, and excuses no file that is deleted', async () => {
  const world = await prepare(postsOf({ a, b }), [a])
  const warnings = [expect.stringContaining(`${b.cid} of at://${world.did}/a.b.c/b is not saved`)]
  expect(await world.backup()).toMatchObject({ failed: 0, warnings, blobs: { held: 1, lost: 1 } })
  expect(await world.backup()).toMatchObject({ failed: 0, warnings, asked: [b.cid] })
  rmSync(`${world.dir}/.star-lite`, { recursive: true })
  expect(await world.verify()).toEqual({ ...sound(), warnings })
  world.blobs.push(b)
  expect(await world.backup({ keep: '1d' })).toMatchObject({ warnings: [], asked: [b.cid] })
  rmSync(world.path.blob(b))
  expect((await world.verify()).failed).toEqual({ [world.path.blob(b)]: matching(/a\.b\.c\/b is missing/) })
})

test("a proxy's 404, or a CDN's, is not the PDS's word that a blob is lost", async () => {
  const world = await prepare(postsOf({ a, b }), [])
  const cdn = await scoped(serve((_request, response) => notFound(response)))
  world.on[a.cid] = (response) => response.writeHead(404).end('<html>')
  world.on[b.cid] = (response) => response.writeHead(302, { location: cdn.url }).end()
  expect(await world.backup()).toMatchObject({ failed: 1, warnings: [], blobs: { lost: 0, failed: 2 } })
})

test('a file that is deleted or damaged is fetched again, and a damaged last copy stays', async () => {
  const world = await prepare(postsOf({ a, b, c }), [a, b, c])
  await world.backup()
  rmSync(world.path.blob(a))
  flipByte(world.path.blob(b))
  expect((await world.verify()).failed).toEqual({
    [world.path.blob(a)]: matching(/missing/),
    [world.path.blob(b)]: matching(/does not match/),
  })
  expect(await world.backup()).toMatchObject({
    asked: cidsOf(a, b),
    warnings: [matching(/a\.b\.c\/b was damaged/)],
  })
  expect(await world.verify()).toEqual(sound())
  world.blobs = []
  flipByte(world.path.blob(c))
  expect((await world.backup()).error).toContain('its file is damaged, and the PDS no longer has it')
  expect(world.held()).toEqual(cidsOf(a, b, c))
})

test('blobs come several at a time and within the rate limit, and a 429 is waited out', async () => {
  const blobs = Array.from({ length: 60 }, (_, seed) => blobOf(seed + 10))
  const world = await prepare(postsOf(blobs), blobs)
  let [open, most, used, refused, resetAt] = [0, 0, 0, 0, 0]
  world.on.blob = (response, usual) => {
    if (world.asked.length === 1)
      return sendJson(response, 429, { error: 'RateLimitExceeded' }, { 'retry-after': '1' })
    if (Date.now() >= resetAt) [used, resetAt] = [0, Math.ceil(Date.now() / 1000 + 1) * 1000]
    if (++used > 40) return (refused++, sendJson(response, 429, { error: 'RateLimitExceeded' }))
    response.setHeader('ratelimit-remaining', 40 - used).setHeader('ratelimit-reset', resetAt / 1000)
    most = Math.max(most, ++open)
    setTimeout(() => (open--, usual()), 20)
  }
  expect(await world.backup()).toMatchObject({ failed: 0, blobs: { fetched: 60 } })
  expect([refused, most > 1 && most <= 8]).toEqual([0, true])
})

test('a last copy that has been deleted fails the run that finds it gone, unless it was known to be damaged', async () => {
  const world = await prepare(postsOf({ a, b, c }), [a, b, c])
  await world.backup()
  world.blobs = []
  rmSync(world.path.blob(a))
  expect(await world.backup()).toMatchObject({
    error: matching(/a\.b\.c\/a .*its file has gone from the backup/),
    blobs: { held: 2, failed: 1, lost: 0 },
  })
  expect(await world.backup()).toMatchObject({ failed: 0, blobs: { held: 2, lost: 1 } })
  flipByte(world.path.blob(b))
  expect((await world.backup()).error).toContain('delete that file to accept the loss')
  rmSync(world.path.blob(b))
  expect(await world.backup()).toMatchObject({ failed: 0, blobs: { held: 1, lost: 2 } })
})

test('a link whose CID is of no known version is no link, and costs the account nothing', async () => {
  // Version 0 is never written out, so these bytes are read once as a CID, and its own bytes then are not.
  const odd = Buffer.from(encode({ image: b.link }))
  odd.set([0, 0x70, 0x13], odd.indexOf(b.link.ref.bytes))
  const world = await prepare([...postsOf({ a }), ['a.b.c/odd', odd]], [a])
  expect(await world.backup()).toMatchObject({ error: undefined, asked: [a.cid] })
  expect(await world.verify()).toEqual(sound())
})

test('a rerun over many blobs lets other work go on meanwhile', async () => {
  const blobs = Array.from({ length: 1000 }, (_, seed) => blobOf(seed + 10, 16))
  const world = await prepare([['a.b.c/all', { images: blobs.map(({ link }) => link) }]], [])
  mkdirSync(dirname(world.path.blob(a)), { recursive: true })
  for (const blob of blobs) writeFileSync(world.path.blob(blob), blob.bytes)
  await world.backup()
  const { attachments, figures } = new Backup()
  const seen = new Set()
  const watch = () => (seen.add(figures.blobs.held), (watching = setImmediate(watch)))
  let watching = setImmediate(watch)
  await world
    .withFetcher((fetcher) => new SyncRun(fetcher, world.dir, {}, undefined, { attachments }).run())
    .finally(() => clearImmediate(watching))
  expect(figures.blobs.held).toBe(1000)
  expect([...seen].filter((held) => held > 0 && held < 1000).length).toBeGreaterThan(2)
})

test.each([
  [400, { error: 'InvalidRequest', message: `No blob found for CID ${a.cid}` }, 1],
  [404, { error: 'BlobNotFound' }, 1],
  [400, { error: 'InvalidRequest', message: `Blob ${a.cid} not found` }, 1],
  [400, { error: 'InvalidRequest', message: 'Could not find blob' }, 1],
  [404, { error: 'NotFound' }, 1],
  [400, { error: 'InvalidRequest', message: 'No blob store is configured' }, 0],
  [404, { error: 'MethodNotImplemented', message: 'com.atproto.sync.getBlob not found' }, 0],
  [403, { error: 'Forbidden', message: 'Blob not found' }, 0],
])('getBlob answers %i %j: %i lost', async (status, body, lost) => {
  const world = await prepare(postsOf({ a }), [])
  world.on.blob = (response) => sendJson(response, status, body)
  expect(await world.backup()).toMatchObject({ failed: 1 - lost, blobs: { lost, failed: 1 - lost } })
})

test('a plain NotFound loses no blob if the host does not answer describeServer', async () => {
  const world = await prepare(postsOf({ a }), [])
  world.on.blob = world.pds.on.describeServer = (response) => sendJson(response, 404, { error: 'NotFound' })
  expect(await world.backup()).toMatchObject({ failed: 1, blobs: { lost: 0, failed: 1 } })
})

test('a ref that is spelled as in JSON, or as text, is followed, also in a backup that once left it out', async () => {
  const refs = [{ $link: a.cid }, { '/': b.cid }, c.cid]
  const images = refs.map((ref) => ({ ...a.link, ref }))
  const world = await prepare([['a.b.c/x', { images, noBlob: { ref: { $link: d.cid } } }]], [a, b, c, d])
  expect(await world.backup()).toMatchObject({ asked: cidsOf(a, b, c), complete: 1 })

  // What a run that knew none of these forms has left.
  const database = new DatabaseSync(new Paths(world.dir).database)
  database.exec('DELETE FROM blobLinks; DELETE FROM blobStamps')
  database.prepare('DELETE FROM blobSources WHERE source != ?').run(String(world.repo.cid))
  database.close()
  for (const blob of [a, b, c]) rmSync(world.path.blob(blob))
  expect(Object.keys((await world.verify()).failed)).toHaveLength(3)
  expect(await world.backup()).toMatchObject({ asked: cidsOf(a, b, c), unchanged: 1 })
  expect(await world.verify()).toEqual(sound())
})
