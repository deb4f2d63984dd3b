// What an account and a commit cost, beside Bluesky's Tap. The accounts are small, as most of the network's are.
import assert from 'node:assert/strict'
import { setTimeout } from 'node:timers/promises'
import { inspectFolder } from '../../src/index.ts'
import { startKeepingRelay } from '../../test/support/firehose.js'
import { buildTap, LACKS, startTap } from '../../test/support/peers.js'
import { metricOf } from '../../test/support/relay.js'
import { cpuOf, freePort, memoryOf, temporaryFolder, until } from '../../test/support/system.js'
import { smallAuthors } from '../support/commits.js'
import { acking, atRate, LONG, restingCpuOf, start } from '../support/following.js'
import { inParallel, median } from '../support/measure.js'
import { count, figure, ms } from '../support/report.js'

const RATE = 200
const PAGE_SIZE = 1000
const REQUESTS_AT_A_TIME = 16

async function startOurs(stage, relay) {
  const [{ path }, port] = [await stage.start(temporaryFolder()), await freePort()]
  const network = ['--plc-url', stage.upstream.url, '--allow-private-upstreams', '--relay-url', relay.url]
  const run = await start(stage, [stage.build.bin, 'sync', path, '--all', '--tap', port, ...network])
  const filesCaughtUp = () =>
    run.until(async () => {
      await setTimeout(500)
      return (await metricOf({ url: `http://127.0.0.1:${port}` }, 'sync_files_behind')) === 0
    })
  return { ...run, port, path, filesCaughtUp }
}

const startTheirs = (stage, relay) => stage.start(startTap(stage.upstream.url, relay.url, ['--full-network']))

/** One program's figures, from its start with an empty folder. */
async function measure(stage, { authors, frames, records, downloads }, launch) {
  const relay = await stage.start(startKeepingRelay(PAGE_SIZE))
  relay.repos = authors.map(({ did, first }) => ({
    did,
    head: String(first.cid),
    rev: first.rev,
    active: true,
  }))
  const [begun, downloadsBefore] = [performance.now(), downloads()]
  const run = await launch(stage, relay)
  const client = await acking(stage, run.port)
  await until(() => client.count >= records && downloads() >= downloadsBefore + authors.length, LONG)
  const elapsed = client.lastAt - begun
  const afterBackfill = await restingCpuOf(run.pid)

  await atRate(RATE, frames.length, (index) => relay.send(frames[index]))
  await until(() => client.count >= records + frames.length, LONG)
  const afterDelivery = cpuOf(run.pid)
  await run.filesCaughtUp?.()
  const afterFiles = await restingCpuOf(run.pid)
  const rss = memoryOf(run.pid, 'VmHWM')
  await run.stop()

  assert.equal(client.count, records + frames.length, 'the number of records that were delivered')
  assert.equal(downloads() - downloadsBefore, authors.length, 'the number of downloads')
  if (run.path) {
    const revs = (accounts) => new Map(accounts.map(({ did, rev }) => [did, rev]))
    assert.deepEqual(revs((await inspectFolder(run.path)).accounts), revs(authors))
  }
  const [account, commit, rewritten] = [
    afterBackfill,
    afterDelivery - afterBackfill,
    afterFiles - afterBackfill,
  ].map((cpu) => cpu / authors.length)
  return { account, elapsed, commit, rewritten, rss }
}

/** The CPU of a gateway that has started, for each account that it is asked for once. */
async function coldRequest(stage, { authors }) {
  const gateway = await stage.gateway()
  const before = await restingCpuOf(gateway.pid)
  await inParallel(authors, REQUESTS_AT_A_TIME, (author) => stage.fetch(gateway, author))
  const cpu = (await restingCpuOf(gateway.pid)) - before
  await gateway.stop()
  return { request: cpu / authors.length }
}

export async function againstTap({ report, scale, stage }) {
  const lack = process.platform === 'linux' ? LACKS.tap : 'it needs Linux'
  if (lack) return report.unmeasured('Accounts and commits, beside Tap', lack)
  await buildTap()
  const authors = await smallAuthors(scale.tapAccounts, 1)
  const hosted = authors.map((author) => author.hostAt(stage.upstream))
  const network = {
    authors,
    frames: authors.map((author, index) => author.frame(author.tree.steps[0], index + 1)),
    records: authors.reduce((sum, { tree }) => sum + tree.records, 0),
    downloads: () => hosted.reduce((sum, { calls }) => sum + calls.getRepo, 0),
  }
  const rounds = []
  while (rounds.length < scale.fewRounds) {
    const ours = { ...(await measure(stage, network, startOurs)), ...(await coldRequest(stage, network)) }
    rounds.push({ ours, tap: await measure(stage, network, startTheirs) })
  }
  const row = (work, ourFigure, theirFigure, most, show = ms) => {
    const ours = median(rounds.map((round) => round.ours[ourFigure]))
    const tap = median(rounds.map((round) => round.tap[theirFigure]))
    report.row(work, { ours: show(ours), peer: `Tap: ${show(tap)}`, value: ours / tap, most })
  }
  const backfill = `Backfill of ${count(authors.length)} small accounts`
  row(`${backfill}, CPU for each`, 'account', 'account', 1)
  row(`${backfill}, elapsed`, 'elapsed', 'elapsed', 1, (time) => `${figure(time / 1000)} s`)
  row('CPU for a commit, until it is delivered', 'commit', 'commit', 1)
  row('CPU for a commit, with its file rewritten (Tap keeps no records)', 'rewritten', 'commit', 2.5)
  row('Peak RSS in that run', 'rss', 'rss', 2.5, (size) => `${figure(size)} MiB`)
  row("CPU for a cold request to the gateway, against Tap's for an account", 'request', 'account', 0.6)
}
