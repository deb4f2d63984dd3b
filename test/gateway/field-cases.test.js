// How real PDSes misbehave, one kind of fault at a time. Case 17 is in hostile.test.js, and Chromium's part of
// case 19 in ../browser.
import { setTimeout } from 'node:timers/promises'
import { gzipSync, zstdDecompressSync } from 'node:zlib'
import { encode } from '@ipld/dag-cbor'
import { secp256k1 } from '@noble/curves/secp256k1.js'
import { base58btc } from 'multiformats/bases/base58'
import { describe, expect, test } from 'vitest'
import { isPublicAddress, guardedLookup } from '../../src/net/upstream/guard.ts'
import { repoPath, starLite } from '../support/command.js'
import { flipped } from '../support/format.js'
import { get, serve } from '../support/http.js'
import { seeded } from '../support/random.js'
import { tidOf } from '../support/records.js'
import { blockOf, carOf, makeRepo } from '../support/repo.js'
import { documentOf, sendJson, startCar, startStandIn } from '../support/stand-in.js'
import { describeWith, expectBytes, expectError, expectRepo, scoped, setUp } from '../support/suite.js'
import { run } from '../support/system.js'

const repo = await makeRepo({ count: 120 })
const newer = await makeRepo({ count: 121, rev: tidOf(1.76e15) })
const { did } = repo
const without = (index) => carOf(repo.cid, repo.blocks.toSpliced(index, 1))
const redirect = (response, location) => response.writeHead(302, { location }).end()

/** The gateway's answer for a repo that is served as given. */
async function answerFor(hosted, on, settings) {
  const { upstream, gateway } = await setUp(settings)
  const account = upstream.host(hosted, on)
  return { upstream, gateway, account, response: await gateway.getRepo(hosted.did) }
}

async function expectServedIntact(hosted, on) {
  const { gateway, response } = await answerFor(hosted, on)
  expectRepo(response, hosted.starLite())
  expectRepo(await gateway.getRepo(hosted.did, 'accept=car'), hosted.car())
  return response
}

test.each([
  ['cut at a block boundary', carOf(repo.cid, repo.blocks.slice(0, 60))],
  ['without its commit', without(0)],
  ['without its root node', without(1)],
  ['without a record', without(-1)],
])('1: an export that is %s, once, is fetched again', async (_name, bad) => {
  const getRepo = (response, { call, usual }) => (call === 1 ? startCar(response).end(bad) : usual())
  const { response, account } = await answerFor(repo, { getRepo })
  expectRepo(response, repo.starLite())
  expect(account.calls.getRepo).toBe(2)
})

test("2: a block that is always missing is named, and clients' retries do not reach the PDS", async () => {
  const { response, gateway, account } = await answerFor(repo, { body: without(-1) }, { maxStaleness: 0 })
  expectError(response, 502, 'InvalidRepo', repo.blocks.at(-1).cid, did)
  for (const query of ['', 'accept=car', ''])
    expectError(await gateway.getRepo(did, query), 502, 'InvalidRepo')
  expect(account.calls.getRepo).toBe(2)
})

test.each([
  [
    'a dropped connection',
    'UpstreamFailure',
    (response) => startCar(response).write(repo.car().subarray(0, 9000), () => response.destroy()),
  ],
  [
    'a connection dropped after the last block',
    'UpstreamFailure',
    (response) => startCar(response).write(repo.car(), () => response.destroy()),
  ],
  [
    'a cut gzip body',
    'InvalidRepo',
    (response) =>
      startCar(response, { 'content-encoding': 'gzip' }).end(gzipSync(repo.car()).subarray(0, -4)),
  ],
  ['a cut block', 'InvalidRepo', (response) => startCar(response).end(repo.car().subarray(0, -1))],
  ['a changed byte', 'InvalidRepo', (response) => startCar(response).end(flipped(repo.car(), -1))],
])('3: %s gives %s, and nothing is cached', async (_name, error, getRepo) => {
  const { response, gateway } = await answerFor(repo, { getRepo })
  expectError(response, 502, error)
  expect(gateway.files()).toEqual([])
})

const shortPrefix = (node) => {
  const [first, second] = node.e
  if (second?.p > 0)
    node.e[1] = {
      ...second,
      p: second.p - 1,
      k: Buffer.concat([first.k.subarray(second.p - 1, second.p), second.k]),
    }
  return node
}
const swapOnLayer = (leaves, layer) => {
  const [a, b] = leaves.keys().filter((index) => leaves[index].layer === layer)
  return leaves.with(a, leaves[b]).with(b, leaves[a])
}

