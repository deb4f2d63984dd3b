// Requests, events, evictions and faults at the same time, under the least memory budget.
// SEEDS=1-1000 chooses other seeds, and SEEDS=7 repeats one. A seed fixes what is done and the delays, not the system's timing.
import { existsSync, readdirSync, readlinkSync, rmSync } from 'node:fs'
import { setImmediate, setTimeout } from 'node:timers/promises'
import { afterAll, afterEach, beforeEach, expect, test } from 'vitest'
import { useFastClock } from '../support/clock.js'
import { blocksOf, flipped } from '../support/format.js'
import { startGateway } from '../support/gateway.js'
import { diffOf } from '../support/history.js'
import { open, ZSTD } from '../support/http.js'
import { seeded } from '../support/random.js'
import { bulkyRecords, tidOf } from '../support/records.js'
import { commitEvent, metricOf, startRelay } from '../support/relay.js'
import { makeRepo, sha256 } from '../support/repo.js'
import { sendJson, startCar, startStandIn } from '../support/stand-in.js'
import { expectBytes, expectRepo } from '../support/suite.js'
import { temporaryFolder, until } from '../support/system.js'

const [firstSeed, lastSeed = firstSeed] = (process.env.SEEDS ?? '1-20').split('-').map(Number)
const SEEDS = Array.from({ length: lastSeed - firstSeed + 1 }, (_, index) => firstSeed + index)
const IN_TIME = 20_000
const FAILURE_MEMORY = 5100
/** Less than the two large repos take in all their forms. */
const CACHE_SIZE = 2 << 20
/** Enough for a job on it to need the budget's one turn for large inputs. */
const LARGE = bulkyRecords(1, 4, 100_000)
const UPSTREAM_ERRORS = ['UpstreamFailure', 'InvalidRepo']

async function historyOf(seed, records) {
  const versions = []
  for (let count = 0; count < 5; count++) {
    const rev = tidOf(1.75e15 + count)
    const repo = await makeRepo({ seed, rev, records: [...records, [`a.z.y/${count}`, { count }]] })
    const [car, starLite] = [repo.car(), repo.starLite()]
    const diffs = new Map([...versions, repo].map((old) => [old.rev, diffOf(old, repo)]))
    const event = versions.length > 0 && commitEvent(versions.at(-1), repo)
    versions.push({ ...repo, car: () => car, starLite: () => starLite, diffs, event })
  }
  return versions
}

const histories = (seeds, records) => Promise.all(seeds.map((seed) => historyOf(seed, records)))
const CAST = {
  large: await histories([1, 2], LARGE),
  small: await histories([3], []),
  slow: await histories([4, 5], []),
  crowd: await histories([6, 7, 8, 9], []),
}

/** The servers and the repos are shared by the seeds, which keeps a seed cheap. Each seed starts with an empty cache. */
let stage

async function startStage() {
  const [upstream, relay, folder] = [await startStandIn(), await startRelay(), temporaryFolder()]
  const gateway = await startGateway(upstream.url, {
    follow: true,
    relayUrl: relay.url,
    maxStaleness: 0,
    maxMemory: '256MiB',
    cacheDir: folder.path,
    cacheSize: CACHE_SIZE,
    rateLimit: 0,
    upstreamConcurrency: 4,
  })
  const stop = async () => {
    for (const server of [upstream, relay]) server.stop()
    // A gateway that has hung cannot be stopped.
    await Promise.race([gateway.stop(), setTimeout(5000, 0, { ref: false })])
    folder.stop()
  }
  return {
    upstream,
    relay,
    gateway,
    cacheDir: folder.path,
    allowance: gateway.parts.responseMemory.free,
    skipped: 0,
    stop,
  }
}

beforeEach(async () => void (stage ??= await startStage()))
afterEach(async ({ task }) => {
  if (task.result.state !== 'fail') return
  await stage.stop()
  stage = undefined
})
afterAll(() => stage?.stop())

