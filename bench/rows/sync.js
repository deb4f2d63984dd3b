// `star-lite sync` over several hosts, against a plain script.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { zstdDecompressSync } from 'node:zlib'
import { serve } from '../../test/support/http.js'
import { sendJson, startCar, startStandIn } from '../../test/support/stand-in.js'
import { memoryOf, temporaryFolder } from '../../test/support/system.js'
import { smallAuthors } from '../support/commits.js'
import { median, timed } from '../support/measure.js'
import { unsegmented } from '../support/release.js'
import { count, figure, ms } from '../support/report.js'
import { accountsWith, assertSame, sizeOf, withOneMore, withOneUpdate } from '../support/trees.js'
import { countsOf, MIX, SMALL } from './cold.js'

const CONCURRENCY = 32
const HOSTS = 4

/** Runs a program to its end, and gives its time, its peak RSS and the number of lines that it printed. */
async function measured(args) {
  const child = spawn(process.execPath, args.map(String), { stdio: ['ignore', 'pipe', 'pipe'] })
  let lines = 0
  child.stdout.on('data', (chunk) => {
    for (let at = -1; (at = chunk.indexOf(0x0a, at + 1)) >= 0;) lines++
  })
  const said = Array.fromAsync(child.stderr)
  let peak = NaN
  const timer = setInterval(() => {
    try {
      peak = memoryOf(child.pid, 'VmHWM')
    } catch {
      // It has ended, or this is not Linux.
    }
  }, 50)
  const { ms, result } = await timed(() => once(child, 'close'))
  clearInterval(timer)
  if (result[0] !== 0) throw new Error((await said).join('').slice(0, 2000))
  return { ms, peak, lines }
}

/** Hosts that count the bytes they send, and a list of their accounts. */
async function network(stage) {
  const hosts = await Promise.all(Array.from({ length: HOSTS }, () => stage.start(startStandIn())))
  const { path } = await stage.start(temporaryFolder())
  const world = { path, sent: 0, accounts: [] }
  const list = await stage.start(
    serve(({ url }, response) => {
      const at = Number(new URL(url, 'http://list').searchParams.get('cursor'))
      const repos = world.accounts.slice(at, at + 1000).map(({ did, rev }) => ({ did, rev, active: true }))
      world.sent += JSON.stringify(repos).length
      sendJson(response, 200, { repos, cursor: repos.length > 0 ? String(at + 1000) : undefined })
    }),
  )
  world.host = (account, index) => {
    const getRepo = (response, { url }) => {
      const parts = url.searchParams.has('since') ? [account.diff] : account.exported
      world.sent += sizeOf(parts)
      startCar(response)
      for (const part of parts) response.write(part)
      response.end()
    }
    hosts[index % HOSTS].host(account, { body: null, getRepo })
    stage.upstream.host({ ...account, handle: 'account.test' }, { body: null, pds: hosts[index % HOSTS].url })
    world.accounts[index] = account
  }
  world.sync = async (folder, flags = [], { bin } = stage.build) => {
    const run = await measured([
      bin,
      'sync',
      `${path}/${folder}`,
      '--list',
      list.url,
      '--concurrency',
      CONCURRENCY,
      '--plc-url',
      stage.upstream.url,
      '--allow-private-upstreams',
      ...flags,
    ])
    for (const { did, starLite } of world.accounts.filter(({ diff }, index) => diff || index % 10 === 0)) {
      assertSame(
        zstdDecompressSync(readFileSync(`${path}/${folder}/${did.replaceAll(':', '-')}.star-lite.zst`)),
        starLite,
        did,
      )
    }
    return run
  }
  return world
}

/** The plain script's accounts a second. */
async function plainRate(stage, world, accounts) {
  writeFileSync(`${world.path}/sample`, accounts.map(({ did }) => did).join('\n'))
  mkdirSync(`${world.path}/plain`)
  const script = `${import.meta.dirname}/../support/plain-sync.js`
  const { ms } = await measured([
    '--max-old-space-size=8192',
    script,
    `${world.path}/plain`,
    `${world.path}/sample`,
    stage.upstream.url,
    CONCURRENCY,
  ])
  return (1000 * accounts.length) / ms
}