test.each([
  [
    'a key on too high a layer',
    { editLeaves: (leaves) => leaves.with(9, { ...leaves[9], layer: leaves[9].layer + 1 }) },
    'belongs on layer',
  ],
  [
    'every key on layer 0',
    { editLeaves: (leaves) => leaves.map((leaf) => ({ ...leaf, layer: 0 })) },
    'belongs on layer',
  ],
  ['keys out of order on layer 0', { editLeaves: (leaves) => swapOnLayer(leaves, 0) }, 'out of order'],
  ['keys out of order on layer 1', { editLeaves: (leaves) => swapOnLayer(leaves, 1) }, 'out of order'],
  [
    'a key in the wrong subtree',
    { editLeaves: (leaves) => [...leaves, leaves.find(({ layer }) => layer === 0)] },
    'out of order',
  ],
  ['a repeated key', { editLeaves: (leaves) => leaves.toSpliced(9, 0, leaves[9]) }, 'repeated'],
  ['a short prefix count', { editNode: shortPrefix }, 'prefix count'],
  ['a needless empty root', { extraLayers: 1 }, 'needless empty root'],
  ['a field too many', { editNode: (node) => ({ ...node, x: 1 }) }, 'not a canonically encoded'],
  ['a null link left out', { editNode: ({ l, e }) => (l ? { l, e } : { e }) }, 'not a canonically encoded'],
])('4: a signed tree with %s is refused', async (_name, edits, mention) => {
  expectError(
    (await answerFor(await makeRepo({ count: 120, ...edits }))).response,
    502,
    'InvalidRepo',
    mention,
  )
})

test('5: unreachable blocks are left out, even when the commit comes last', async () => {
  const junk = Array.from({ length: repo.blocks.length * 6 }, (_, n) =>
    blockOf(encode({ n }), n % 9 ? 0x71 : 0x55),
  )
  const blocks = seeded(5).shuffle([...junk, blockOf(Buffer.alloc(2 << 20)), ...repo.blocks.slice(1)])
  await expectServedIntact(repo, { body: carOf(repo.cid, [...blocks, repo.blocks[0]]) })
})

test('6: odd records pass through unchanged, and cat marks the one that it cannot read', async () => {
  const odd = await makeRepo({
    records: [
      ['a.b.c/1', { n: 1.5 }],
      ['a.b.c/2', Buffer.from('\xffnot CBOR', 'latin1')],
      ['a.b.c/3', { a: 1 }],
    ],
  })
  const { code, text } = await starLite(['cat', '-'], { input: (await expectServedIntact(odd)).body })
  expect(code).toBe(0)
  expect(
    text
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line)),
  ).toMatchObject([
    { value: { n: 1.5 } },
    { key: 'a.b.c/2', error: expect.stringContaining('no JSON form') },
    { value: { a: 1 } },
  ])
})

test('7: odd record keys and collection names are served', async () => {
  const keys = ['a.b.c/A', 'a.b.c/A:', 'a.b.c/~', `a.b.c/${'k'.repeat(512)}`, 'Not_an-NSID/1', '__proto__/1']
  await expectServedIntact(await makeRepo({ records: keys.map((key) => [key, { key }]) }))
})

test('8: a raw-codec record and an oversized record are refused by their keys', async () => {
  const editLeaves = (leaves) => leaves.with(3, { ...leaves[3], block: blockOf(leaves[3].block.bytes, 0x55) })
  const raw = await makeRepo({ editLeaves })
  expectError((await answerFor(raw)).response, 502, 'InvalidRepo', raw.leaves[3].key)
  const sized = (size) =>
    makeRepo({
      records: [
        ['a.b.c/big', Buffer.alloc(size)],
        ['a.b.c/small', {}],
      ],
    })
  expectError(
    (await answerFor(await sized((1 << 20) + 1))).response,
    502,
    'RepoTooLarge',
    'a.b.c/big',
    'max-record-size',
  )
  expectError(
    (await answerFor(await sized(2000), {}, { maxRecordSize: 1999 })).response,
    502,
    'RepoTooLarge',
    'a.b.c/big',
  )
})