/** An account whose PDS answers after a seeded delay, and does what `faults` holds to its next calls. */
function startAccount(random, versions) {
  const { upstream, relay } = stage
  const { did } = versions[0]
  const account = { did, versions, faults: [], allowed: [], active: true, published: 0, announced: 0 }
  const delays = seeded(random.below(2 ** 31))
  const answer = (longest, respond) => async (response, call) => {
    const [fault, repo] = [account.faults.shift(), versions[account.published]]
    const delay = delays.pick([0, 0, longest])
    if (delay > 0) await setTimeout(delay)
    if (fault) fault(response, repo)
    else respond(response, repo, call)
  }
  const ifActive = (respond) => (response, repo, call) =>
    account.active ? respond(response, repo, call) : sendJson(response, 400, { error: 'RepoDeactivated' })
  const getRepo = async (response, repo, { url }) => {
    const body = repo.diffs.get(url.searchParams.get('since')) ?? repo.car()
    startCar(response).write(body.subarray(0, 300))
    await account.stalled
    response.end(body.subarray(300))
  }
  const getLatestCommit = (response, { cid, rev }) => sendJson(response, 200, { cid: String(cid), rev })
  upstream.host(versions[0], {
    body: null,
    getRepo: answer(25, ifActive(getRepo)),
    getLatestCommit: answer(2, ifActive(getLatestCommit)),
    getRepoStatus: answer(2, (response) => sendJson(response, 200, { did, active: account.active })),
  })
  const eventFor = (index) => versions[index].event
  return Object.assign(account, {
    write: () => (account.published = Math.min(account.published + 1, versions.length - 1)),
    announce() {
      while (account.announced < account.published) relay.emit('#commit', eventFor(++account.announced))
    },
    /** An event that takes a whole check to refuse. */
    garble() {
      const event = eventFor(Math.min(account.announced + 1, versions.length - 1))
      relay.emit('#commit', { ...event, blocks: flipped(event.blocks, -1) })
    },
  })
}

async function inTime(what, promise) {
  const done = new AbortController()
  const late = setTimeout(IN_TIME, 0, done).then(() => expect.fail(`${what} has hung`))
  return Promise.race([promise, late]).finally(() => done.abort())
}

/** Makes a request of a seeded kind. It has to end with the bytes of a real version, or an error that a fault explains. */
async function ask(random, account) {
  const { did, versions } = account
  const base = versions[random.below(account.published + 1)]
  const [path, check] = random.pick([
    [`getRepo?did=${did}`, (body, repo) => expectBytes(body, repo.starLite())],
    [`getRepo?did=${did}`, (body, repo) => expectBytes(body, repo.starLite())],
    [`getRepo?did=${did}&accept=car`, (body, repo) => expectBytes(body, repo.car())],
    [`getRepo?did=${did}&accept=car&since=${base.rev}`, (body, repo) => expectDiff(body, base, repo)],
  ])
  const hangsUp = random.next() < 0.05
  const exchange = open(`${stage.gateway.url}/xrpc/com.atproto.sync.${path}`, ZSTD).then((opened) => {
    if (hangsUp) opened.response.destroy()
    return opened.done
  })
  const { status, complete, headers, json, decoded } = await inTime(path, exchange)
  if (hangsUp) return
  expect(complete, path).toBe(true)
  if (status !== 200) return expect(account.allowed, `${path}: ${json.message}`).toContain(json.error)
  const rev = headers['atproto-repo-rev'] ?? base.rev
  await check(
    decoded(),
    versions.find((repo) => repo.rev === rev),
  )
}

/** With the base's, its blocks have to make up the version, and it may have no others. */
async function expectDiff(body, base, repo) {
  const cidsOf = (blocks) => blocks.map(({ cid }) => String(cid))
  const [sent, wanted] = [await blocksOf(body), cidsOf(repo.blocks)]
  expect([...cidsOf(base.blocks), ...cidsOf(sent)]).toEqual(expect.arrayContaining(wanted))
  for (const { cid, bytes } of sent) expectBytes(bytes, repo.blocks[wanted.indexOf(String(cid))].bytes)
}

const FAULTS = [
  (response) => response.destroy(),
  (response) => response.writeHead(500).end(),
  (response) => response.end('<html>'),
  (response, repo) => startCar(response).end(repo.car().subarray(0, -10)),
  (response, repo) => startCar(response).end(flipped(repo.car(), -1)),
]

/** What can happen to one account, with the stream kept busy by the others. */
function happenings(random, crowd) {
  const { relay, gateway } = stage
  const commit = (account) => (account.write(), account.announce())
  return [
    (account) => ask(random, account),
    (account) => Promise.all([ask(random, account), ask(random, account)]),
    (account) => (commit(account), ask(random, account)),
    (account) => (account.write(), account.garble(), ask(random, account)),
    async (account) => {
      // A commit comes just after a request, while the stream is so busy that events wait for their checks.
      for (let round = 0; round < 4; round++) crowd.forEach((other) => other.garble())
      account.write()
      for (let round = 0; round < 2; round++) account.garble()
      const asked = ask(random, account)
      for (let turns = 2 + random.below(6); turns > 0; turns--) await setImmediate()
      account.announce()
      await asked
    },
    ({ did }) => relay.emit(random.pick(['#sync', '#identity']), { did }),
    (account) => {
      account.allowed.push('NotEnoughResources')
      const files = gateway.files().filter((path) => path.includes(sha256(account.did).slice(0, 32)))
      for (const path of files) if (random.next() < 0.7) rmSync(path, { force: true })
    },
    (account) => {
      account.allowed.push(...UPSTREAM_ERRORS)
      account.faults.push(random.pick(FAULTS))
      relay.emit('#sync', { did: account.did })
      return ask(random, account)
    },
    async (account) => {
      account.allowed.push('RepoDeactivated', 'NotEnoughResources')
      account.active = random.next() < 0.5
      relay.emit('#account', { did: account.did, active: false })
      await ask(random, account)
      account.active = true
    },
  ]
}