async function changeOnePercent(world) {
  for (let index = 0; index < world.accounts.length; index += 99)
    world.host(await withOneUpdate(world.accounts[index]), index)
}

function ownRun(report, work, { ms, peak }) {
  report.own(work, ms, ' ms')
  if (process.platform === 'linux') report.own(`Peak RSS, ${work}`, peak, ' MiB')
}

export async function sync({ report, scale, stage }) {
  const world = await network(stage)
  // The list is one mix over and over, so the plain script, which would take an hour, can be timed on one turn of it.
  const mix = countsOf(MIX, scale.mixedRepos, 3 * scale.records)
  const accounts = await accountsWith(Array(scale.syncMixes).fill(mix).flat())
  accounts.forEach(world.host)
  const plain = stage.hasPeers && (await plainRate(stage, world, accounts.slice(0, mix.length)))
  world.sent = 0
  const run = await world.sync('mixed')
  const first = world.sent
  world.sent = 0
  await changeOnePercent(world)
  const { ms } = await world.sync('mixed')

  const work = `\`sync\`, ${count(accounts.length)} accounts of mixed sizes`
  ownRun(report, work, run)
  report.own(`${work}: its rerun, with 1% changed`, ms, ' ms')
  if (!stage.hasPeers) return
  const ours = (1000 * accounts.length) / run.ms
  report.row(work, {
    ours: `${figure(ours)}/s`,
    peer: `a plain script, on ${mix.length} of them: ${figure(plain)}/s`,
    value: ours / plain,
    least: 8,
  })
  report.row('Its rerun, with 1% changed', {
    ours: `${count(world.sent)} B in ${figure(ms / 1000)} s`,
    peer: `the first run: ${count(first)} B`,
    value: (100 * world.sent) / first,
    unit: '%',
    most: 1,
  })
}

/** It has no peer, so it runs only against a release. */
export async function syncWithChanges({ report, scale, stage }) {
  for (const [bands, repos, what] of [
    [MIX, scale.mixedRepos, 'accounts of mixed sizes'],
    [[SMALL], Math.ceil(scale.smallRepos / 2), 'small accounts'],
  ]) {
    const world = await network(stage)
    const accounts = await accountsWith(countsOf(bands, repos, scale.records))
    accounts.forEach(world.host)
    const log = `${world.path}/changes.jsonl`
    const work = `\`sync --changes\`, ${count(accounts.length)} ${what}`
    ownRun(report, work, await world.sync('logged', ['--changes', log]))
    const { size } = statSync(log)
    if (size < sizeOf(accounts.flatMap(({ starLite }) => starLite.slice(1))))
      throw new Error('changes are missing')
    await changeOnePercent(world)
    report.own(
      `${work}: its rerun, with 1% changed`,
      (await world.sync('logged', ['--changes', log])).ms,
      ' ms',
    )
    if (statSync(log).size === size) throw new Error('the rerun logged no change')
  }
}

export async function syncRerun({ report, scale, stage }) {
  const earlier = await unsegmented(scale)
  const world = await network(stage)
  const mix = countsOf(MIX, scale.mixedRepos, 3 * scale.records)
  const accounts = await accountsWith(Array(scale.fewRounds).fill(mix).flat())
  accounts.forEach(world.host)
  const syncBoth = async () => [(await world.sync('ours')).ms, (await world.sync('peer', [], earlier)).ms]
  await syncBoth()
  const runs = []
  while (runs.length < scale.fewRounds) {
    for (const [index, account] of world.accounts.entries()) world.host(await withOneMore(account), index)
    runs.push(await syncBoth())
  }
  const [ours, peer] = [0, 1].map((side) => median(runs.map((run) => run[side])))
  report.row(
    `A \`sync\` rerun of ${count(accounts.length)} accounts of mixed sizes, each with one new record`,
    {
      ours: ms(ours),
      peer: `${earlier.name}: ${ms(peer)}`,
      value: peer / ours,
      least: 4,
    },
  )
}

