// Whether an account has gone, and which key is believed, on every route.
import { hash } from 'node:crypto'
import { readFileSync, writeFileSync } from 'node:fs'
import { zstdCompressSync } from 'node:zlib'
import { formatDidKey } from '@atproto/crypto'
import { decode, encode } from '@ipld/dag-cbor'
import { secp256k1 } from '@noble/curves/secp256k1.js'
import { describe, expect, test } from 'vitest'
import { storeSnapshot } from '../../src/gateway/snapshot.ts'
import { Checksums, decodeTrailer, encodeTrailer, trailerSize } from '../../src/store/cache/trailer.ts'
import { useFastClock } from '../support/clock.js'
import { startGateway } from '../support/gateway.js'
import { hostVersions, startHistory } from '../support/history.js'
import { logNaming } from '../support/plc.js'
import { seeded } from '../support/random.js'
import { commitEvent, startRelay } from '../support/relay.js'
import { makeRepo } from '../support/repo.js'
import { documentOf, redirectingTo, sendJson, startCar, startStandIn } from '../support/stand-in.js'
import { expectError, expectRepo, scoped, scratchFolder, setUp, stalling } from '../support/suite.js'

const history = await startHistory(seeded(8), 40)
const [repo] = history.versions
const next = await history.step((records) => void records.set('a.b.c/next', { n: 1 }))
const rotated = await makeRepo({ keySeed: 7 })
const { did } = repo

const say = (status, body) => (response) => sendJson(response, status, body)
const status = (word) => say(200, { did, active: false, status: word })
const xrpc = (method, query = '') => `/xrpc/com.atproto.sync.${method}?did=${did}${query}`
const FORWARDED = [
  xrpc('getRepo', `&accept=car&since=${repo.rev}`),
  xrpc('getLatestCommit'),
  xrpc('getRecord', '&collection=a.b.c&rkey=absent'),
  xrpc('getBlocks', `&cids=${repo.cid}`),
]
const FROM_SNAPSHOT = [xrpc('getRepo'), `/repos/${did}.car`, `/repos/${did}.json`, `/ipfs/${repo.cid}`]
const ROUTES = [...FROM_SNAPSHOT, ...FORWARDED]
const statusOn = (path) => (path.startsWith('/xrpc') ? 400 : 404)

async function holding(settings) {
  const { upstream, gateway } = await setUp({ maxStaleness: 0, ...settings })
  const account = upstream.host(repo)
  expectRepo(await gateway.getRepo(did), repo.starLite())
  return { upstream, gateway, account }
}