/** Descriptors of this process, and so of its workers, for files in the cache. */
function openFiles() {
  if (!existsSync('/proc/self/fd')) return []
  return readdirSync('/proc/self/fd').flatMap((fd) => {
    try {
      return [readlinkSync(`/proc/self/fd/${fd}`)].filter((path) => path.startsWith(stage.cacheDir))
    } catch {
      return []
    }
  })
}

const timers = () => process.getActiveResourcesInfo().filter((kind) => kind === 'Timeout').length

async function expectNothingHeld(timersBefore) {
  const { gateway, allowance } = stage
  const { admission, agenda, queue, responseMemory } = gateway.parts
  const held = async () => ({
    timers: Math.max(timers() - timersBefore, 0),
    turns: admission.jobs,
    repos: agenda.size,
    jobs: queue.depth,
    responseBytes: allowance - responseMemory.free,
    // The databases are open for as long as the gateway runs.
    openFiles: openFiles().filter((path) => !path.includes('.sqlite')).length,
    temporaryFiles: readdirSync(`${stage.cacheDir}/v1/tmp`).length,
    // Only a repo that is pinned can keep the cache over its size.
    pinnedBytes: Math.max((await metricOf(gateway, 'cache_bytes')) - CACHE_SIZE, 0),
  })
  let left
  await until(
    async () => (left = Object.entries(await held()).filter(([, count]) => count > 0)).length === 0,
  ).catch(() => undefined)
  expect(left).toEqual([])
}

/** The gateway repeats a failure for a few seconds. The event keeps the stream from looking silent for that time. */
async function outliveFailures(clock) {
  clock.skip(FAILURE_MEMORY)
  stage.skipped += FAILURE_MEMORY
  stage.relay.emit('#unknown', {})
  await stage.relay.delivered()
}

async function dropAll(accounts) {
  const { gateway, relay } = stage
  await until(() => metricOf(gateway, 'firehose_connected'))
  for (const { did } of accounts) relay.emit('#account', { did, active: false })
  await relay.delivered()
  await until(() => gateway.files().length === 0)
}

test.each(SEEDS)('seed %i: every request ends rightly and in time, and nothing stays held', async (seed) => {
  const { gateway, relay } = stage
  const random = seeded(seed * 7919)
  const start = (role) => CAST[role].map((versions) => startAccount(random, versions))
  const [large, small, slow, crowd] = ['large', 'small', 'slow', 'crowd'].map(start)
  const active = [...large, ...small]
  const clock = useFastClock()
  clock.skip(stage.skipped)
  await dropAll([...active, ...slow, ...crowd])
  const timersBefore = timers()
  await Promise.all([...large, ...crowd].map(({ did }) => inTime(did, gateway.getRepo(did, '', ZSTD))))

  // The slow downloads take the turns for inputs that are still arriving, for a part of the run or all of it.
  const stalled = Promise.withResolvers()
  for (const account of slow) account.stalled = stalled.promise
  const slowRequests = slow.map((account) => ask(random, account))
  const lives = active.map(async (account) => {
    const own = seeded(random.below(2 ** 31))
    const kinds = happenings(own, crowd)
    const running = []
    for (let count = 0; count < 4; count++) {
      await setTimeout(own.below(8))
      running.push(Promise.resolve(own.pick(kinds)(account)))
      // Most overlap with the next.
      await (own.next() < 0.4 ? running.at(-1) : void running.at(-1).catch(() => undefined))
    }
    await Promise.all(running)
  })
  const lived = Promise.all(lives)
  const release = random.next() < 0.7 ? lived : setTimeout(random.below(40))
  await Promise.all([lived, release.finally(stalled.resolve), ...slowRequests])

  // Once all is well and the stream has told all, the newest version is served.
  await until(() => gateway.parts.queue.depth === 0)
  await outliveFailures(clock)
  for (const account of active) {
    account.faults.length = 0
    account.announce()
  }
  await relay.delivered()
  for (const { did, versions, published } of active)
    expectRepo(await inTime(did, gateway.getRepo(did, '', ZSTD)), versions[published].starLite())
  await expectNothingHeld(timersBefore)
})
