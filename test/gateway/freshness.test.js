// Field cases 20 to 26 and 30 to 35: what hosts on the real network say, and what a gateway may conclude from it.
import { once } from 'node:events'
import { createServer } from 'node:net'
import { setTimeout } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import { useFastClock } from '../support/clock.js'
import { startGateway } from '../support/gateway.js'
import { serve } from '../support/http.js'
import { tidOf } from '../support/records.js'
import { makeRepo } from '../support/repo.js'
import { documentOf, sendJson, startCar, startStandIn } from '../support/stand-in.js'
import { expectError, expectRepo, scoped, scratchFolder, setUp, stalling } from '../support/suite.js'

const repo = await makeRepo({ count: 40 })
const newer = await makeRepo({ count: 41, rev: tidOf(1.76e15) })
const newest = await makeRepo({ count: 42, rev: tidOf(1.77e15) })
const rotated = await makeRepo({ count: 43, keySeed: 7, rev: tidOf(5) })
const { did } = repo
const say = (status, error, headers) => (response) => sendJson(response, status, { error }, headers)
const page = (status) => (response) =>
  response.writeHead(status, { 'content-type': 'text/html' }).end('<html>')
const sync = (method, query = '') => `/xrpc/com.atproto.sync.${method}?did=${did}${query}`

async function holding(held, settings) {
  const { upstream, gateway } = await setUp({ maxStaleness: 0, ...settings })
  const account = upstream.host(held)
  expectRepo(await gateway.getRepo(did), held.starLite())
  return { upstream, gateway, account }
}

async function expectServed(gateway, expected, status) {
  const response = await gateway.getRepo(did)
  expectRepo(response, expected.starLite())
  expect(response.headers['cache-status']).toContain(status)
}

describe('20: a lower rev', () => {
  test('replaces one from the year 2100', async () => {
    const { upstream, gateway } = await holding(await makeRepo({ rev: tidOf(Date.UTC(2100) * 1000) }))
    upstream.host(repo)
    await expectServed(gateway, repo, 'miss')
  })

  test('is taken from a new PDS and key, though the old PDS still answers', async () => {
    const { upstream, gateway, account } = await holding(newer)
    const home = await scoped(startStandIn())
    home.host(rotated)
    upstream.host(repo)
    account.document = documentOf(rotated, home.url)
    await expectServed(gateway, rotated, 'miss')
  })

  test('from a restored PDS is refused for as long as the grace lasts', async () => {
    const clock = useFastClock()
    const { upstream, gateway } = await holding(newer, { staleIfError: 20 })
    upstream.host(repo)
    await expectServed(gateway, newer, 'stale')
    clock.skip(20_000)
    await expectServed(gateway, repo, 'miss')
  })
})

test('20: a key that any route has seen retired is not served under, even in an outage after a restart', async () => {
  const cacheDir = await scratchFolder()
  const { upstream, gateway, account } = await holding(repo, { cacheDir, maxStaleness: '1h' })
  upstream.host(rotated)
  expect((await gateway.get(sync('getRepo', `&accept=car&since=${repo.rev}`))).status).toBe(200)
  account.on = { pds: say(503), document: say(503) }
  expectError(await gateway.getRepo(did), 502, 'UpstreamFailure')
  await gateway.stop()
  expectError(
    await (await scoped(startGateway(upstream.url, { cacheDir }))).getRepo(did),
    502,
    'UpstreamFailure',
  )
})

test.each([
  ['an empty 500', (response) => response.writeHead(500).end()],
  ['RepoNotFound', say(400, 'RepoNotFound')],
  ['InvalidRequest', say(400, 'InvalidRequest')],
  ['a 429', say(429)],
  ['a page', page(200)],
])('21: if getLatestCommit gives %s, getRepo decides', async (_name, getLatestCommit) => {
  const { upstream, gateway, account } = await holding(repo)
  account.on = { getLatestCommit }
  await expectServed(gateway, repo, 'revalidated')
  upstream.host(newer, { getLatestCommit })
  await expectServed(gateway, newer, 'miss')
})

test('21: a plain outage of getLatestCommit costs no download, until the grace is over', async () => {
  const clock = useFastClock()
  const { upstream, gateway, account } = await holding(repo, { staleIfError: 20 })
  upstream.host(newer, { getLatestCommit: say(503) })
  await expectServed(gateway, repo, 'stale')
  expect(account.calls.getRepo).toBe(1)
  clock.skip(20_000)
  await expectServed(gateway, newer, 'miss')
})

test.each([
  [400, 'InvalidRequest'],
  [401, 'AuthMissing'],
  [403, 'Forbidden'],
])('22: a %i %s comes from a PDS that is up, and gets no stale snapshot', async (status, error) => {
  const { gateway, account } = await holding(repo)
  account.on.pds = say(status, error)
  expectError(await gateway.getRepo(did), 502, 'UpstreamFailure', error)
})

test.each([
  ["a CDN's 403", page(403)],
  ["a CDN's 404", page(404)],
  ['a 408', say(408, 'Timeout')],
  ['a 502', say(502, 'Upstream')],
])('22: %s is an outage', async (_name, pds) => {
  const { gateway, account } = await holding(repo)
  account.on.pds = pds
  await expectServed(gateway, repo, 'stale')
})

