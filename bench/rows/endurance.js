// `sync --tap` under a steady stream of commits that is spread over many accounts, for minutes on end.
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { decode } from '@ipld/dag-cbor'
import { addDirectoryStream } from '../../test/support/directory.js'
import { seeded } from '../../test/support/random.js'
import { metricOf } from '../../test/support/relay.js'
import { freePort, memoryOf } from '../../test/support/system.js'
import { convert } from '../../test/support/format.js'
import { Author, newKey, treeWithSteps } from '../support/commits.js'
import { floodOf } from '../support/flood.js'
import { acking, atRate, prepare } from '../support/following.js'
import { atprotoWalk } from '../support/peers.js'
import { count, figure } from '../support/report.js'

const RATE = 2000
const RECORDS = 20
const SAMPLES = 10
const CHECKED_FILES = 200

async function assertFileIsRight(folder, { did, rev, commits }) {
  const file = readFileSync(`${folder}/${did.replaceAll(':', '-')}.star-lite.zst`)
  const { commit, records } = await atprotoWalk(await convert(file, 'car'))
  assert.deepEqual([decode(commit).rev, records.length], [rev, RECORDS + ((commits - 1) % 2)], did)
}

export async function endurance({ report, scale, stage }) {
  const [accounts, seconds] = [scale.records, scale.enduranceSeconds]
  const work = `${count(RATE)} commits a second to ${count(accounts)} accounts, for ${seconds} s`
  if (process.platform !== 'linux') return report.unmeasured(work, 'it needs Linux')
  const [tree, key] = [await treeWithSteps(RECORDS, 2), newKey()]
  const authors = Array.from({ length: accounts }, () => new Author(tree, key))
  const directory = await stage.start(addDirectoryStream(stage.upstream))
  const announcing = setInterval(
    () => (directory.kept.splice(0, directory.kept.length - 100), directory.announce()),
    1000,
  )
  await stage.start({ stop: () => clearInterval(announcing) })
  const { sync, relay, downloads, path } = await prepare(stage, authors)
  const port = await freePort()
  const run = await sync(['--tap', port])
  const client = await acking(stage, port)
  await run.until(() => client.count === accounts * RECORDS)

  const [nextFrame, random] = [floodOf(tree, key), seeded(1)]
  let sent = 0
  const sending = atRate(RATE, RATE * seconds, () => (sent++, relay.send(nextFrame(random.pick(authors)))))
  const samples = []
  while (samples.length < SAMPLES) {
    await setTimeout((1000 * seconds) / SAMPLES)
    const lag = (sent - (client.count - accounts * RECORDS)) / RATE
    const journal = (await metricOf({ url: `http://127.0.0.1:${port}` }, 'sync_journal_bytes')) / 2 ** 20
    samples.push({ lag, journal, rss: memoryOf(run.pid, 'VmRSS') })
  }
  await sending
  await run.until(() => client.count === accounts * RECORDS + sent)
  await run.stop('SIGTERM')
  assert.equal(downloads(), accounts, 'the number of downloads')
  for (const author of authors.slice(0, CHECKED_FILES)) await assertFileIsRight(`${path}/repos`, author)

  const [middle, end] = [samples[SAMPLES / 2 - 1], samples.at(-1)]
  const worstLag = Math.max(...samples.map(({ lag }) => lag))
  report.row(`${work}: the longest lag`, {
    ours: `${figure(worstLag)} s`,
    value: worstLag,
    unit: ' s',
    most: 1,
  })
  for (const [what, name] of [
    ['journal', 'journal'],
    ['RSS', 'rss'],
  ])
    report.row(`Its ${what} at the end`, {
      ours: `${figure(end[name])} MiB`,
      peer: `halfway: ${figure(middle[name])} MiB`,
      value: end[name] / middle[name],
      most: 1.1,
    })
}
