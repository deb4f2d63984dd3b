import { connect } from 'node:net'
import { buffer } from 'node:stream/consumers'
import { setTimeout } from 'node:timers/promises'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { repoPath } from '../../support/command.js'
import { startFleet } from '../../support/fleet.js'
import { startGateway } from '../../support/gateway.js'
import { get, open, ZSTD } from '../../support/http.js'
import { bulkyRecords } from '../../support/records.js'
import { makeRepo } from '../../support/repo.js'
import { sendJson, startStandIn } from '../../support/stand-in.js'
import { describeWith, expectError, expectRepo, scoped, stalling } from '../../support/suite.js'
import { filesUnder, until } from '../../support/system.js'

const RATE_LIMIT = 120

describeWith(['nginx', 'redis-server'], 'a fleet behind nginx, with Redis', () => {
  let upstream, fleet
  let seed = 0
  let clients = 1
  beforeAll(async () => {
    upstream = await startStandIn()
    fleet = await startFleet(upstream.url, ['--rate-limit', RATE_LIMIT, '--max-staleness', '1h'])
  })
  afterAll(() => Promise.all([fleet?.stop(), upstream?.stop()]))

  const host = async (on, options) => upstream.host(await makeRepo({ seed: ++seed, ...options }), on)
  /** Each has an address of its own on loopback, and so a limit of its own. */
  const newClient = () => {
    const options = { localAddress: `127.0.0.${++clients}` }
    return (path, headers, { url } = fleet) => get(url + path, headers, options)
  }
  const held = () => fleet.replicas.map(({ cacheDir }) => filesUnder(cacheDir).length)
  const logged = (text) => fleet.replicas.map(({ current }) => current.output().split(text).length - 1)

  test('a repo is downloaded once, however its DID is spelled and whatever is asked of it', async () => {
    for (let round = 0; round < 6; round++) {
      const ask = newClient()
      const { repo, calls } = await host()
      const { did } = repo
      const everyByte = Buffer.from(did).toString('hex').replace(/../g, '%$&')
      const spellings = [did, encodeURIComponent(did), did.replaceAll(':', '%3a'), everyByte]
      const cars = [
        ...spellings.map((each) => `/xrpc/com.atproto.sync.getRepo?accept=car&did=${each}`),
        ...[...spellings, `at://${did}`, `%20${did}`].map((each) => `/repos/${each}.car`),
        `/repos/${did}.car?did=did:plc:other`,
      ]
      for (const response of await Promise.all(cars.map((path) => ask(path))))
        expectRepo(response, repo.car())
      const others = [
        `/repos/${everyByte}.json`,
        `/repos/${did}.star-lite.zst`,
        `/ipfs/${repo.cid}?did=${everyByte}`,
      ]
      for (const path of [...others, ...Array(3).fill(`/ipfs/${repo.cid}`)]) {
        expect([path, (await ask(path)).status]).toEqual([path, 200])
      }
      expect(calls).toMatchObject({ getRepo: 1, document: 1 })
    }
  })

  test('a handle is handed back to nginx with its DID', async () => {
    const repo = await makeRepo({ seed: ++seed })
    const { calls } = upstream.host({ ...repo, handle: 'sample.test' })
    const gateway = await scoped(startGateway(upstream.url, { resolveHandle: async () => repo.did }))
    const { headers } = await gateway.get('/repos/sample.test.car', { 'x-star-lite-hashed-on': 'did=' })
    expect(headers).toMatchObject({ 'x-accel-redirect': '@home', 'x-star-lite-did': repo.did })
    expect(calls.getRepo).toBe(0)
  })

  test('repos are spread over every replica, and errors pass through', async () => {
    const ask = newClient()
    const before = held()
    for (let round = 0; round < 45; round++) await ask(repoPath((await host()).repo.did), ZSTD)
    expect(held().map((files, index) => files > before[index])).toEqual([true, true, true])
    const { cid, did } = await makeRepo({ seed: ++seed })
    expectError(await ask(`/ipfs/${cid}`), 404, 'RepoNotFound')
    expectError(await ask(repoPath(did)), 400, 'RepoNotFound')
  })

  test("a client's rate limit holds across replicas, by its true address", async () => {
    const ask = newClient()
    const statuses = []
    for (let request = 0; request < RATE_LIMIT + 3; request++) {
      // With no DID, these go to each replica in turn.
      const response = await ask('/xrpc/com.atproto.sync.listRepos', {
        'x-forwarded-for': `10.0.0.${request}`,
      })
      statuses.push(response.status)
    }
    expect(statuses).toEqual([...Array(RATE_LIMIT).fill(501), 429, 429, 429])
    expect((await newClient()('/xrpc/com.atproto.sync.listRepos')).status).toBe(501)
  })

  test("a PDS's 429 pauses it for every replica, and a DID is looked up once for all", async () => {
    const ask = newClient()
    const pds = await scoped(startStandIn())
    const { repo, calls } = await host({ pds: pds.url })
    const refusing = pds.host(repo, {
      getRepo: (response) => sendJson(response, 429, {}, { 'retry-after': 600 }),
    })
    for (const replica of [fleet, ...fleet.replicas]) {
      expectError(await ask(repoPath(repo.did), {}, replica), 429, 'RateLimitExceeded')
    }
    expect([refusing.calls.getRepo, calls.document]).toEqual([1, 1])
  })

  describe('a response that a gateway destroys', () => {
    const records = bulkyRecords(1, 400, 25_000)
    async function stalled() {
      const repo = await makeRepo({ seed: ++seed, records })
      const stall = stalling(repo.car(), 9e6)
      upstream.host(repo, {
        getRepo: (response, { call }) => (call === 1 ? stall.handler(response) : response.destroy()),
      })
      return { stall, path: repoPath(repo.did) }
    }

    test.each(['zstd', 'identity'])('streams until then, and fails at the client (%s)', async (coding) => {
      const { stall, path } = await stalled()
      const client = await open(fleet.url + path, { 'accept-encoding': coding })
      await until(() => client.received().length > 8e6)
      stall.drop()
      expect(await client.done).toMatchObject({ status: 200, complete: false })
    })

    test('is never begun for an HTTP/1.0 client, which could not tell', async () => {
      const { stall, path } = await stalled()
      const socket = connect(fleet.port, '127.0.0.1')
      socket.write(`GET ${path} HTTP/1.0\r\n\r\n`)
      await stall.reached
      await setTimeout(1500)
      stall.drop()
      expect((await buffer(socket)).toString('latin1', 0, 12)).toBe('HTTP/1.1 502')
    })
  })

  test('36: 700 clients at once are all served', async () => {
    const gate = Promise.withResolvers()
    const { repo } = await host({ getRepo: (_response, { usual }) => gate.promise.then(usual) })
    const asks = Array.from({ length: 7 }, newClient)
    const responses = Array.from({ length: 700 }, (_, index) => asks[index % 7](repoPath(repo.did), ZSTD))
    await setTimeout(1500)
    gate.resolve()
    for (const response of await Promise.all(responses)) expectRepo(response, repo.starLite())
  })

  test('/metrics is on each replica, with no DID or host in it, and is not public', async () => {
    const ask = newClient()
    for (const path of ['/metrics', '/%6detrics', '/metrics?x', '/metrics/'])
      expectError(await ask(path), 404, 'NotFound')
    const metrics = (await ask('/metrics', {}, fleet.replicas[0])).body.toString()
    expect(metrics).toMatch(
      /^star_lite_requests_total\{route="[^"]+getRepo",format="star-lite",outcome="ok"\} \d/m,
    )
    expect(metrics).not.toMatch(/did:|127\.0\.0/)
  })

  test('without Redis it serves on, logs that once, and reconnects', async () => {
    const ask = newClient()
    const remaining = async (replica) =>
      Number((await ask('/xrpc/com.atproto.sync.listRepos', {}, replica)).headers['ratelimit-remaining'])
    await fleet.redis.stop('SIGKILL')
    for (let round = 0; round < 10; round++) {
      const { repo } = await host()
      expectRepo(await ask(repoPath(repo.did)), repo.starLite())
      await setTimeout(100)
    }
    await fleet.redis.start()
    await until(() => logged('Redis is back').every(Boolean))
    expect(logged('Redis is unreachable')).toEqual([1, 1, 1])
    for (const [index, replica] of fleet.replicas.entries())
      expect(await remaining(replica)).toBe(RATE_LIMIT - 1 - index)
  })

  test('with one replica killed, new requests succeed, and only its share is fetched again', async () => {
    const ask = newClient()
    const accounts = []
    const before = held()[0]
    while (accounts.length < 30) accounts.push(await host())
    const fetchAll = async () => {
      for (const { repo } of accounts) expectRepo(await ask(repoPath(repo.did), ZSTD), repo.starLite())
    }
    await fetchAll()
    const share = held()[0] - before
    await fleet.replicas[0].stop('SIGKILL')
    await fetchAll()
    expect(share).toBeGreaterThan(0)
    expect(accounts.filter(({ calls }) => calls.getRepo > 1)).toHaveLength(share)
  })

  test('with every replica gone, the answer is still an XRPC error', async () => {
    for (const replica of fleet.replicas) await replica.stop('SIGKILL')
    expectError(await newClient()('/xrpc/_health'), 503, 'NotEnoughResources')
  })
})