describe('9: since the DID was cached', () => {
  test('the key has rotated', async () => {
    const { upstream, gateway, account } = await answerFor(repo, {}, { maxStaleness: 0 })
    const rotated = await makeRepo({ count: 121, rev: newer.rev, keySeed: 9, curve: 'p256' })
    upstream.host(rotated)
    expectRepo(await gateway.getRepo(did), rotated.starLite())
    expect(account.calls).toMatchObject({ document: 2, getRepo: 2 })
  })

  test.each([
    ['says that it is deactivated', (response) => sendJson(response, 400, { error: 'RepoDeactivated' })],
    ['does not know it', (response) => sendJson(response, 404, { error: 'RepoNotFound' })],
    ['is gone', (response) => response.destroy()],
  ])('the account has moved, and the old PDS %s', async (_name, pds) => {
    const { gateway, account } = await answerFor(repo, {}, { maxStaleness: 0 })
    const home = await scoped(startStandIn())
    home.host(newer)
    Object.assign(account, { document: documentOf(repo, home.url), on: { pds } })
    expectRepo(await gateway.getRepo(did), newer.starLite())
    expect(account.calls.document).toBe(2)
  })
})

const { Signature } = secp256k1
const highS = (bytes) => {
  const { r, s } = Signature.fromBytes(bytes)
  return new Signature(r, secp256k1.Point.CURVE().n - s).toBytes()
}

test.each([
  ['another key', { keySeed: 99 }, 'another key'],
  ['a high S', { editSignature: highS }, 'low-S'],
  ['DER', { editSignature: (bytes) => Signature.fromBytes(bytes).toBytes('der') }, 'compact'],
])('10: a signature with %s is refused', async (_name, edits, mention) => {
  const { response, account, gateway } = await answerFor({
    ...(await makeRepo(edits)),
    signingKey: repo.signingKey,
  })
  expectError(response, 502, 'InvalidSignature', did, mention)
  expect([account.calls.document, account.calls.getRepo, gateway.files()]).toEqual([2, 1, []])
})

test("10: a good signature on another DID's commit is refused", async () => {
  const other = await makeRepo({ did: 'did:plc:bbbbbbbbbbbbbbbbbbbbbbbb' })
  expectError((await answerFor(repo, { body: other.car() })).response, 502, 'InvalidRepo', other.did)
})

test.each([
  ['no prev', ({ did, version, rev, data }) => ({ did, version, rev, data })],
  ['a CID as prev', (commit) => ({ ...commit, prev: repo.cid })],
  [
    'unknown fields',
    (commit) => ({
      ...commit,
      a: 1.5,
      dat: [{ data: repo.cid }],
      zzzz: 2 ** 40,
      'a longer name': 'x'.repeat(300),
    }),
  ],
  [
    '23 fields besides data',
    (commit) => ({ ...commit, ...Object.fromEntries(Array.from({ length: 18 }, (_, n) => [`f${n}`, n])) }),
  ],
  ['a rev from 1970', (commit) => ({ ...commit, rev: '2222222222222' })],
])('11: a commit with %s is served with its bytes intact', async (_name, editCommit) => {
  await expectServedIntact(await makeRepo({ editCommit }))
})

describe('12: time-outs', () => {
  const trickle = (pause) => async (response) => {
    startCar(response)
    for (const chunk of seeded(1).chunks(repo.car(), repo.car().length / 12))
      await setTimeout(pause, response.write(chunk))
    response.end()
  }

  test('a slow, steady download is served', async () => {
    expectRepo(
      (await answerFor(repo, { getRepo: trickle(130) }, { upstreamIdleTimeout: 2 })).response,
      repo.starLite(),
    )
  })

  test.each([
    ['before its headers', () => {}],
    ['in its body', (response) => startCar(response).write(repo.car().subarray(0, 9000))],
  ])('a download that stalls %s is a 504', async (_name, getRepo) => {
    const { response, account } = await answerFor(repo, { getRepo }, { upstreamIdleTimeout: '500ms' })
    expectError(response, 504, 'UpstreamTimeout', 'sent nothing')
    expect(account.calls.getRepo).toBe(1)
  })

  test('a download that outlasts --upstream-timeout is a 504', async () => {
    const { response } = await answerFor(repo, { getRepo: trickle(100) }, { upstreamTimeout: 1 })
    expectError(response, 504, 'UpstreamTimeout', 'within 1 s')
  })
})

