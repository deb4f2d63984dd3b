import { setTimeout } from 'node:timers/promises'
import { Jobs } from '../concurrency/jobs.ts'
import { Queue } from '../concurrency/queue.ts'
import type { Config } from '../config/settings.ts'
import { messageOf } from '../format/errors.ts'
import { type IdentityOverrides, IdentityResolver } from '../identity/resolver.ts'
import type { Log } from '../log.ts'
import { Admission } from '../memory/admission.ts'
import { planMemory } from '../memory/plan.ts'
import { Store } from '../snapshot/store.ts'
import { LocalState, type SharedState } from '../state/local.ts'
import { HttpClient } from '../upstream/client.ts'
import { newGatewayName } from '../upstream/loops.ts'
import { Xrpc } from '../upstream/xrpc.ts'
import { Pool } from '../workers/pool.ts'
import { Accounts } from './accounts.ts'
import { Converter } from './converter.ts'
import { Downloads } from './downloads.ts'
import { Forwarder } from './forwarder.ts'
import { Metrics } from './metrics.ts'
import { Refresher, type Snapshot } from './refresh.ts'
import { Repos } from './repos.ts'
import { Snapshots } from './snapshots.ts'
import { Variants } from './variants.ts'

const FIRST_CONNECTION = 2000

export interface Gateway {
  /** Its name in CDN-Loop. */
  name: string
  config: Config
  state: SharedState
  metrics: Metrics
  identities: IdentityResolver
  snapshots: Snapshots
  repos: Repos
  forwarder: Forwarder
  pool: Pool
  queue: Queue
  /** Bytes that responses may yet hold in memory. */
  responseMemory: { free: number }
  /** Ends the jobs that are still running, and removes their temporary files. */
  close(): Promise<void>
}

export interface Overrides extends IdentityOverrides {
  /** Bytes of a repo that each worker holds before it spills to disk. */
  memoryBudget?: number
}

async function openState(redisUrl: string | undefined, log: Log): Promise<SharedState> {
  if (redisUrl === undefined) return new LocalState()
  const { RedisState } = await import('../state/redis.ts')
  const state = new RedisState(redisUrl, log)
  await state.connected()
  return state
}

export async function openGateway(config: Config, log: Log, overrides: Overrides = {}): Promise<Gateway> {
  const plan = planMemory(config)
  log.info(plan, 'the memory budget is shared out')
  const store = new Store(config.cacheDir, config.cacheSize, plan.hotCache)
  await store.open(log).catch((cause: unknown) => {
    throw new Error(`the cache folder ${config.cacheDir} cannot be used: ${messageOf(cause)}`, { cause })
  })
  const pages = overrides.memoryBudget ?? plan.pages
  const pool = new Pool(plan.workers, { spillDirectory: store.temporaryDirectory, pages }, log)
  const state = await openState(config.redisUrl, log)
  const queue = new Queue(config.maxQueue)
  const metrics = new Metrics(queue, store)
  const client = new HttpClient(config, state, (count) => metrics.bytesIn.inc(count))
  const identities = new IdentityResolver(config.plcUrl, client, state, overrides)
  const sync = new Xrpc(client, () => metrics.upstreamSeconds.startTimer({ call: 'latest' }))
  const accounts = new Accounts(state, store, identities, sync)
  const converter = new Converter(config, new Admission(plan.turns), pool, store, metrics)
  const name = (client.gatewayName = newGatewayName())
  const refreshes = new Jobs<Snapshot>(queue)
  const follower = config.follow
    ? new (await import('./follower.ts')).Follower(
        { url: String(config.relayUrl), client },
        plan.hotCache,
        store,
        accounts,
        converter,
        refreshes,
        metrics,
        log,
      )
    : undefined
  const downloads = new Downloads(sync, converter, metrics.diffs, config.mirrorUrl)
  const refresher = new Refresher(config, accounts, sync, downloads, store, follower)
  const snapshots = new Snapshots(config, store, accounts, refresher, refreshes, log, follower)
  // A download that begins before the stream does has to be asked about once more.
  const following = follower
    ?.start()
    .catch((err: unknown) => log.error({ err }, 'the firehose is not followed'))
  await Promise.race([following, setTimeout(FIRST_CONNECTION, 0, { ref: false })])
  if (config.publicUrl !== undefined && config.defaultFormat !== 'car')
    log.warn('/directory needs --default-format car')
  return {
    name,
    snapshots,
    config,
    state,
    metrics,
    identities,
    pool,
    queue,
    repos: new Repos(store, snapshots, new Variants(store, converter, queue), identities, log),
    forwarder: new Forwarder(accounts, sync, converter, queue, config.relayUrl),
    responseMemory: { free: plan.hotCache },
    async close() {
      follower?.close()
      store.close()
      await Promise.all([client.close(), pool.close()])
      await queue.drained()
      state.close()
    },
  }
}