describe('23: an account that was seen to be inactive', () => {
  const inactive = (response) => sendJson(response, 200, { did, active: false, status: 'takendown' })

  test('is served by no route until getRepoStatus says that it is active', async () => {
    const { gateway, account } = await holding(repo)
    account.on.getRepoStatus = inactive
    await gateway.get(sync('getRepoStatus'))
    for (const path of [
      sync('getRepo'),
      sync('getRepo', `&accept=car&since=${repo.rev}`),
      sync('getLatestCommit'),
    ])
      expectError(await gateway.get(path), 400, 'RepoTakendown')
    account.on.getRepoStatus = say(500)
    expectError(await gateway.getRepo(did), 502, 'UpstreamFailure')
    account.on = {}
    await expectServed(gateway, repo, 'miss')
  })

  test('is left to getRepo by a PDS that lacks that method', async () => {
    const { gateway, account } = await holding(repo)
    account.on = { getRepoStatus: say(501), pds: say(400, 'RepoDeactivated') }
    expectError(await gateway.getRepo(did), 400, 'RepoDeactivated')
    delete account.on.pds
    await expectServed(gateway, repo, 'miss')
    await expectServed(gateway, repo, 'revalidated')
  })

  test('while its download ran is neither served nor kept', async () => {
    const { upstream, gateway } = await setUp()
    const stall = stalling(repo.car(), 2000)
    upstream.host(repo, { getRepo: stall.handler, getRepoStatus: inactive })
    const response = gateway.getRepo(did)
    await stall.reached
    await gateway.get(sync('getRepoStatus'))
    stall.finish()
    expectError(await response, 400, 'RepoTakendown')
    expect(gateway.files()).toEqual([])
  })
})

test.each([
  ['the held one', repo],
  ['one in between', newer],
])('24: a download that is older than the named commit is stale: %s', async (_name, copy) => {
  const { upstream, gateway } = await holding(repo, { maxStaleness: '300ms' })
  const mirror = await scoped(serve((_request, response) => startCar(response).end(copy.car())))
  upstream.host(newest, { getRepo: (response) => response.writeHead(302, { location: mirror.url }).end() })
  await setTimeout(300)
  await expectServed(gateway, copy, 'stale')
  await expectServed(gateway, copy, 'stale')
})

test("25: getRepo's limit and the general one pause only their own calls", async () => {
  const { upstream, gateway } = await setUp()
  upstream.host(repo, { getRepo: say(429, 'RateLimitExceeded', { 'retry-after': 300 }) })
  expectError(await gateway.getRepo(did), 429, 'RateLimitExceeded')
  expect((await gateway.get(sync('getLatestCommit'))).status).toBe(200)
})

test('26: a 503 with Retry-After pauses the whole host', async () => {
  const { upstream, gateway } = await setUp()
  const account = upstream.host(repo, { getRepo: say(503, 'Busy', { 'retry-after': 120 }) })
  const neighbour = upstream.host(await makeRepo({ seed: 2 }))
  for (const path of [sync('getRepo'), sync('getLatestCommit'), `/repos/${neighbour.repo.did}.car`])
    expect(Number((await gateway.get(path)).headers['retry-after'])).toBeCloseTo(120, -1)
  expect([account.calls.getRepo, account.calls.getLatestCommit, neighbour.calls.getRepo]).toEqual([1, 0, 0])
})

test('30: a listRepos page that takes 12 s is served', async () => {
  const relay = await scoped(
    serve((_request, response) => setTimeout(12_000).then(() => sendJson(response, 200, { repos: [] }))),
  )
  const { gateway } = await setUp({ relayUrl: relay.url })
  expect((await gateway.get('/xrpc/com.atproto.sync.listRepos')).json).toEqual({ repos: [] })
})

test.each([
  ['/mirror', undefined],
  ['/mirror/', fetch],
])('31: the path %s of --plc-url is kept', async (path, fetch) => {
  const pds = await scoped(startStandIn())
  const { document } = pds.host(repo)
  const directory = await scoped(
    serve(({ url }, response) =>
      sendJson(response, url === `/mirror/${encodeURIComponent(did)}` ? 200 : 404, document),
    ),
  )
  await expectServed(await scoped(startGateway(directory.url + path, { fetch })), repo, 'miss')
})

test('32: any rev that the gateway gives out is accepted as since', async () => {
  const { gateway } = await holding(await makeRepo({ rev: '22222222223a' }))
  expect((await gateway.getRepo(did, 'accept=car&since=22222222223a')).status).toBe(200)
  expectError(await gateway.getRepo(did, 'accept=car&since=a%20b'), 400, 'InvalidRequest', 'must be a rev')
})

test('33: odd parts of a DID document are passed over, and a reserved handle is not looked up', async () => {
  const asked = []
  const { upstream, gateway } = await setUp({ resolveHandle: async (handle) => (asked.push(handle), did) })
  const { document } = upstream.host(repo)
  document.alsoKnownAs = ['https://a.test', 7, 'at://not_a_handle', 'at://Good.test', 'at://second.test']
  document['@context'] = ['https://www.w3.org/ns/did/v1', { '@vocab': 'x' }]
  document.service.unshift({ id: '#other', type: ['A', 'B'], serviceEndpoint: ['x'] })
  expectRepo(await gateway.get('/repos/good.test.car'), repo.car())
  expectError(await gateway.get('/repos/second.test.car'), 404, 'RepoNotFound')
  for (const handle of ['printer.local', 'handle.invalid'])
    expectError(await gateway.get(`/identity/${handle}`), 404, 'RepoNotFound', 'reserved')
  expect(asked).toEqual(['good.test', 'second.test'])
})

test.each([
  ['closes', (socket) => socket.end()],
  ['says nothing on', (socket) => socket.resume()],
])('35: the gateway starts though Redis %s each connection', async (_name, accept) => {
  const redis = createServer((socket) => accept(socket.on('error', () => {}))).listen(0, '127.0.0.1')
  await once(redis, 'listening')
  await scoped({ stop: () => redis.close() })
  await holding(repo, { redisUrl: `redis://127.0.0.1:${redis.address().port}` })
})
