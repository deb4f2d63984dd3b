// Many cold repos at once, against the memory budget and against the first release.
import { setTimeout } from 'node:timers/promises'
import { buildImage, lacksContainers, startContainer } from '../../test/package/image.js'
import { repoPath } from '../../test/support/command.js'
import { open, ZSTD } from '../../test/support/http.js'
import { startCar } from '../../test/support/stand-in.js'
import { memoryOf } from '../../test/support/system.js'
import { FIRST_RELEASE, release } from '../support/release.js'
import { inParallel, median, medians, timed } from '../support/measure.js'
import { count, figure, ms } from '../support/report.js'
import { accountsWith, accountWith, forgetTree, sizeOf } from '../support/trees.js'
import { memoryRow } from './memory.js'

/** One stand-in upstream stands for many hosts. */
const MANY_HOSTS = ['--upstream-concurrency', 128]
const speed = (value) => `${figure(value)} MB/s`

/** MB/s of CAR, and the share of the run by which half of the repos were done. */
export async function crowdOf(stage, server, { loadRepos, records }, width) {
  const accounts = await accountsWith(Array(loadRepos).fill(0.3 * records))
  for (const account of accounts) stage.host(account)
  const start = performance.now()
  const { ms, result } = await timed(() =>
    inParallel(accounts, width, async (account) => ({
      ...(await stage.fetch(server, account)),
      at: performance.now() - start,
    })),
  )
  result.forEach(({ check }, index) => check(accounts[index].starLite))
  return {
    rate: (loadRepos * sizeOf(accounts[0].exported)) / ms / 1000,
    half: median(result.map(({ at }) => at)) / ms,
  }
}

export async function load({ report, scale, stage }) {
  const work = (width) =>
    `${scale.loadRepos} cold repos of ${count(0.3 * scale.records)} records, ${width} at once`
  const ours = await stage.gateway(MANY_HOSTS)
  const launch = scale.comparesReleases && stage.hasPeers && (await release(FIRST_RELEASE)).launch
  const released = launch && (await stage.gateway(MANY_HOSTS, undefined, { launch }))
  for (const server of [ours, released].filter(Boolean))
    await crowdOf(stage, server, { ...scale, loadRepos: 8 }, 4)
  const halves = []
  const rates = await medians(scale.fewRounds, {
    ...(released && { released: async () => (await crowdOf(stage, released, scale, 4)).rate }),
    few: async () => (await crowdOf(stage, ours, scale, 4)).rate,
    async all() {
      const { rate, half } = await crowdOf(stage, ours, scale, scale.loadRepos)
      halves.push(half)
      return rate
    },
  })
  report.own(work(4), rates.few, ' MB/s')
  report.own(work('all'), rates.all, ' MB/s')
  if (released)
    report.row(work(4), {
      ours: speed(rates.few),
      peer: `commit ${FIRST_RELEASE}: ${speed(rates.released)}`,
      value: rates.few / rates.released,
      least: 1.15,
    })
  else if (stage.hasPeers)
    report.unmeasured(work(4), `it needs a full run, and commit ${FIRST_RELEASE} from git`)
  report.row(work('all'), {
    ours: speed(rates.all),
    peer: `4 at once: ${speed(rates.few)}`,
    value: rates.all / rates.few,
    least: 0.9,
  })
  report.row('Half of them are done by', {
    ours: `${figure(100 * median(halves))}% of the run`,
    value: 100 * median(halves),
    unit: '%',
    most: 70,
  })
  memoryRow(report, 'all of those runs', ours, 512)
}

export async function stalled({ report, scale, stage }) {
  // The stalled downloads would hold up its end.
  const gateway = await stage.gateway([...MANY_HOSTS, '--shutdown-timeout', '100ms'])
  const size = 0.3 * scale.records
  const healthy = async () =>
    (await medians(2 * scale.rounds + 1, { ms: async () => stage.cold(gateway, await accountWith(size)) })).ms
  await healthy()
  const alone = await healthy()
  for (const account of await accountsWith(Array(scale.loadRepos).fill(size))) {
    stage.host(account).on.getRepo = (response) =>
      startCar(response).write(Buffer.concat(account.car).subarray(0, sizeOf(account.car) / 2))
    open(gateway.url + repoPath(account.did), ZSTD).catch(() => {})
  }
  await setTimeout(scale.loadSeconds * 1000)
  const beside = await healthy()
  const work = `A cold repo beside ${scale.loadRepos} stalled downloads`
  report.own(work, beside, ' ms')
  report.row(work, {
    ours: ms(beside),
    peer: `alone: ${ms(alone)}`,
    value: beside / alone,
    most: 1.5,
  })
  memoryRow(report, 'with those stalled', gateway, 512)
}

async function crowdThenHuge(stage, server, scale) {
  await crowdOf(stage, server, scale, scale.loadRepos)
  const account = await accountWith(scale.hugeRecords)
  await stage.cold(server, account)
  ;(await stage.fetch(server, account, 'accept=car')).check(account.car)
}

export async function least({ report, scale, stage }) {
  const work = `${scale.loadRepos} at once, then ${count(scale.hugeRecords)} records both ways`
  const gateway = await stage.gateway([...MANY_HOSTS, '--max-memory', '256MiB', '--max-staleness', '1h'])
  await crowdThenHuge(stage, gateway, scale)
  memoryRow(report, `\`--max-memory 256MiB\`: ${work}`, gateway, 256)

  const inImage = `Peak RSS, the image in 256 MiB with no flag: ${work}`
  if (!stage.hasPeers) return report.unmeasured(inImage, "the release's image is not built")
  if (lacksContainers) return report.unmeasured(inImage, lacksContainers)
  await buildImage()
  const limits = ['--memory', '256m', '--memory-swap', '256m', '-e', 'STAR_LITE_MAX_STALENESS=1h']
  const container = await stage.start(startContainer(stage.upstream.url, limits))
  await crowdThenHuge(stage, container, scale)
  const peak = memoryOf((await container.inspect()).Pid, 'VmHWM')
  report.row(inImage, { ours: `${figure(peak)} MiB`, value: peak, unit: ' MiB', most: 256 })
  forgetTree(scale.hugeRecords)
}