describe('a PDS that tells of an inactive account only in getRepoStatus', () => {
  test.each([
    ['answers 500', 'takendown', 'RepoTakendown', { pds: say(500, { error: 'InternalServerError' }) }],
    ['answers 503', 'takendown', 'RepoTakendown', { pds: say(503, {}) }],
    ['goes on exporting it', 'deactivated', 'RepoDeactivated', {}],
  ])('and %s is found out on every route', async (_name, word, error, on) => {
    const clock = useFastClock()
    const { gateway, account } = await holding()
    for (const path of ROUTES) {
      account.on = {}
      expectRepo(await gateway.getRepo(did), repo.starLite())
      expectRepo(await gateway.getRepo(did), repo.starLite())
      account.on = { ...on, getRepoStatus: status(word) }
      if (!on.pds) clock.skip(300_000)
      expectError(await gateway.get(path), statusOn(path), error)
      expect(gateway.files()).toEqual([])
      expectError(await gateway.getRepo(did), 400, error)
    }
  })

  test('is asked when only getRepo fails', async () => {
    const { upstream, gateway } = await holding()
    await gateway.getRepo(did)
    upstream.host(next, { getRepo: say(500, {}), getRepoStatus: status('suspended') })
    expectError(await gateway.getRepo(did), 400, 'RepoSuspended')
  })

  test("is asked before a mirror's copy stands in for it", async () => {
    const mirror = await scoped(startStandIn())
    mirror.host(repo)
    const { upstream, gateway } = await setUp({ mirrorUrl: mirror.url })
    upstream.host(repo).on = { pds: say(500, {}), getRepoStatus: status('takendown') }
    expectError(await gateway.getRepo(did), 400, 'RepoTakendown')
    expect(gateway.files()).toEqual([])
  })

  test.each([
    ['has the method', undefined],
    ['lacks the method', say(501, {})],
  ])('and %s is asked at the first revalidation, and then every 5 minutes', async (_name, getRepoStatus) => {
    const clock = useFastClock()
    const { gateway, account } = await holding()
    account.on = { getRepoStatus }
    const asked = [account.calls.getRepoStatus ?? 0]
    for (const seconds of [0, 0, 280, 21, 0]) {
      clock.skip(seconds * 1000)
      expect((await gateway.getRepo(did)).headers['cache-status']).toContain('revalidated')
      asked.push(account.calls.getRepoStatus)
    }
    expect(asked).toEqual([0, 1, 1, 1, 2, 2])
  })

  test('is spared the call when the firehose says that the account is active', async () => {
    const relay = await scoped(startRelay())
    const { gateway, account } = await holding({ follow: true, relayUrl: relay.url })
    relay.emit('#account', { did, active: true })
    await relay.delivered()
    expect((await gateway.getRepo(did)).headers['cache-status']).toContain('revalidated')
    expect(account.calls.getRepoStatus).toBeUndefined()
  })

  test('does not count once the account has left it', async () => {
    const { gateway, account } = await holding()
    const home = await scoped(startStandIn())
    home.host(next)
    account.on = { getRepoStatus: status('deactivated') }
    account.document = documentOf(repo, home.url)
    expectRepo(await gateway.getRepo(did), next.starLite())
  })
})

describe('with a mirror that still has the repo', () => {
  const missing = say(400, { error: 'RepoNotFound' })
  const limited = say(429, {})

  test.each([
    ['every call', xrpc('getRepo'), { pds: missing }],
    ['a forwarded call', xrpc('getLatestCommit'), { pds: missing }],
    ['getLatestCommit, while getRepo is limited', xrpc('getRepo'), { pds: missing, getRepo: limited }],
  ])('RepoNotFound from %s is remembered until the PDS says otherwise', async (_name, path, on) => {
    const clock = useFastClock()
    const mirror = await scoped(startStandIn())
    mirror.host(repo)
    const { upstream, gateway } = await setUp({ mirrorUrl: mirror.url })
    const account = Object.assign(upstream.host(repo), { on })
    expect((await gateway.get(path)).status).toBe(on.getRepo ? 429 : 400)
    account.on = { pds: limited }
    for (const route of FROM_SNAPSHOT.slice(0, -1)) {
      clock.skip(60_000)
      expectError(await gateway.get(route), 429, 'RateLimitExceeded')
    }
    account.on = {}
    clock.skip(60_000)
    expectRepo(await gateway.getRepo(did), repo.starLite())
  })
})

describe('the plain name NotFound', () => {
  const notFound = say(404, { error: 'NotFound' })

  test('is an outage on every route, from a host that does not answer describeServer', async () => {
    const { upstream, gateway, account } = await holding()
    account.on = { pds: notFound }
    upstream.on.describeServer = notFound
    for (const path of FORWARDED.filter((each) => !each.includes('getLatestCommit')))
      expectError(await gateway.get(path), 502, 'UpstreamFailure', 'describeServer')
    for (const path of FROM_SNAPSHOT)
      expect((await gateway.get(path)).headers['cache-status']).toContain('detail=stale')
    const unheld = upstream.host(await makeRepo({ seed: 9 }), { getRepo: notFound }).repo
    expectError(await gateway.getRepo(unheld.did), 502, 'UpstreamFailure')
  })

  test('is an outage while getRepoStatus says that the account is active', async () => {
    const { gateway, account } = await holding()
    account.on = { getRepo: notFound, getLatestCommit: notFound }
    expectError(await gateway.get(FORWARDED[0]), 502, 'UpstreamFailure', 'says that it is active')
    expect((await gateway.getRepo(did)).headers['cache-status']).toContain('detail=stale')
  })

  test('is about the account, the record or the block, from a host that does', async () => {
    const { gateway, account } = await holding()
    account.on = { pds: notFound }
    expectError(await gateway.get(FORWARDED[2]), 400, 'RecordNotFound')
    expectError(await gateway.get(FORWARDED[3]), 400, 'BlockNotFound')
    expectError(await gateway.getRepo(did), 400, 'RepoNotFound')
    expect(gateway.files()).toEqual([])
  })
})

