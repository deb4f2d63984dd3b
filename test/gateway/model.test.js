// One account through seeded random histories. The model keeps only what the gateway has been told.
import { expect, test } from 'vitest'
import { useFastClock } from '../support/clock.js'
import { startGateway } from '../support/gateway.js'
import { seeded } from '../support/random.js'
import { tidOf } from '../support/records.js'
import { makeRepo } from '../support/repo.js'
import { documentOf, sendJson, startStandIn } from '../support/stand-in.js'
import { expectBytes, scoped, scratchFolder } from '../support/suite.js'
import { setTimeout } from 'node:timers/promises'
import { blocksOf, convert, flipped } from '../support/format.js'
import { hostVersions, startHistory } from '../support/history.js'
import { commitEvent, frameOf, metricOf, startRelay } from '../support/relay.js'
import { until } from '../support/system.js'

const POLICY = { maxStaleness: 10, staleIfError: 100 }
const OUTAGES = [
  (response) => response.destroy(),
  (response) => response.writeHead(500).end(),
  (response) => sendJson(response, 503, {}),
  (response) => sendJson(response, 503, {}, { 'retry-after': 20 }),
  (response) => sendJson(response, 408, { error: 'Timeout' }),
  (response) => sendJson(response, 429, {}, { 'retry-after': 20 }),
  (response) => sendJson(response, 400, { error: 'InvalidRequest' }),
  (response) => response.writeHead(403).end('<html>'),
  (response) => response.end('<html>'),
]
const METHODS = ['getRepo', 'getLatestCommit', 'getRepoStatus']

test.each([1, 2, 3, 4, 5, 6])(
  'history %i: no retired key, no inactive account, and in the end a fresh answer',
  async (seed) => {
    const random = seeded(seed)
    const clock = useFastClock()
    const [directory, ...hosts] = await Promise.all([0, 1, 2].map(() => scoped(startStandIn())))
    const cacheDir = await scratchFolder()
    const start = (settings) => scoped(startGateway(directory.url, { ...POLICY, ...settings }))
    let gateway = await start({ cacheDir })

    const world = { home: 0, keySeed: 1, active: true, lenient: false, faults: {} }
    const told = {}
    const versions = new Map()
    let repo
    const commit = async (micros = Date.now() * 1000) => {
      repo = await makeRepo({
        count: 1 + random.below(12),
        keySeed: world.keySeed,
        rev: tidOf(micros + versions.size),
      })
      versions.set(repo.rev, repo)
    }
    await commit()
    const { did } = repo

    const publish = () => {
      directory.host(repo, {
        document(response) {
          if (world.faults.document) return world.faults.document(response)
          told.key = repo.signingKey
          sendJson(response, 200, documentOf(repo, hosts[world.home].url))
        },
      })
      for (const [index, host] of hosts.entries()) {
        const answer =
          (method) =>
          (response, { usual }) => {
            const active = world.active && index === world.home
            if (world.faults[method]) return world.faults[method](response)
            if (method === 'getRepoStatus' && index === world.home) told.inactive = !active
            if (method === 'getRepoStatus') return sendJson(response, 200, { did, active })
            if (active || (world.lenient && index === world.home)) return usual()
            if (index === world.home) told.inactive = true
            sendJson(response, 400, { error: 'RepoDeactivated' })
          }
        host.host(repo, Object.fromEntries(METHODS.map((method) => [method, answer(method)])))
      }
    }
    const fault = (methods) => {
      const outage = random.pick(OUTAGES)
      for (const method of methods) world.faults[method] = outage
    }
    const events = [
      () => commit(),
      () => commit(),
      () => commit(random.below(1e15)),
      () => commit(Date.UTC(2100) * 1000),
      () => ((world.home = 1 - world.home), commit(random.pick([undefined, 5]))),
      () => (world.keySeed++, commit(random.pick([undefined, 5]))),
      () => Object.assign(world, { active: random.next() < 0.5, lenient: random.next() < 0.5 }),
      () => (world.active = true),
      () => fault(random.pick([METHODS, METHODS, [random.pick(METHODS)], ['document']])),
      () => (world.faults = {}),
      () => (world.faults = {}),
      () => clock.skip(random.pick([3, 11, 11, 60, 400]) * 1000),
      () => clock.skip(11_000),
      () => gateway.get(`/identity/${did}`),
      () => gateway.get(`/xrpc/com.atproto.sync.${random.pick(METHODS.slice(1))}?did=${did}`),
      async () => {
        await gateway.stop()
        gateway = await start({ cacheDir })
        told.inactive = false
      },
    ]
    const ask = async (server) => {
      const { status, json, headers, body } = await server.getRepo(did)
      const served = versions.get(headers['atproto-repo-rev'])
      if (status === 200) expect(body.equals(served.starLite())).toBe(true)
      return { status, error: json?.error, served, stale: /stale/.test(headers['cache-status']) }
    }

    let served = 0
    for (let step = 1; step <= 90; step++) {
      publish()
      await random.pick(events)()
      publish()
      const answer = await ask(gateway)
      if (answer.status === 200) {
        served++
        expect([step, answer.served.signingKey, Boolean(told.inactive)]).toEqual([step, told.key, false])
      }
      if (step % 30 !== 0) continue
      Object.assign(world, { faults: {}, lenient: false })
      clock.skip(1000 * (POLICY.maxStaleness + POLICY.staleIfError))
      const settled = await ask(gateway)
      const [remembered, fresh] = [{ ...told }, await start()]
      expect(settled).toEqual(await ask(fresh))
      expect(settled.served).toBe(world.active ? repo : undefined)
      Object.assign(told, remembered)
      await fresh.stop()
    }
    expect(served).toBeGreaterThan(20)
  },
)

