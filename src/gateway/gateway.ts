import { Queue } from '../concurrency/queue.ts'
import type { Config } from '../config/settings.ts'
import { messageOf } from '../format/errors.ts'
import { type IdentityOverrides, IdentityResolver } from '../identity/resolver.ts'
import { Store } from '../snapshot/store.ts'
import { LocalState, type SharedState } from '../state/local.ts'
import { HttpClient } from '../upstream/client.ts'
import { SyncApi } from '../upstream/sync.ts'
import { Pool } from '../workers/pool.ts'
import { Accounts } from './accounts.ts'
import { Relay } from './forwarder.ts'
import { Metrics } from './metrics.ts'
import type { Log, Parts } from './parts.ts'
import { Repos } from './repos.ts'

/** Tasks in the workers at a time, at the least. Several hosts' worth, so that one slow host cannot hold them all. */
const MIN_RUNNING = 128
const HOSTS_AT_ONCE = 8

export interface Gateway extends Parts {
  state: SharedState
  repos: Repos
  relay: Relay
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
  const store = new Store(config.cacheDir, config.cacheSize)
  await store
    .open((err) => log.error({ err }, 'the cache folder could not be scanned'))
    .catch((cause: unknown) => {
      throw new Error(`the cache folder ${config.cacheDir} cannot be used: ${messageOf(cause)}`, { cause })
    })
  const pool = new Pool(
    config.workers,
    Math.max(MIN_RUNNING, HOSTS_AT_ONCE * config.upstreamConcurrency),
    { spillDirectory: store.temporaryDirectory, memoryBudget: overrides.memoryBudget },
    (err) => log.error({ err }, 'a worker thread crashed'),
  )
  const state = await openState(config.redisUrl, log)
  const queue = new Queue(config.maxQueue)
  const metrics = new Metrics({ jobs: () => queue.depth, cache: () => store.usage })
  const client = new HttpClient(config, state, (count) => metrics.bytesIn.inc(count))
  const identities = new IdentityResolver(config.plcUrl, client, state, overrides)
  const sync = new SyncApi(client)
  const accounts = new Accounts(state, store, identities, sync)
  const parts: Parts = { config, log, identities, accounts, sync, store, pool, queue, metrics }
  return {
    ...parts,
    state,
    repos: new Repos(parts),
    relay: new Relay(parts),
    async close() {
      store.close()
      await Promise.all([client.close(), pool.close()])
      await queue.drained()
      state.close()
    },
  }
}