describe('when the directory names another PDS, which calls a held account deactivated,', () => {
  const left = { pds: say(400, { error: 'RepoDeactivated' }), getRepoStatus: status('deactivated') }

  /** The gateway has been restarted since it fetched the repo. */
  async function misdirected() {
    const cacheDir = await scratchFolder()
    const { upstream, gateway: first, account } = await holding({ cacheDir })
    await first.stop()
    const other = await scoped(startStandIn())
    other.host(repo).on = left
    account.document = documentOf(repo, other.url)
    const gateway = await scoped(startGateway(upstream.url, { cacheDir, maxStaleness: 0 }))
    return { upstream, other, account, gateway }
  }

  test.each([xrpc('getRepo'), FORWARDED[1]])(
    'nothing is served while the source calls it active: %s',
    async (first) => {
      const { gateway, other } = await misdirected()
      for (const path of [first, ...ROUTES, xrpc('getRepoStatus')])
        expectError(await gateway.get(path), 502, 'UpstreamFailure', 'the directory may be behind')
      other.stop()
      expectError(await gateway.getRepo(did), 502, 'UpstreamFailure')
    },
  )

  test.each([xrpc('getRepo'), FORWARDED[1]])('it has gone if that one agrees: %s', async (path) => {
    const { gateway, account } = await misdirected()
    account.on = left
    expectError(await gateway.get(path), 400, 'RepoDeactivated')
    expect(gateway.files()).toEqual([])
  })

  test("the directory's log decides if that one cannot be asked now", async () => {
    const { upstream, other, gateway, account } = await misdirected()
    account.on = { pds: say(503, {}) }
    expectError(await gateway.getRepo(did), 502, 'UpstreamFailure', 'cannot be asked now')
    account.log = await logNaming(other)
    expectError(await gateway.getRepo(did), 502, 'UpstreamFailure', 'does not show a move')
    account.log = await logNaming(upstream, other)
    expectError(await gateway.getRepo(did), 400, 'RepoDeactivated')
    expect(gateway.files()).toEqual([])
  })

  test('a PDS that has confirmed the same commit is the source, even after a restart', async () => {
    const cacheDir = await scratchFolder()
    const { upstream, gateway, account } = await holding({ cacheDir })
    const { etag } = (await gateway.getRepo(did)).headers
    const home = await scoped(startStandIn())
    const moved = home.host(repo)
    account.document = documentOf(repo, home.url)
    await gateway.parts.accounts.forget(did)
    await gateway.getRepo(did)
    await gateway.stop()
    const restarted = await scoped(startGateway(upstream.url, { cacheDir, maxStaleness: 0 }))
    const response = await restarted.getRepo(did)
    expectRepo(response, repo.starLite())
    expect([response.headers.etag, moved.calls.getRepo]).toEqual([etag, 0])
    moved.on = left
    expectError(await restarted.getRepo(did), 400, 'RepoDeactivated')
  })

  test("a mirror's copy does not make the directory's PDS the source", async () => {
    const [mirror, former] = [await scoped(startStandIn()), await scoped(startStandIn())]
    const { gateway, account } = await holding({ mirrorUrl: mirror.url, staleIfError: 0 })
    const { calls } = mirror.host(next)
    const there = Object.assign(former.host(repo), { on: { pds: say(502, {}) } })
    account.document = documentOf(repo, former.url)
    await gateway.parts.accounts.forget(did)
    expectError(await gateway.getRepo(did), 502, 'UpstreamFailure')
    expect(calls.getRepo).toBe(1)
    there.on = left
    expectError(await gateway.getRepo(did), 502, 'UpstreamFailure', 'the directory may be behind')
  })
})