/** `sync DIR` with no list, so that each account costs a look-up and a call to its PDS. */
export async function syncUnchanged({ report, scale, stage }) {
  const authors = await smallAuthors(scale.tapAccounts, 1)
  for (const author of authors) author.hostAt(stage.upstream)
  const { path } = await stage.start(temporaryFolder())
  writeFileSync(`${path}/dids`, authors.map(({ did }) => did).join('\n'))
  const network = ['--plc-url', stage.upstream.url, '--allow-private-upstreams']
  const timeOf = async (flags) =>
    (await measured([stage.build.bin, 'sync', `${path}/repos`, ...network, ...flags])).ms
  const first = await timeOf(['--from', `${path}/dids`])
  for (const work of [
    `A rerun of ${count(authors.length)} small accounts with nothing changed`,
    "The next, which has no need to ask for each account's status",
  ]) {
    const again = await timeOf([])
    report.row(work, {
      ours: ms(again),
      peer: `the first run: ${ms(first)}`,
      value: again / first,
      most: 0.5,
    })
  }
}

export async function syncMemory({ report, scale, stage }) {
  const world = await network(stage)
  const few = scale.mixedRepos * scale.syncMixes
  const accounts = await accountsWith(countsOf([SMALL], 10 * few, Infinity))
  const peaks = []
  for (const size of [few, 10 * few]) {
    accounts.slice(0, size).forEach(world.host)
    const run = await world.sync('small')
    ownRun(report, `\`sync\`, ${count(size)} small accounts`, run)
    peaks.push(run.peak)
    rmSync(`${world.path}/small`, { recursive: true })
  }
  report.row(`Peak RSS of \`sync\`, ${count(10 * few)} small accounts`, {
    ours: `${figure(peaks[1])} MiB`,
    peer: `${count(few)}: ${figure(peaks[0])} MiB`,
    value: peaks[1] / peaks[0],
    most: 1.2,
  })
}

/** `cat` on a folder and on one of three times the size, against a loop of `cat` over some of the files. */
export async function catFolder({ report, scale, stage }) {
  const world = await network(stage)
  const mix = countsOf(MIX, scale.mixedRepos, scale.records)
  const accounts = await accountsWith([...mix, ...mix, ...mix])
  const cat = async (path, counts) => {
    const run = await measured([stage.build.bin, 'cat', `${world.path}/${path}`])
    if (run.lines !== counts.reduce((sum, records) => sum + records))
      throw new Error(`${path} gave ${run.lines} lines`)
    return run
  }
  const runs = []
  for (const counts of [mix, [...mix, ...mix, ...mix]]) {
    accounts.slice(0, counts.length).forEach(world.host)
    await world.sync('read')
    runs.push(await cat('read', counts))
  }
  const loop = { ms: 0, lines: 0 }
  for (const [index, records] of mix.entries()) {
    loop.ms += (await cat(`read/${accounts[index].did.replaceAll(':', '-')}.star-lite.zst`, [records])).ms
    loop.lines += records
  }
  const [few, all] = runs
  const rateOf = ({ lines, ms }) => (1000 * lines) / ms
  report.row(`\`cat DIR\`, ${accounts.length} accounts with ${count(all.lines)} records`, {
    ours: `${figure(rateOf(all))} records/s`,
    peer: `a loop over ${mix.length} of the files: ${figure(rateOf(loop))}/s`,
    value: rateOf(all) / rateOf(loop),
    least: Number((100_000 / rateOf(loop)).toPrecision(3)),
  })
  report.row('Its peak RSS', {
    ours: `${figure(all.peak)} MiB`,
    peer: `${mix.length} accounts: ${figure(few.peak)} MiB`,
    value: all.peak / few.peak,
    most: 1.2,
  })
}