describe('13: an outage is never RepoNotFound', () => {
  const html = (status) => (response) =>
    response.writeHead(status, { 'content-type': 'text/html' }).end('<html>Oops</html>')

  test('a 429 pauses that host, and no other', async () => {
    const getRepo = (response) =>
      sendJson(response, 429, { error: 'RateLimitExceeded' }, { 'retry-after': '90' })
    const { response, gateway, upstream } = await answerFor(repo, { getRepo })
    expectError(response, 429, 'RateLimitExceeded', new URL(upstream.url).host)
    expect(Number(response.headers['retry-after'])).toBeCloseTo(90, -1)
    expect(response.headers['ratelimit-remaining']).toBe('0')

    const neighbour = upstream.host(await makeRepo({ seed: 2 }))
    expectError(await gateway.getRepo(neighbour.repo.did), 429, 'RateLimitExceeded')
    expect(neighbour.calls.getRepo).toBe(0)
    const elsewhere = await scoped(startStandIn())
    const far = upstream.host(elsewhere.host(await makeRepo({ seed: 3 })).repo, { pds: elsewhere.url }).repo
    expectRepo(await gateway.getRepo(far.did), far.starLite())
  })

  test.each([
    ['the PDS answers 500', { getRepo: (response) => sendJson(response, 500, { error: 'RepoNotFound' }) }, 2],
    [
      'the PDS answers 501',
      { getRepo: (response) => sendJson(response, 501, { error: 'MethodNotImplemented' }) },
      1,
    ],
    ['the PDS answers HTML with a 200', { getRepo: html(200) }, 1],
    ['a proxy answers 404', { getRepo: html(404) }, 1],
    ['the PDS refuses connections', { pds: 'http://127.0.0.1:1' }, 0],
    ['the directory answers 503', { document: html(503) }, 0],
    ['the directory answers HTML with a 200', { document: html(200) }, 0],
    [
      "the directory gives another DID's document",
      { document: (response) => sendJson(response, 200, { id: 'did:plc:b' }) },
      0,
    ],
    [
      'the document is over 512 KiB',
      { document: (response) => sendJson(response, 200, { id: did, x: 'x'.repeat(512 << 10) }) },
      0,
    ],
  ])('%s', async (_name, on, downloads) => {
    const { response, account } = await answerFor(repo, on)
    expectError(response, 502, 'UpstreamFailure', '127.0.0.1')
    expect(account.calls.getRepo).toBe(downloads)
  })

  test.each([
    ['redirects', (response) => redirect(response, '/elsewhere'), 502, 'UpstreamFailure'],
    ['answers 500', html(500), 502, 'UpstreamFailure'],
    ['answers 403', html(403), 502, 'UpstreamFailure'],
    ['is not there', html(404), 400, 'RepoNotFound'],
  ])('did.json %s', async (_name, answer, status, error) => {
    const { gateway } = await setUp()
    const host = await scoped(serve((_request, response) => answer(response)))
    expectError(await gateway.getRepo(`did:web:localhost%3A${new URL(host.url).port}`), status, error)
  })
})

describe('14: other hosts', () => {
  test('redirects are followed, up to five', async () => {
    const hops =
      (most) =>
      (response, { call, url, usual }) =>
        call > most ? usual() : redirect(response, url.pathname + url.search)
    expectRepo(
      (await answerFor(repo, { getRepo: hops(5) }, { upstreamConcurrency: 1 })).response,
      repo.starLite(),
    )
    expectError((await answerFor(repo, { getRepo: hops(6) })).response, 502, 'UpstreamFailure', 'limit of 5')
    expectError(
      (await answerFor(repo, { getRepo: (response) => redirect(response, 'file:///x') })).response,
      502,
      'ForbiddenUpstream',
    )
  })

  test.each([
    [501, 'MethodNotImplemented'],
    [404, 'NotFound'],
    [404, 'XRPCNotSupported'],
  ])('getLatestCommit that answers %i %s falls back to getRepo', async (status, error) => {
    const getLatestCommit = (response) => sendJson(response, status, { error })
    const { upstream, gateway } = await answerFor(repo, { getLatestCommit }, { maxStaleness: 0 })
    expect((await gateway.getRepo(did)).headers['cache-status']).toBe('star-lite; hit; detail=revalidated')
    upstream.host(newer, { getLatestCommit })
    expectRepo(await gateway.getRepo(did), newer.starLite())
  })

  test('a did:web account is served', async () => {
    const { upstream, gateway } = await setUp()
    const host = await scoped(serve((_request, response) => sendJson(response, 200, account.document)))
    const account = upstream.host(await makeRepo({ did: `did:web:localhost%3A${new URL(host.url).port}` }))
    expectRepo(await gateway.get(`/repos/${account.repo.did}.car`), account.repo.car())
  })
})

test('15: a document with no handle, a legacy key and a trailing slash is served', async () => {
  const { upstream, gateway } = await setUp()
  const { document } = upstream.host(repo, { pds: `${upstream.url}/` })
  const point = secp256k1.Point.fromBytes(base58btc.decode(repo.signingKey.slice(8)).subarray(2)).toBytes(
    false,
  )
  delete document.alsoKnownAs
  Object.assign(document.verificationMethod[0], {
    id: '#atproto',
    type: 'EcdsaSecp256k1VerificationKey2019',
    publicKeyMultibase: base58btc.encode(point),
  })
  expectRepo(await gateway.getRepo(did), repo.starLite())
})

