// What the firehose costs the gateway, and what it saves the PDSes.
import { readFileSync } from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { hostVersions } from '../../test/support/history.js'
import { get } from '../../test/support/http.js'
import { seeded } from '../../test/support/random.js'
import { accountRecords, didOf, tidOf } from '../../test/support/records.js'
import { commitEvent, metricOf, startRelay } from '../../test/support/relay.js'
import { carOf, makeRepo, signRoot } from '../../test/support/repo.js'
import { until } from '../../test/support/system.js'
import { inParallel, percentile, timed } from '../support/measure.js'
import { count, figure, ms } from '../support/report.js'
import { memoryRow } from './memory.js'

const RATE = 3500
const EVENT_SIZE = 5000

/** For each account, its versions: the same few trees, each a record larger than the last, under its own commits. */
async function accountsOf(accounts, writes) {
  const records = [...accountRecords(1, 300 + writes)]
  const trees = []
  while (trees.length <= writes) trees.push(await makeRepo({ records: records.slice(0, 300 + trees.length) }))
  const versionOf = async (seed, tree, index) => {
    const signed = await signRoot(tree.root, { seed, rev: tidOf(1.75e15 + index) })
    const blocks = tree.blocks.with(0, signed.commit)
    const entries = () => tree.starLite().subarray(signed.starLiteHeader.length)
    return {
      ...signed,
      cid: signed.commit.cid,
      blocks,
      shuffledCar: () => carOf(signed.commit.cid, blocks),
      starLite: () => [signed.starLiteHeader, entries()],
    }
  }
  return inParallel(
    Array.from({ length: accounts }, (_, seed) => seed + 1e6),
    1,
    (seed) => Promise.all(trees.map((tree, index) => versionOf(seed, tree, index))),
  )
}

async function readAll(stage, gateway, accounts, version) {
  await inParallel(accounts, 8, async (versions) =>
    (await stage.fetch(gateway, versions[0])).check(versions[version].starLite()),
  )
}

const journaled = (gateway, events) =>
  until(async () => (await metricOf(gateway, 'firehose_events_total{outcome="journaled"')) === events)

/** In seconds. Linux only. */
function cpuTimeOf(pid) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ')
  return (Number(fields[11]) + Number(fields[12])) / 100
}

export async function firehose({ report, scale, stage }) {
  const work = `${count(RATE)} events a second of 5 KB, 1% for held repos`
  if (process.platform !== 'linux') return report.unmeasured(work, 'it needs Linux')
  const seconds = scale.loadSeconds * scale.rounds
  const relay = await stage.start(startRelay())
  const gateway = await stage.gateway(['--follow', '--relay-url', relay.url])
  const accounts = await stage.once('accounts', () => accountsOf(RATE / 100, seconds))
  for (const versions of accounts) hostVersions(stage.upstream, versions.slice(0, 1))
  await readAll(stage, gateway, accounts, 0)
  const random = seeded(1)
  const held = Array.from({ length: seconds }, (_, n) =>
    accounts.map((versions) => commitEvent(versions[n], versions[n + 1])),
  ).flat()
  const ops = [{ action: 'create', path: 'app.bsky.feed.like/3kaaaaaaaaaaa', cid: held[0].commit }]
  const others = Array.from({ length: 500 }, () => ({
    ...held[0],
    repo: didOf(random),
    ops,
    blocks: random.bytes(EVENT_SIZE),
  }))

  const [start, cpuBefore] = [performance.now(), cpuTimeOf(gateway.pid)]
  const health = []
  for (let sent = 0; sent < RATE * seconds; await setTimeout(5)) {
    const due = Math.min((RATE * (performance.now() - start)) / 1000, RATE * seconds)
    for (; sent < due; sent++)
      relay.emit('#commit', sent % 100 === 0 ? held[sent / 100] : others[sent % others.length])
    if (random.next() < 0.2)
      health.push((await timed(() => get(`${gateway.url}/xrpc/_health`, {}, { agent: stage.agent }))).ms)
  }
  await journaled(gateway, held.length)
  const cores = (1000 * (cpuTimeOf(gateway.pid) - cpuBefore)) / (performance.now() - start)
  await readAll(stage, gateway, accounts, seconds)
  report.own(work, cores, ' cores')
  report.own('`/xrpc/_health` under that firehose, p99', percentile(health, 0.99), ' ms')
  report.row(work, { ours: `${figure(cores)} of a core`, value: cores, unit: ' cores', most: 0.5 })
  report.row('Meanwhile `/xrpc/_health`, p99', {
    ours: ms(percentile(health, 0.99)),
    value: percentile(health, 0.99),
    unit: ' ms',
    most: 50,
  })
  memoryRow(report, 'under that firehose', gateway, 512)
}

export async function rereading({ report, scale, stage }) {
  const WRITES = 3
  const accounts = await accountsOf(scale.records / 100, WRITES)
  const relay = await stage.start(startRelay())
  const costs = []
  for (const flags of [[], ['--follow', '--relay-url', relay.url]]) {
    const gateway = await stage.gateway(['--max-staleness', 0, ...flags])
    const hosted = accounts.map((versions) => hostVersions(stage.upstream, versions.slice(0, 1)))
    const spent = async () => [
      hosted.reduce((sum, { calls }) => sum + calls.getRepo + calls.getLatestCommit, 0),
      await metricOf(gateway, 'upstream_bytes_total'),
    ]
    await readAll(stage, gateway, accounts, 0)
    const before = await spent()
    for (let version = 1; version <= WRITES; version++) {
      for (const versions of accounts) {
        hostVersions(stage.upstream, versions.slice(0, version + 1))
        relay.emit('#commit', commitEvent(versions[version - 1], versions[version]))
      }
      if (flags.length > 0) await journaled(gateway, version * accounts.length)
      await readAll(stage, gateway, accounts, version)
    }
    costs.push((await spent()).map((total, index) => total - before[index]))
  }
  for (const [index, what] of ['PDS calls', 'Bytes from PDSes'].entries()) {
    const [plain, following] = costs.map((cost) => cost[index])
    report.row(
      `${what} to re-read ${count(accounts.length)} changing repos ${WRITES} times, with \`--follow\``,
      { ours: count(following), peer: `without: ${count(plain)}`, value: following / plain },
    )
  }
}
