// `serve --all` on small accounts over 100 hosts: filling beside Tap, serving beside nginx, commits, disk and scale.
import assert from 'node:assert/strict'
import { chmodSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { zstdDecompressSync } from 'node:zlib'
import { decode } from '@ipld/dag-cbor'
import { repoPath, spawnGateway } from '../../test/support/command.js'
import { get } from '../../test/support/http.js'
import { startNginx } from '../../test/support/nginx.js'
import { buildTap, LACKS, startTap } from '../../test/support/peers.js'
import { seeded } from '../../test/support/random.js'
import {
  filesUnder,
  findProgram,
  freePort,
  memoryOf,
  run,
  temporaryFolder,
  until,
} from '../../test/support/system.js'
import { acking, atRate, LONG, restingCpuOf } from '../support/following.js'
import { median, medians, timed } from '../support/measure.js'
import { kindsOfAccount, startBenchNetwork } from '../support/network.js'
import { atprotoWalk, plainStarLite } from '../support/peers.js'
import { count, figure, ms } from '../support/report.js'
import { assertSame } from '../support/trees.js'
import { requestsPerSecond } from '../support/wrk.js'

const BUDGET = 512
const FLAGS = ['--all', '--max-memory', `${BUDGET}MiB`, '--cache-size', '2TiB', '--rate-limit', 1e12]
const RATE = { commits: 2000, requests: 200 }
const SAMPLES = 10
const CHECKED = 200

const statusOf = async ({ url }) => (await get(`${url}/status.json`)).json
const fileAt = (network, index) => `${network.didAt(index).replaceAll(':', '-')}.star-lite.zst`
const someOf = ({ accounts }, count, random = seeded(2)) =>
  Array.from({ length: count }, () => random.below(accounts))

function startMirror(stage, { plcUrl, relay }, cacheDir) {
  const options = { stdio: ['ignore', 'ignore', 'pipe'], launch: stage.build.launch }
  return stage.start(spawnGateway(plcUrl, cacheDir, [...FLAGS, '--relay-url', relay.url], options))
}

/** Runs a mirror from its start with an empty folder until it holds every account. */
async function fill(stage, network) {
  const { accounts, relay, downloads } = network
  const { path: cacheDir } = await stage.start(temporaryFolder())
  const mirror = await startMirror(stage, network, cacheDir)
  // A restart needs an event to go on from.
  relay.emit('#identity', { did: 'did:key:none' })
  for (let status; (status = await statusOf(mirror)).accounts.held < accounts; await setTimeout(250))
    assert.equal(status.accounts.failed, 0, 'the number of accounts that failed')
  const cpu = (await restingCpuOf(mirror.pid)) / accounts
  assert.deepEqual([network.downloads - downloads, network.otherCalls], [accounts, 0], 'the number of calls')
  return { mirror, cacheDir, cpu }
}

async function fillTap(stage, network) {
  const { accounts, plcUrl, relay, downloads } = network
  const records = Array.from({ length: accounts }, (_, index) => network.recordsAt(index)).reduce(
    (a, b) => a + b,
  )
  const tap = await stage.start(startTap(plcUrl, relay.url, ['--full-network']))
  const client = await acking(stage, tap.port)
  await until(() => client.count >= records && network.downloads - downloads >= accounts, LONG)
  const cpu = (await restingCpuOf(tap.pid)) / accounts
  await tap.stop()
  return cpu
}

export async function mirrorFill({ report, scale, stage }) {
  const work = `Filling a mirror with ${count(scale.mirrorTapAccounts)} small accounts, CPU for each`
  const lack = process.platform === 'linux' ? LACKS.tap : 'it needs Linux'
  if (lack) return report.unmeasured(work, lack)
  await buildTap()
  const network = await stage.start(
    startBenchNetwork(await kindsOfAccount(scale.tapAccounts), scale.mirrorTapAccounts),
  )
  network.listAtRelay()
  const ours = async () => {
    const { mirror, cpu } = await fill(stage, network)
    await mirror.stop()
    return cpu
  }
  const rounds = []
  while (rounds.length < scale.fewRounds) rounds.push([await ours(), await fillTap(stage, network)])
  const [cpu, tap] = [0, 1].map((index) => median(rounds.map((round) => round[index])))
  report.row(work, { ours: ms(cpu), peer: `Tap: ${ms(tap)}`, value: cpu / tap, most: 0.5 })
}

/** Unpacks the mirror's tar, and holds some of its files to what @atproto/repo makes of the hosts' exports. */
async function unpack(stage, network, mirror) {
  const { path } = await stage.start(temporaryFolder())
  const folder = `${path}/repos`
  chmodSync(path, 0o755)
  mkdirSync(folder)
  const { code, stderr } = await run('bash', [
    '-o',
    'pipefail',
    '-c',
    'curl -fsS "$0" | tar x -C "$1"',
    `${mirror.url}/repos.tar`,
    folder,
  ])
  assert.equal(code, 0, stderr)
  const names = readdirSync(folder)
  assert.equal(names.length, network.accounts, 'the number of files')
  for (const index of someOf(network, CHECKED)) {
    const file = zstdDecompressSync(readFileSync(`${folder}/${fileAt(network, index)}`))
    assertSame(file, [plainStarLite(await atprotoWalk(network.carAt(index)))], network.didAt(index))
  }
  return { path, folder, bytes: names.reduce((sum, name) => sum + statSync(`${folder}/${name}`).size, 0) }
}

/** wrk's flags for requests of random accounts. */
function randomRequests(path, { accounts }, pathAt) {
  writeFileSync(`${path}.txt`, Array.from({ length: accounts }, (_, index) => pathAt(index)).join('\n'))
  writeFileSync(
    `${path}.lua`,
    `local requests = {}
    init = function() for line in io.lines("${path}.txt") do requests[#requests + 1] = wrk.format("GET", line) end end
    request = function() return requests[math.random(#requests)] end`,
  )
  return ['-s', `${path}.lua`]
}

async function serving({ report, scale, stage }, network, mirror, { path, folder }) {
  const port = await freePort()
  const config = `worker_processes auto; events {}
    http { sendfile on; tcp_nopush on; server { listen 127.0.0.1:${port}; root ${folder}; } }`
  const nginx = await stage.start(startNginx(config, port))
  const ours = randomRequests(`${path}/ours`, network, (index) => repoPath(network.didAt(index)))
  const theirs = randomRequests(`${path}/nginx`, network, (index) => `/${fileAt(network, index)}`)
  const tar = () =>
    run('curl', ['-fsS', '-o', '/dev/null', `${mirror.url}/repos.tar`]).then(({ code }) =>
      assert.equal(code, 0),
    )
  const rates = await medians(scale.fewRounds, {
    ours: () => requestsPerSecond(mirror.url, scale.loadSeconds, ours),
    nginx: () => requestsPerSecond(nginx.url, scale.loadSeconds, theirs),
    tar: async () => (1000 * network.accounts) / (await timed(tar)).ms,
  })
  await nginx.stop()
  report.row(`getRepo of random accounts, of ${count(network.accounts)} that a mirror holds`, {
    ours: `${figure(rates.ours)}/s`,
    peer: `nginx: ${figure(rates.nginx)}/s`,
    value: rates.ours / rates.nginx,
    least: 0.25,
  })
  report.row('Repos in its /repos.tar', {
    ours: `${figure(rates.tar)}/s`,
    value: rates.tar,
    unit: '/s',
    least: 10_000,
  })
}

async function commits({ report, scale, stage }, network, mirror) {
  const [seconds, random] = [scale.mirrorSeconds, seeded(1)]
  // Each kind of account makes its frames' templates at its first commit, which would count as lag.
  for (const index of someOf(network, 5 * scale.tapAccounts)) network.write(index)
  await until(async () => (await statusOf(mirror)).cursor === network.events.seq, LONG)
  const [requests, lags] = [[], []]
  const ask = () =>
    requests.push(
      stage.fetch(mirror, { did: network.didAt(random.below(network.accounts)) }).then(({ ms }) => ms),
    )
  const sending = Promise.all([
    atRate(RATE.commits, RATE.commits * seconds, () => network.write(random.below(network.accounts))),
    atRate(RATE.requests, RATE.requests * seconds, ask),
  ])
  while (lags.length < SAMPLES) {
    await setTimeout((1000 * seconds) / SAMPLES)
    const sent = network.events.seq
    lags.push(Math.max(sent - (await statusOf(mirror)).cursor, 0) / RATE.commits)
  }
  await sending
  const times = (await Promise.all(requests)).sort((a, b) => a - b)
  await until(async () => (await statusOf(mirror)).cursor === network.events.seq, LONG)
  for (const index of someOf(network, CHECKED)) {
    const { commit, records } = await atprotoWalk(
      (await stage.fetch(mirror, { did: network.didAt(index) }, 'accept=car')).decoded(),
    )
    assert.deepEqual({ rev: decode(commit).rev, records: records.length }, network.versionAt(index))
  }
  const worst = Math.max(...lags)
  const work = `${count(RATE.commits)} commits and ${RATE.requests} requests a second for ${seconds} s`
  report.row(`${work}: the longest lag`, {
    ours: `${figure(worst)} s`,
    peer: `the last: ${figure(lags.at(-1))} s`,
    value: worst,
    unit: ' s',
    most: 1,
  })
  const p99 = times[Math.floor(0.99 * times.length)]
  report.row('Those requests, at p99', { ours: ms(p99), value: p99, unit: ' ms' })
}

export async function mirror(context) {
  const { report, scale, stage } = context
  if (process.platform !== 'linux' || !['nginx', 'wrk', 'curl'].every((program) => findProgram(program)))
    return report.unmeasured('A mirror that serves', 'it needs Linux, nginx, wrk and curl')
  const network = await stage.start(startBenchNetwork(await kindsOfAccount(scale.tapAccounts), scale.records))
  const { mirror: server, cacheDir } = await fill(stage, network)
  const files = await unpack(stage, network, server)
  const disk = filesUnder(cacheDir).reduce((sum, path) => sum + 512 * statSync(path).blocks, 0)
  const each = (bytes) => `${figure(bytes / network.accounts)} bytes`
  const allowed = 1.25 * files.bytes + 400 * network.accounts
  report.row(`Disk for an account of ${each(files.bytes)}`, {
    ours: each(disk),
    peer: `1.25 times that, and 400: ${each(allowed)}`,
    value: disk / allowed,
    most: 1,
  })
  await serving(context, network, server, files)
  await commits(context, network, server)
  assert.deepEqual([network.downloads, network.otherCalls], [network.accounts, 0], 'the number of calls')
  const peak = memoryOf(server.pid, 'VmHWM')
  report.row('Peak RSS in all that', { ours: `${figure(peak)} MiB`, value: peak, unit: ' MiB', most: BUDGET })
}

async function atScale({ scale, stage }, kinds, accounts) {
  const network = await startBenchNetwork(kinds, accounts)
  try {
    const filled = await fill(stage, network)
    const peak = memoryOf(filled.mirror.pid, 'VmHWM')
    await filled.mirror.stop()
    const restart = async () => {
      const answer = async () => {
        const server = await startMirror(stage, network, filled.cacheDir)
        await stage.fetch(server, { did: network.didAt(accounts - 1) })
        return server
      }
      const { ms: time, result: server } = await timed(answer)
      await server.stop()
      return time
    }
    const { start } = await medians(scale.rounds, { start: restart })
    assert.deepEqual([network.downloads, network.otherCalls], [accounts, 0], 'the number of calls')
    return { cpu: filled.cpu, peak, start }
  } finally {
    network.stop()
  }
}

export async function hugeMirror(context) {
  const { report, scale } = context
  const [few, many] = [scale.records, scale.hugeRecords]
  if (process.platform !== 'linux')
    return report.unmeasured(`A mirror of ${count(many)} accounts`, 'it needs Linux')
  const kinds = await kindsOfAccount(scale.tapAccounts)
  const [small, large] = [await atScale(context, kinds, few), await atScale(context, kinds, many)]
  const row = (work, name) =>
    report.row(work, {
      ours: ms(large[name]),
      peer: `${count(few)}: ${ms(small[name])}`,
      value: large[name] / small[name],
      most: 1.5,
    })
  report.row(`Peak RSS while a mirror takes ${count(many)} accounts`, {
    ours: `${figure(large.peak)} MiB`,
    value: large.peak,
    unit: ' MiB',
    most: BUDGET,
  })
  row('CPU for each of them', 'cpu')
  row('From a restart to the first answer', 'start')
}