test.each([1, 2, 3, 4])(
  'history %i under a faulty relay: no wrong answer, no deleted record, and none too old',
  async (seed) => {
    const random = seeded(seed)
    const clock = useFastClock()
    const [upstream, relay] = [await scoped(startStandIn()), await scoped(startRelay())]
    const FOLLOW_STALENESS = 3000
    const settings = {
      follow: true,
      relayUrl: relay.url,
      maxStaleness: 0,
      followStaleness: FOLLOW_STALENESS / 1000,
    }
    const gateway = await scoped(startGateway(upstream.url, settings))
    const history = await startHistory(random, 60)
    const { versions } = history
    const { did } = versions[0]
    const replacedAt = new Map()
    const withheld = []
    const emit = (event) => relay.emit('#commit', event)
    /** Each says whether the gateway could tell from it that the repo has changed. */
    const deliveries = [
      ...Array(5).fill((event) => (emit(event), true)),
      () => false,
      (event) => (withheld.push(event), false),
      (event) => ([event, ...withheld.splice(0), event].forEach(emit), true),
      (event) => (emit({ ...event, blocks: flipped(event.blocks, -1 - random.below(50)) }), true),
      (event) => (
        emit({ ...event, blocks: event.blocks.subarray(0, random.below(event.blocks.length)) }),
        true
      ),
      async (event, old) => (emit(commitEvent(old, await makeRepo({ keySeed: 9, rev: event.rev }))), true),
      (event) => (relay.send(frameOf('#commit', event).subarray(0, -3)), true),
      async () => (
        relay.disconnect(),
        await until(() => relay.clients.size === 0),
        await setTimeout(30),
        true
      ),
    ]
    let fromJournal = 0
    hostVersions(upstream, versions)
    for (let step = 0; step < 80; step++) {
      const [old, next] = [versions.at(-1), await history.step()]
      hostVersions(upstream, versions)
      replacedAt.set(old, Date.now())
      const connected = await metricOf(gateway, 'firehose_connected')
      const told = (await random.pick(deliveries)(commitEvent(old, next), old)) && connected
      await relay.delivered()
      clock.skip(random.pick([0, 0, 0, 900]))
      if (random.next() < 0.3) continue

      const base = random.pick(versions.slice(-5))
      const asDiff = random.next() < 0.5
      const askedAt = Date.now()
      const { body, headers } = await gateway.getRepo(did, asDiff ? `accept=car&since=${base.rev}` : '')
      const served = versions.find(({ rev }) => rev === (headers['atproto-repo-rev'] ?? base.rev))
      expectBytes(await convert(body, 'star-lite', { base: base.car() }), served.starLite())
      if (asDiff) {
        const reached = served.blocks.map(({ cid }) => String(cid))
        expect((await blocksOf(body)).filter(({ cid }) => !reached.includes(String(cid)))).toEqual([])
      }
      if (served !== next)
        expect([step, Boolean(told), askedAt - replacedAt.get(served) < FOLLOW_STALENESS]).toEqual([
          step,
          false,
          true,
        ])
      fromJournal += Number(/; hit(; detail=patched)?$/.test(headers['cache-status']))
      if (!connected) await until(() => metricOf(gateway, 'firehose_connected'))
    }
    expect(fromJournal).toBeGreaterThan(5)
  },
)
