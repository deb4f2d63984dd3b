// `sync --follow`: how fast it proves commits, how soon it delivers them, and what Tap's protocol costs.
import { writeFileSync } from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { inspectFolder } from '../../src/index.ts'
import { proofOf } from '../../test/support/firehose.js'
import { accountRecords } from '../../test/support/records.js'
import { metricOf } from '../../test/support/relay.js'
import { frameOf, makeRepo } from '../../test/support/repo.js'
import { freePort, memoryOf, until } from '../../test/support/system.js'
import { Author, newKey, treeWithSteps } from '../support/commits.js'
import { acking, atRate, lineCounter, prepare, start } from '../support/following.js'
import { percentile } from '../support/measure.js'
import { count, figure, ms } from '../support/report.js'
import { accountWith } from '../support/trees.js'
import { countsOf, MIX } from './cold.js'

const RATE = 350
const OPS_WHILE_AWAY = 25

/** A run whose folder is filled, and which has checked each account. `end` shows that all came from the firehose. */
async function following(stage, authors, onLine) {
  const scene = await prepare(stage, authors)
  await (await scene.sync([])).ended()
  const before = scene.downloads()
  const run = await scene.sync(['--follow', '--changes', '-'], onLine)
  await run.until(() => scene.downloads() === before + authors.length)
  await setTimeout(1000)
  const end = async () => {
    await run.stop('SIGTERM')
    const revs = new Map(
      (await inspectFolder(`${scene.path}/repos`)).accounts.map(({ did, rev }) => [did, rev]),
    )
    if (scene.downloads() !== before + authors.length) throw new Error('a commit was not proven')
    if (!authors.every(({ did, rev }) => revs.get(did) === rev)) throw new Error('a file has not caught up')
  }
  return { ...scene, run, end }
}

function framesFor(authors, total) {
  return Array.from({ length: total }, (_, index) => {
    const author = authors[index % authors.length]
    return author.frame(author.tree.steps[author.commits - 1], index + 1)
  })
}

/** Commits a second, from the first frame that is sent to the last line. */
async function rateOf(relay, frames, run, lines) {
  const start = performance.now()
  for (const frame of frames) relay.send(frame)
  await run.until(() => lines.count === frames.length)
  return (1000 * frames.length) / (lines.lastAt - start)
}

export async function liveCommits({ report, scale, stage }) {
  const [accounts, each] = [scale.records / 100, 20]
  const tree = await treeWithSteps(1000, each)
  const authors = Array.from({ length: accounts }, () => new Author(tree))
  const frames = framesFor(authors, accounts * each)
  const [ourLines, theirLines] = [lineCounter(), lineCounter()]
  const { relay, run, end, path } = await following(stage, authors, ourLines.add)
  const ours = await rateOf(relay, frames, run, ourLines)
  await end()

  const script = `${import.meta.dirname}/../support/plain-firehose.js`
  writeFileSync(`${path}/keys`, JSON.stringify(authors.map(({ did, signingKey }) => [did, signingKey])))
  await until(() => relay.clients.size === 0)
  const peer = await start(stage, [script, relay.url, `${path}/keys`], theirLines.add)
  await peer.until(() => relay.clients.size === 1)
  const theirs = await rateOf(relay, frames.slice(0, frames.length / 4), peer, theirLines)
  const work = `Proven commits, of ${count(accounts)} held accounts`
  report.row(work, {
    ours: `${figure(ours)}/s`,
    peer: `\`@atproto/sync\`: ${figure(theirs)}/s`,
    value: ours / theirs,
    least: 5,
  })
  report.row(`${work}, each second`, { ours: `${figure(ours)}/s`, value: ours, unit: '/s', least: 1000 })
}