test('the takedown of an account whose PDS redirects every call counts on every route', async () => {
  const { gateway, account } = await holding()
  const delegate = await scoped(startStandIn())
  account.on = { pds: redirectingTo(delegate) }
  for (const path of ROUTES) {
    const there = delegate.host(repo)
    expectRepo(await gateway.getRepo(did), repo.starLite())
    there.on = { pds: say(400, { error: 'RepoTakendown' }), getRepoStatus: status('takendown') }
    expectError(await gateway.get(path), statusOn(path), 'RepoTakendown')
    expect(gateway.files()).toEqual([])
  }
})

describe('a mirror that the PDS redirects to', () => {
  test.each([
    ['says that the account is active', undefined],
    ['lacks getRepoStatus', say(501, {})],
  ])('cannot call it missing while the PDS %s', async (_name, getRepoStatus) => {
    const { upstream, gateway } = await setUp()
    const account = upstream.host(repo)
    const redirect = redirectingTo(await scoped(startStandIn()))
    account.on = {
      getRepo: redirect,
      getRecord: redirect,
      getBlocks: redirect,
      getLatestCommit: redirect,
      getRepoStatus,
    }
    for (const path of [...FROM_SNAPSHOT.slice(0, -1), ...FORWARDED])
      expectError(await gateway.get(path), 502, 'UpstreamFailure', 'RepoNotFound')
  })

  test('is a reason to ask the PDS, whose own word counts', async () => {
    const { upstream, gateway } = await setUp()
    const getRepo = redirectingTo(await scoped(startStandIn()))
    upstream.host(repo, { getRepo, getRepoStatus: status('takendown') })
    for (const path of [FORWARDED[0], xrpc('getRepo')])
      expectError(await gateway.get(path), 400, 'RepoTakendown')
  })

  test('cannot end a held account through getRepoStatus', async () => {
    const { gateway, account } = await holding()
    const mirror = await scoped(startStandIn())
    mirror.host(repo, { getRepoStatus: status('deactivated') })
    account.on = { getRepoStatus: redirectingTo(mirror) }
    expectError(await gateway.get(xrpc('getRepoStatus')), 502, 'UpstreamFailure')
    expectRepo(await gateway.getRepo(did), repo.starLite())
  })
})

