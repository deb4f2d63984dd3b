// Following one small app: by the firehose, by two firehoses, and by a Jetstream's hints. All three runs get the same events at once.
import { writeFileSync } from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { startJetstream } from '../../test/support/jetstream.js'
import { seeded } from '../../test/support/random.js'
import { didOf } from '../../test/support/records.js'
import { frameOf, startRelay } from '../../test/support/relay.js'
import { carOf } from '../../test/support/repo.js'
import { startCar } from '../../test/support/stand-in.js'
import { cpuOf, temporaryFolder } from '../../test/support/system.js'
import { Author, treeWithSteps } from '../support/commits.js'
import { atRate, restingCpuOf, start } from '../support/following.js'
import { count, figure, ms } from '../support/report.js'

const APP = 'app.bsky.feed.like'
const RATE = 350
/** One event in so many is the app's, and one in so many is about an identity, which no filter keeps out. */
const EVERY = { app: 1000, identity: 200 }
const BLOCKS_SIZE = 5000

/** The stand-in serves the author's first version, and as a diff the one step that it may have taken since. */
function hostAt(upstream, author, { blocks }) {
  const { did, signingKey, first, tree } = author
  const getRepo = (response, { url }) => {
    const isDiff = url.searchParams.has('since')
    const { cid } = author.last
    if (isDiff) return startCar(response).end(carOf(cid, cid === first.cid ? [] : [author.last, ...blocks]))
    startCar(response).end(Buffer.concat([carOf(first.cid, [first]), tree.body]))
  }
  upstream.host({ did, signingKey }, { body: null, getRepo })
}

export async function oneApp({ report, scale, stage }) {
  if (process.platform !== 'linux') return report.unmeasured('Following one app', 'it needs Linux')
  const total = Math.ceil(RATE * scale.appSeconds)
  const tree = await treeWithSteps(20, 1)
  const [step] = tree.steps
  const authors = Array.from({ length: scale.appUsers }, () => new Author(tree))
  for (const author of authors) hostAt(stage.upstream, author, step)
  const [{ path }, jetstream, ...relays] = await Promise.all(
    [temporaryFolder(), startJetstream(), startRelay(), startRelay()].map((each) => stage.start(each)),
  )
  writeFileSync(`${path}/dids`, authors.map(({ did }) => did).join('\n'))
  const sentAt = new Map()
  const follow = async (name, ...flags) => {
    const seen = { backfilled: new Set(), delays: [] }
    const command = [
      'sync',
      `${path}/${name}`,
      '--from',
      `${path}/dids`,
      '--collection',
      APP,
      '--changes',
      '-',
    ]
    const network = [
      '--plc-url',
      stage.upstream.url,
      '--allow-private-upstreams',
      '--relay-url',
      relays[0].url,
    ]
    const run = await start(stage, [stage.build.bin, ...command, ...network, ...flags], (line) => {
      const { did, key } = JSON.parse(line)
      if (key === step.ops[0].path) seen.delays.push(performance.now() - sentAt.get(did))
      else seen.backfilled.add(did)
    })
    await run.until(() => seen.backfilled.size === authors.length)
    return { ...run, ...seen }
  }
  const runs = [
    await follow('one', '--follow'),
    await follow('two', '--follow', '--relay-url', relays[1].url),
    await follow('hinted', '--jetstream-url', jetstream.url),
  ]

  const random = seeded(1)
  const strangers = Array.from({ length: 500 }, () => ({
    repo: didOf(random),
    rev: authors[0].rev,
    commit: authors[0].first.cid,
    ops: [{ action: 'create', path: 'app.bsky.feed.post/3kaaaaaaaaaaa', cid: authors[0].first.cid }],
    blocks: random.bytes(BLOCKS_SIZE),
  }))
  let [seq, firehoseBytes] = [0, 0]
  const frameFor = (number) => {
    const [stranger, time] = [strangers[number % strangers.length], new Date().toISOString()]
    if (number % EVERY.app === 1) {
      const author = authors[sentAt.size]
      const frame = author.frame(step, ++seq)
      sentAt.set(author.did, performance.now())
      jetstream.hint(author.did, author.rev, step.ops[0].path, { $type: APP, text: 'x'.repeat(300) })
      return frame
    }
    if (number % EVERY.identity !== 0) return frameOf('#commit', { seq: ++seq, time, ...stranger })
    const fields = { did: stranger.repo, handle: 'someone.example.com', seq: ++seq, time }
    jetstream.emit(fields.did, 'identity', fields)
    return frameOf('#identity', fields)
  }
  const send = (number) => {
    const frame = frameFor(number)
    firehoseBytes += frame.length
    for (const relay of relays) relay.send(frame)
  }
  // The first seconds go on compiling, and on tidying up after the backfill.
  await atRate(RATE, total / 6, send)
  await Promise.all(runs.map(({ pid }) => restingCpuOf(pid)))
  const before = { cpu: runs.map(({ pid }) => cpuOf(pid)), firehoseBytes, hintBytes: jetstream.bytesSent }
  await atRate(RATE, total, send)
  for (const { until, delays } of runs) await until(() => delays.length >= sentAt.size)
  await setTimeout(300)
  if (runs.some(({ delays }) => delays.length !== sentAt.size)) throw new Error('a change has come twice')

  const [one, two, hinted] = runs.map(({ pid }, index) => cpuOf(pid) - before.cpu[index])
  const bytes = [jetstream.bytesSent - before.hintBytes, firehoseBytes - before.firehoseBytes]
  const work = `${count(authors.length)} users, ${RATE} events a second for ${scale.appSeconds} s`
  report.row(`Bytes of the stream with Jetstream: ${work}`, {
    ours: count(bytes[0]),
    peer: `the firehose: ${count(bytes[1])}`,
    value: (100 * bytes[0]) / bytes[1],
    unit: '%',
    most: 2,
  })
  const peer = `the firehose: ${ms(one)}`
  report.row('CPU with Jetstream', {
    ours: ms(hinted),
    peer,
    value: (100 * hinted) / one,
    unit: '%',
    most: 10,
  })
  const [slowest, byFirehose] = [runs[2], runs[0]].map(({ delays }) => Math.max(...delays))
  report.row(`From a hint to its change, the slowest of ${sentAt.size}`, {
    ours: ms(slowest),
    peer: `the firehose: ${figure(byFirehose)} ms`,
    value: slowest,
    unit: ' ms',
    most: 1000,
  })
  report.row('CPU with a second relay', { ours: ms(two), peer, value: two / one, most: 1.3 })
}
