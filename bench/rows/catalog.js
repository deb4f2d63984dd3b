// A cache of very many repos: the time to the first answer, the memory under load, and eviction.
import assert from 'node:assert/strict'
import { existsSync, readdirSync, rmSync } from 'node:fs'
import { writeFillers, writeSnapshot } from '../../test/support/cache-files.js'
import { spawnGateway } from '../../test/support/command.js'
import { metricOf, startRelay } from '../../test/support/relay.js'
import { temporaryFolder, until } from '../../test/support/system.js'
import { inParallel, medians, timed } from '../support/measure.js'
import { count, figure, ms } from '../support/report.js'
import { accountsWith, accountWith } from '../support/trees.js'
import { crowdOf } from './load.js'
import { memoryRow } from './memory.js'

/** What each small file counts for towards `--cache-size`. */
const BLOCK_SIZE = 4096
/** The share of the filled cache that fits, so that the rest has to be evicted. */
const KEPT = 0.9
const CLIENTS = 16

function filesIn(cacheDir) {
  const shards = readdirSync(`${cacheDir}/v1`).filter((name) => name.length === 2)
  return shards.reduce((total, shard) => total + readdirSync(`${cacheDir}/v1/${shard}`).length, 0)
}

/** Fills a folder as an earlier release would have left it, with no catalog. The `held` accounts are the newest. */
async function filledCache(stage, repos) {
  const { path: cacheDir } = await stage.start(temporaryFolder())
  const held = await accountsWith(Array(Math.min(Math.ceil(repos / 20), 4000)).fill(10))
  const fillers = writeFillers(cacheDir, repos - held.length)
  for (const account of held)
    writeSnapshot(cacheDir, account, Buffer.concat(account.starLite), stage.upstream.url)
  return { cacheDir, held, fillers }
}

export async function catalog({ report, scale, stage }) {
  const repos = scale.cachedRepos
  const name = `${count(repos)} cached repos`
  const { cacheDir, held, fillers } = await filledCache(stage, repos)
  const relay = await stage.start(startRelay())
  const start = (folder, files = 2 * repos) => {
    const flags = ['--max-memory', '256MiB', '--cache-size', files * BLOCK_SIZE, '--max-staleness', '1d']
    const more = ['--follow', '--relay-url', relay.url, '--rate-limit', 1e9, '--upstream-concurrency', 128]
    return stage.start(
      spawnGateway(stage.upstream.url, folder, [...flags, ...more], { stdio: ['ignore', 'ignore', 'pipe'] }),
    )
  }

  async function firstAnswer(folder) {
    const account = await accountWith(10)
    const { ms, result: gateway } = await timed(async () => {
      const gateway = await start(folder)
      await stage.cold(gateway, account)
      return gateway
    })
    await gateway.stop('SIGKILL')
    return ms
  }

  async function compareStarts(state, prepare) {
    const { full, empty } = await medians(scale.rounds, {
      empty: async () => firstAnswer((await stage.start(temporaryFolder())).path),
      full: () => (prepare?.(), firstAnswer(cacheDir)),
    })
    const work = `From launch to the first answer, ${name}, ${state}`
    report.row(work, { ours: ms(full), peer: `an empty cache: ${ms(empty)}`, value: full / empty, most: 1.5 })
  }

  const deleteCatalog = () => rmSync(`${cacheDir}/v1/catalog.sqlite`, { force: true })
  await compareStarts('with no catalog yet', deleteCatalog)
  deleteCatalog()

  const kept = Math.floor(KEPT * repos)
  const gateway = await start(cacheDir, kept)
  const metric = (name) => metricOf(gateway, name)
  // The upstream does not know these accounts, so each answer has come from the cache.
  const hit = async (account) => (await stage.fetch(gateway, account)).check(account.starLite)
  // The firehose is followed once the catalog is whole.
  const built = await timed(async () => {
    for (let at = 0; !(await metric('firehose_connected')); at = (at + 100) % held.length)
      await inParallel(held.slice(at, at + 100), CLIENTS, hit)
  })
  report.row(`Building the catalog of ${name}, while ${CLIENTS} clients read`, {
    ours: `${figure(built.ms / 1000)} s`,
    value: built.ms / 1000,
    unit: ' s',
  })
  await Promise.all([crowdOf(stage, gateway, scale, scale.loadRepos), inParallel(held, CLIENTS, hit)])
  await until(async () => (await metric('cache_bytes')) <= kept * BLOCK_SIZE, 600_000)
  memoryRow(
    report,
    `\`--max-memory 256MiB\`, ${name}: that, then ${scale.loadRepos} cold repos at once`,
    gateway,
    256,
  )

  await inParallel(held, CLIENTS, hit)
  const left = filesIn(cacheDir)
  assert(left <= kept && left === (await metric('cache_files')), `${left} files are left, and ${kept} fit`)
  assert(!existsSync(fillers.first) && existsSync(fillers.last), 'eviction did not take the oldest')
  await gateway.stop('SIGKILL')
  await compareStarts(`${count(left)} of them left by eviction, after SIGKILL`)
}