describe("the directory's 404 for a held account", () => {
  const settings = { publicUrl: 'http://gateway.example', defaultFormat: 'car' }

  test.each([
    ["a proxy's page", (response) => response.writeHead(404).end('404 page not found')],
    ['a DID that is not registered', say(404, { message: `DID not registered: ${did}` })],
  ])('is an outage if it is %s', async (_name, document) => {
    const clock = useFastClock()
    const { upstream, gateway } = await setUp({ ...settings, staleIfError: '1h' })
    const account = upstream.host(repo)
    await gateway.getRepo(did)
    account.on = { document }
    clock.skip(301_000)
    for (const path of [...FORWARDED, xrpc('getRepoStatus'), `/identity/${did}`, `/directory/${did}`])
      expectError(await gateway.get(path), 502, 'UpstreamFailure')
    for (const path of FROM_SNAPSHOT)
      expect((await gateway.get(path)).headers['cache-status']).toContain('detail=stale')
    clock.skip(3_600_000)
    expectError(await gateway.getRepo(did), 502, 'UpstreamFailure')
    account.on = {}
    clock.skip(3000)
    expectRepo(await gateway.getRepo(did), repo.car())
    expect(account.calls.getRepo).toBe(1)
  })

  test.each([
    ['a 410', say(410, {})],
    ['a DID that is not available', say(404, { message: `DID not available: ${did}` })],
  ])('is a tombstone if it is %s', async (_name, document) => {
    const clock = useFastClock()
    const { upstream, gateway } = await setUp(settings)
    const account = upstream.host(repo)
    for (const path of [...ROUTES, `/identity/${did}`, `/directory/${did}`]) {
      account.on = {}
      clock.skip(3000)
      expect((await gateway.getRepo(did)).status).toBe(200)
      account.on = { document }
      clock.skip(301_000)
      expectError(await gateway.get(path), statusOn(path), 'RepoNotFound')
      expect(gateway.files()).toEqual([])
    }
  })

  test('is not final for its handle either', async () => {
    const clock = useFastClock()
    const { upstream, gateway } = await setUp({ resolveHandle: async () => did })
    const account = upstream.host({ ...repo, handle: 'held.test' })
    expectRepo(await gateway.get('/repos/held.test.car'), repo.car())
    account.on = { document: say(404, {}) }
    await gateway.parts.identities.forget(did)
    expectRepo(await gateway.get('/repos/held.test.car'), repo.car())
    clock.skip(301_000)
    expectError(await gateway.get('/repos/held.test.car'), 502, 'UpstreamFailure')
  })

  test('does not hide a takedown that the PDS has just reported', async () => {
    const { gateway, account } = await holding()
    account.on = { document: say(404, {}), pds: say(400, { error: 'RepoTakendown' }) }
    expectError(await gateway.getRepo(did), 502, 'UpstreamFailure', 'RepoTakendown')
    expect(gateway.files()).toEqual([])
  })
})

describe('a key is believed for 5 minutes', () => {
  async function retiring(settings) {
    const clock = useFastClock()
    const relay = await scoped(startRelay())
    const { upstream, gateway } = await setUp({ follow: true, relayUrl: relay.url, ...settings })
    const account = hostVersions(upstream, [repo])
    clock.skip(5)
    await gateway.getRepo(did)
    const later = async (event) => {
      clock.skip(310_000)
      relay.emit(...(event ?? ['#unknown', {}]))
      await relay.delivered()
    }
    return { upstream, gateway, account, later }
  }

  test.each([xrpc('getRepo'), FORWARDED[0]])('so a later commit under it is refused: %s', async (path) => {
    const { upstream, gateway, later } = await retiring()
    hostVersions(upstream, [repo, next]).document = documentOf(rotated, upstream.url)
    await later(['#commit', commitEvent(repo, next)])
    expectError(await gateway.get(path), 502, 'InvalidSignature')
  })

  test.each([
    ['--follow-staleness', {}],
    ['--max-staleness', { follow: false, maxStaleness: '1h' }],
  ])('however long %s is', async (_name, settings) => {
    const { upstream, gateway, later } = await retiring(settings)
    upstream.host(rotated)
    await later()
    expectRepo(await gateway.getRepo(did), rotated.starLite())
  })

  test('and then costs one look-up, and no call to the PDS', async () => {
    const { gateway, account, later } = await retiring()
    await later(['#commit', commitEvent(repo, next)])
    expectRepo(await gateway.getRepo(did), next.starLite())
    expectRepo(await gateway.getRepo(did), next.starLite())
    expect(account.calls).toEqual({ document: 2, getRepo: 1, getLatestCommit: 0 })
  })

  test('and while the directory is down after that, no new commit is served', async () => {
    const { gateway, account, later } = await retiring()
    account.on.document = say(503, {})
    await later(['#commit', commitEvent(repo, next)])
    const response = await gateway.getRepo(did)
    expectRepo(response, repo.starLite())
    expect(response.headers['cache-status']).toContain('detail=stale')
  })

  test.each([xrpc('getRepo'), FORWARDED[0]])('even if a download outlasts that: %s', async (path) => {
    const clock = useFastClock()
    const { upstream, gateway } = await setUp()
    const stall = stalling(repo.car(), 10)
    const getRepo = (response, { call }) =>
      call > 1 ? startCar(response).end(repo.car()) : stall.handler(response)
    const account = upstream.host(repo, { getRepo })
    const response = gateway.get(path)
    await stall.reached
    account.document = documentOf(rotated, upstream.url)
    clock.skip(310_000)
    stall.finish()
    expectError(await response, 502, 'InvalidSignature')
  })
})