describe('16: with the guard on', () => {
  const guarded = { allowPrivateUpstreams: false }

  test.each([
    'http://127.0.0.1',
    'https://127.0.0.1',
    'https://localhost',
    'https://2130706433',
    'https://[::ffff:127.0.0.1]',
  ])('a PDS at %s sees no connection', async (origin) => {
    const target = await scoped(serve((_request, response) => response.end()))
    const { response } = await answerFor(repo, { pds: `${origin}:${new URL(target.url).port}` }, guarded)
    expectError(response, 502, 'ForbiddenUpstream')
    expect(target.connections()).toBe(0)
  })

  test("a document cannot borrow the directory's trust", async () => {
    const { response, account } = await answerFor(repo, {}, guarded)
    expectError(response, 502, 'ForbiddenUpstream')
    expect(account.calls.getRepo).toBe(0)
  })

  test('neither a redirect nor a did:web leads to loopback', async () => {
    const target = await scoped(serve((_request, response) => response.end()))
    const relay = await scoped(serve((_request, response) => redirect(response, target.url)))
    const { gateway } = await setUp({ ...guarded, relayUrl: relay.url })
    expectError(await gateway.get('/xrpc/com.atproto.sync.listRepos'), 502, 'ForbiddenUpstream')
    expectError(
      await gateway.getRepo(`did:web:localhost%3A${new URL(target.url).port}`),
      502,
      'ForbiddenUpstream',
    )
    expect([relay.connections(), target.connections()]).toEqual([1, 0])
  })

  // These only classify text: nothing connects to any of them.
  test('only global unicast addresses are public', async () => {
    const barred =
      '0.0.0.0 10.1.2.3 100.64.0.1 169.254.1.1 172.16.0.1 192.168.0.1 198.18.0.1 224.0.0.1 255.255.255.255 :: ::1 ::7f00:1 fc00::1 fe80::1 64:ff9b::a00:1 2002:a00:1::'
    expect(barred.split(' ').filter(isPublicAddress)).toEqual([])
    for (const address of ['93.184.215.14', '2606:2800:21f::1']) {
      expect(
        await new Promise((resolve) =>
          guardedLookup(address, {}, (...answer) => resolve(answer.slice(0, 2))),
        ),
      ).toEqual([null, address])
    }
  })
})

test.each([
  [400, 'RepoDeactivated', 'RepoDeactivated'],
  [403, 'RepoTakendown', 'RepoTakendown'],
  [410, 'RepoSuspended', 'RepoSuspended'],
  [404, 'NotFound', 'RepoNotFound'],
])('18: after a %i %s nothing is served or kept', async (status, said, error) => {
  const { gateway, account } = await answerFor(repo, {}, { maxStaleness: '200ms' })
  const paths = ['car', 'star.zst', 'json', 'car?collection=app.bsky.feed.post'].map(
    (ending) => `/repos/${did}.${ending}`,
  )
  paths.unshift(`/ipfs/${repo.cid}`)
  for (const path of paths) expect((await gateway.get(path)).status).toBe(200)
  account.on.pds = (response) => sendJson(response, status, { error: said })
  await setTimeout(250)
  for (const path of paths) expectError(await gateway.get(path), 404, error, did)
  expectError(await gateway.getRepo(did), 400, error)
  expect(gateway.files()).toEqual([])
})

describeWith(['curl', 'zstd'], '19: at level 22', () => {
  test.each([2, 12])('%i MiB is one frame with a window of at most 8 MiB', async (mebibytes) => {
    const records = Array.from({ length: mebibytes }, (_, n) => [
      `a.b.c/${n}`,
      Buffer.alloc(1 << 20, `record ${n}`),
    ])
    const large = await makeRepo({ records })
    const { gateway } = await answerFor(large, {}, { zstdLevel: 22 })
    const url = gateway.url + repoPath(did)
    const { body } = await get(url, { 'accept-encoding': 'zstd' })
    // Node's decoder reads only the first frame, and this zstd refuses a larger window.
    expectBytes(zstdDecompressSync(body), large.starLite())
    expectBytes((await run('zstd', ['-d', '--memory=8MB'], { input: body })).stdout, large.starLite())
    expectBytes((await run('curl', ['-sf', '--compressed', url])).stdout, large.starLite())
    expectBytes(
      await (await fetch(url, { headers: { 'accept-encoding': 'zstd' } })).bytes(),
      large.starLite(),
    )
  })
})