export async function liveLatency({ report, scale, stage }) {
  const total = RATE * scale.loadSeconds * scale.rounds
  const accounts = scale.records / 100
  const tree = await treeWithSteps(1000, total / accounts + 2)
  const huge = new Author(await treeWithSteps(scale.hugeRecords, total / 10 + 2))
  const others = Array.from({ length: accounts }, () => new Author(tree))
  const sentAt = new Map()
  const delays = { all: [], huge: [] }
  const { relay, run, end } = await following(stage, [huge, ...others], (line) => {
    const { did, rev } = JSON.parse(line)
    const delay = performance.now() - sentAt.get(did + rev)
    delays.all.push(delay)
    if (did === huge.did) delays.huge.push(delay)
  })
  let turn = 0
  const events = Array.from({ length: total }, (_, index) => {
    const author = index % 10 === 0 ? huge : others[turn++ % accounts]
    return [author.frame(author.tree.steps[author.commits - 1], index + 1), author.did + author.rev]
  })
  await atRate(RATE, total, (index) => {
    sentAt.set(events[index][1], performance.now())
    relay.send(events[index][0])
  })
  await run.until(() => delays.all.length === total)
  await end()
  for (const [work, values] of [
    [`From event to change line, at ${RATE} events a second, p99`, delays.all],
    [`The same for the tenth that go to one repo of ${count(scale.hugeRecords)} records`, delays.huge],
  ]) {
    const value = percentile(values, 0.99)
    report.row(work, { ours: ms(value), value, unit: ' ms', most: 50 })
  }
}

export async function tapBackfill({ report, scale, stage }) {
  const counts = Array(scale.fewRounds)
    .fill(countsOf(MIX, scale.mixedRepos, scale.records))
    .flat()
  const total = counts.reduce((sum, records) => sum + records)
  const authors = []
  for (const records of counts) {
    const { root, exported } = await accountWith(records)
    authors.push(new Author({ root, body: exported[1] }))
  }
  const { sync } = await prepare(stage, authors)
  const rate = async (launch) => {
    const start = performance.now()
    const [run, lines] = await launch()
    await run.until(() => lines.count >= total)
    await run.stop()
    if (lines.count !== total) throw new Error(`${lines.count} records came, and not ${total}`)
    return (1000 * total) / (lines.lastAt - start)
  }
  const [port, lines] = [await freePort(), lineCounter()]
  const ours = await rate(async () => [await sync(['--tap', port]), await acking(stage, port)])
  const plain = await rate(async () => [
    await sync(['--follow', '--changes', '-'], lines.add, 'lines'),
    lines,
  ])
  report.row(`Backfill of ${count(total)} records to a Tap client that only acks`, {
    ours: `${figure(ours)}/s`,
    peer: `to a pipe: ${figure(plain)}/s`,
    value: ours / plain,
    least: Number((30_000 / plain).toPrecision(3)),
  })
}

export async function liveMemory({ report, scale, stage }) {
  const [accounts, events] = [scale.records, scale.hugeRecords]
  const work = `Peak RSS with ${count(accounts)} accounts, and a Tap client that is away for ${count(events)} events`
  if (process.platform !== 'linux') return report.unmeasured(work, 'it needs Linux')
  const records = [...accountRecords(1, 1 + OPS_WHILE_AWAY)]
  const [first, next] = [await makeRepo({ records: records.slice(0, 1) }), await makeRepo({ records })]
  const tree = { root: first.root, body: Buffer.concat(first.blocks.slice(1).map(frameOf)) }
  const { ops, blocks } = await proofOf(first, next)
  const step = { root: next.root, ops, blocks: blocks.slice(1) }
  const key = newKey()
  const authors = Array.from({ length: accounts }, () => new Author(tree, key))
  const { sync, relay, downloads } = await prepare(stage, authors)
  const port = await freePort()
  const server = { url: `http://127.0.0.1:${port}` }
  const run = await sync(['--tap', port])
  const isAt = (name, value) =>
    run.until(async () => (await setTimeout(100), await metricOf(server, `sync_${name}`)) >= value)

  const before = await acking(stage, port)
  await run.until(async () => before.count === accounts && (await metricOf(server, 'sync_backlog')) === 0)
  before.stop()
  const writers = authors.slice(0, events / ops.length)
  for (const [index, author] of writers.entries()) {
    relay.send(author.frame(step, index + 1))
    if (index % 200 === 0) await relay.delivered()
  }
  await isAt('backlog', events)
  const after = await acking(stage, port)
  await run.until(() => after.count === events)
  if (downloads() !== accounts) throw new Error(`${downloads() - accounts} commits were not proven`)
  const value = memoryOf(run.pid, 'VmHWM')
  report.row(work, { ours: `${figure(value)} MiB`, value, unit: ' MiB', most: 512 })
}