describe('an empty snapshot', () => {
  /** Every ECDSA signature holds under two keys. */
  function twinKeyOf({ blocks, signingKey }) {
    const { sig, ...unsigned } = decode(blocks[0].bytes)
    const digest = hash('sha256', encode(unsigned), 'buffer')
    return [0, 1]
      .map((bit) => secp256k1.Signature.fromBytes(sig).addRecoveryBit(bit).recoverPublicKey(digest))
      .map((point) => formatDidKey('ES256K', point.toBytes(false)))
      .find((key) => key !== signingKey)
  }

  test.each([
    ['has getLatestCommit', {}],
    ['lacks getLatestCommit', { getLatestCommit: say(501, {}) }],
  ])('does not come of a new key under which the held commit holds, if the PDS %s', async (_name, on) => {
    const clock = useFastClock()
    const { upstream, gateway } = await holding()
    const account = hostVersions(upstream, [repo], on)
    const signingKey = twinKeyOf(repo)
    account.document = documentOf({ did, signingKey }, upstream.url)
    clock.skip(301_000)
    expectRepo(await gateway.getRepo(did), repo.starLite())
    expectRepo(await gateway.getRepo(did, 'accept=car'), repo.car())
    expect([account.whole, (await gateway.get(`/repos/${did}.json`)).json.signingKey]).toEqual([
      1,
      signingKey,
    ])
  })

  test('cannot be stored', async () => {
    const stored = []
    const conversion = { finish: (save) => save(zstdCompressSync(Buffer.alloc(0))) }
    const storing = storeSnapshot(
      { put: (...file) => stored.push(file) },
      { conversion, version: { did } },
      1,
    )
    await expect(storing).rejects.toThrow('came out empty')
    expect(stored).toEqual([])
  })

  test('that an earlier release stored is fetched again', async () => {
    const cacheDir = await scratchFolder()
    const { upstream, gateway } = await holding({ cacheDir })
    const paths = gateway.files()
    await gateway.stop()
    for (const path of paths) {
      const file = readFileSync(path)
      const body = path.endsWith('-snapshot') ? zstdCompressSync(Buffer.alloc(0)) : Buffer.alloc(0)
      const { values: checksums, length } = new Checksums().add(body)
      const trailer = { ...decodeTrailer(file.subarray(-trailerSize(file))), length, checksums }
      writeFileSync(path, Buffer.concat([body, encodeTrailer(trailer)]))
    }
    expectRepo(await (await scoped(startGateway(upstream.url, { cacheDir }))).getRepo(did), repo.starLite())
  })
})

test('a CID as since is refused in every format, and the PDS is not asked', async () => {
  const { upstream, gateway } = await setUp()
  const { calls } = upstream.host(repo)
  for (const cid of [repo.cid, 'QmYwAPJzv5CZsnA625s3Xf2nemtYgPpHdWEz79ojWnPbdG'])
    for (const query of ['accept=car', 'accept=star-lite', 'accept=car&collection=a.b.c'])
      expectError(
        await gateway.getRepo(did, `${query}&since=${cid}`),
        400,
        'InvalidRequest',
        'must be a rev',
        'CID',
      )
  expect(calls.getRepo).toBe(0)
})

test('a routine getRepoStatus that fails is not made again for a minute', async () => {
  const clock = useFastClock()
  const { gateway, account } = await holding()
  account.on.getRepoStatus = (response) => response.writeHead(403).end('<html>')
  const asked = []
  for (const time of [0, 1000, 50_000, 10_000]) {
    clock.skip(time)
    expectRepo(await gateway.getRepo(did), repo.starLite())
    asked.push(account.calls.getRepoStatus)
  }
  expect(asked).toEqual([1, 1, 1, 2])
})
