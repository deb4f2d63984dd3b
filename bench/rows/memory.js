// The server's peak resident size: on one very large repo, and on several large ones to slow readers.
import { setTimeout } from 'node:timers/promises'
import { repoPath } from '../../test/support/command.js'
import { get, open, ZSTD } from '../../test/support/http.js'
import { memoryOf } from '../../test/support/system.js'
import { median, percentile, timed } from '../support/measure.js'
import { count, figure, ms } from '../support/report.js'
import { accountsWith, accountWith, assertSame, forgetTree, sizeOf } from '../support/trees.js'
import { sliceOf } from './slices.js'

const CROWD = 8
/** Bytes a second. */
const SLOW_READER = 1e6

export function memoryRow(report, work, { pid }, most) {
  if (process.platform !== 'linux') return report.unmeasured(`Peak RSS, ${work}`, 'it needs Linux')
  const peak = memoryOf(pid, 'VmHWM')
  report.own(`Peak RSS, ${work}`, peak, ' MiB')
  report.row(`Peak RSS, ${work}`, { ours: `${figure(peak)} MiB`, value: peak, unit: ' MiB', most })
}

export async function huge({ report, scale, stage }) {
  const records = scale.hugeRecords
  const gateway = await stage.gateway(['--max-staleness', '1h'])
  const bothWays = async (size) => {
    const account = await accountWith(size)
    const toStarLite = await stage.cold(gateway, account)
    return {
      account,
      toStarLite,
      toCar: (await stage.fetch(gateway, account, 'accept=car')).check(account.car),
    }
  }
  const repeated = async (size) => {
    const runs = []
    while (runs.length < scale.fewRounds) runs.push(await bothWays(size))
    return runs
  }
  await bothWays(scale.records)
  const [tenths, wholes] = [await repeated(scale.records), await repeated(records)]
  const { account } = wholes[0]
  const name = `${count(records)} records (${figure(sizeOf(account.exported) / 1e6)} MB)`
  for (const [work, key, most] of [
    ['CAR → STAR-lite', 'toStarLite', 12],
    ['STAR-lite → CAR', 'toCar', 20],
  ]) {
    const [tenth, whole] = [tenths, wholes].map((runs) => median(runs.map((run) => run[key])))
    report.own(`${work}, served, ${name}`, whole, ' ms')
    const peer = `${count(scale.records)} records: ${ms(tenth)}`
    report.row(`${work}, served, ${name}`, { ours: ms(whole), peer, value: whole / tenth, most })
  }
  memoryRow(report, `${name} both ways`, gateway, 350)
  for (const format of ['car', 'star-l0', 'star-lite']) await sliceOf(stage, gateway, account, format)
  memoryRow(report, 'after slicing that repo too', gateway, 350)
  forgetTree(records)
}

async function readSlowly(gateway, account) {
  const { response, done } = await open(gateway.url + repoPath(account.did), ZSTD)
  response.on('data', ({ length }) => {
    response.pause()
    void setTimeout((1000 * length) / SLOW_READER).then(() => response.resume())
  })
  return done
}

export async function crowd({ report, scale, stage }) {
  const gateway = await stage.gateway()
  const accounts = await accountsWith(Array(CROWD).fill(scale.records))
  const smallOnes = await accountsWith(Array(200).fill(10))
  for (const account of smallOnes.splice(0, 20)) await stage.cold(gateway, account)
  for (const account of accounts) stage.host(account)

  let busy = true
  const probe = async (pause, request) => {
    const times = []
    do times.push(await request())
    while ((await setTimeout(pause, true)) && busy && smallOnes.length > 0)
    return times
  }
  // The probes run only while the workers have all the large repos in hand, which is the worst time.
  const reading = Promise.all(accounts.map((account) => readSlowly(gateway, account)))
  const finishing = accounts.map(({ did }) =>
    timed(() => get(gateway.url + repoPath(did), ZSTD, { method: 'HEAD' })),
  )
  void Promise.race(finishing).finally(() => (busy = false))
  const [health, small] = await Promise.all([
    probe(
      5,
      async () => (await timed(() => get(`${gateway.url}/xrpc/_health`, {}, { agent: stage.agent }))).ms,
    ),
    probe(20, () => stage.cold(gateway, smallOnes.pop())),
  ])
  const large = Math.min(...(await Promise.all(finishing)).map(({ ms }) => ms))
  for (const [index, response] of (await reading).entries()) {
    assertSame(response.decoded(), accounts[index].starLite, 'a slow reader')
  }

  memoryRow(report, `${CROWD} cold repos of ${count(scale.records)} records to slow readers`, gateway, 500)
  const p99 = percentile(health, 0.99)
  report.own('`/xrpc/_health` beside those, p99', p99, ' ms')
  report.own('A small cold repo beside those, median', median(small), ' ms')
  report.own('The first of those large repos', large, ' ms')
  report.row('Meanwhile `/xrpc/_health`, p99', { ours: ms(p99), value: p99, unit: ' ms', most: 50 })
  report.row('Meanwhile a small cold repo, median', {
    ours: ms(median(small)),
    peer: `the first large one: ${ms(large)}`,
    value: median(small) / large,
    most: 0.1,
  })
}
