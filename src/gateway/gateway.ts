import { once } from 'node:events'
import { systemClock, timeout } from '../runtime/clock.ts'
import { Agenda } from '../runtime/concurrency/agenda.ts'
import { Queue } from '../runtime/concurrency/queue.ts'
import type { Config } from '../runtime/config/settings.ts'
import { messageOf } from '../format/errors.ts'
import { Logs } from '../net/identity/logs.ts'
import { type IdentityOverrides, IdentityResolver } from '../net/identity/resolver.ts'
import { Sources } from '../net/identity/sources.ts'
import type { Log } from '../runtime/log.ts'
import { Admission } from '../runtime/memory/admission.ts'
import { planMemory } from '../runtime/memory/plan.ts'
import { Store } from '../store/cache/store.ts'
import { LocalState, type SharedState } from '../net/state/local.ts'
import { HttpClient } from '../net/upstream/client.ts'
import { newGatewayName } from '../net/upstream/loops.ts'
import { Patience, SERVING } from '../net/upstream/patience.ts'
import { Xrpc } from '../net/upstream/xrpc.ts'
import { Pool } from '../runtime/workers/pool.ts'
import { Accounts } from './accounts.ts'
import { Converter } from './converter.ts'
import { Downloader } from './downloader.ts'
import { Forwarder } from './forwarder.ts'
import { Journals } from './journals.ts'
import { Metrics } from './metrics.ts'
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
  accounts: Accounts
  snapshots: Snapshots
  repos: Repos
  forwarder: Forwarder
  pool: Pool
  queue: Queue
  /** A lock for each repo, which its events, refreshes and drops take in order. */
  agenda: Agenda
  admission: Admission
  /** Bytes that responses may yet hold in memory. */
  responseMemory: { free: number }
  /** Ends the jobs that are still running, and removes their temporary files. */
  close(): Promise<void>
}

export interface Overrides extends IdentityOverrides {
  /** Bytes of a repo that each worker holds before it spills to disk. */
  memoryBudget?: number
}

async function openState(redisUrl: string | undefined, entries: number, log: Log): Promise<SharedState> {
  if (redisUrl === undefined) return new LocalState(entries)
  const { RedisState } = await import('../net/state/redis.ts')
  const state = new RedisState(redisUrl, log, entries)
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
  const state = await openState(config.redisUrl, plan.stateEntries, log)
  const queue = new Queue(config.maxQueue)
  const metrics = new Metrics(queue, store)
  const client = new HttpClient(config, state, (count) => metrics.bytesIn.inc(count))
  const patience = new Patience(SERVING)
  const identities = new IdentityResolver(config.plcUrl, client, state, overrides, patience)
  const xrpc = new Xrpc(client, () => metrics.upstreamSeconds.startTimer({ call: 'latest' }))
  const agenda = new Agenda()
  const sources = new Sources(xrpc, new Logs(config.plcUrl, client, patience, overrides.fetch))
  const accounts = new Accounts(state, store, identities, sources, xrpc, agenda)
  const admission = new Admission(plan.permits)
  const converter = new Converter(config, admission, pool, store, metrics)
  const journals = new Journals(store, converter, agenda, plan.follower)
  const name = (client.gatewayName = newGatewayName())
  const consumer = config.follow
    ? new (await import('./firehose-consumer.ts')).FirehoseConsumer(
        { url: String(config.relayUrl), client },
        plan.follower,
        {
          store,
          accounts,
          journals,
          agenda,
          metrics,
          log,
        },
      )
    : undefined
  const directory =
    config.follow && config.plcStream && identities.usesDirectory
      ? new (await import('./directory-consumer.ts')).DirectoryConsumer(config.plcUrl, plan.stateEntries, {
          client,
          identities,
          accounts,
          store,
        })
      : undefined
  if (directory) metrics.watchDirectory(directory.stream)
  const downloader = new Downloader(xrpc, converter, metrics.diffs, config.mirrorUrl)
  const openedAt = systemClock.now()
  const policy = {
    ...config,
    // Worked out at each use, so that it moves with the wall clock if that is set back.
    get startedAt() {
      return systemClock.wall() - (systemClock.now() - openedAt)
    },
  }
  const parts = { policy, accounts, xrpc, patience, downloader, store, journals }
  const snapshots = new Snapshots(parts, queue, agenda, log)
  // A repo that is downloaded before the stream connects needs one more check at its PDS, so wait a moment.
  const following = consumer
    ?.start()
    .catch((err: unknown) => log.error({ err }, 'the firehose is not followed'))
  const connecting = directory?.stream.connect()
  if (!store.isScanning) await Promise.race([following, once(timeout(FIRST_CONNECTION), 'abort')])
  await connecting
  if (config.publicUrl !== undefined && config.defaultFormat !== 'car')
    log.warn('/directory needs --default-format car')
  return {
    name,
    accounts,
    snapshots,
    config,
    state,
    metrics,
    identities,
    pool,
    queue,
    agenda,
    admission,
    repos: new Repos(store, snapshots, new Variants(store, converter, queue), identities, log),
    forwarder: new Forwarder(accounts, xrpc, patience, converter, queue, config.relayUrl),
    responseMemory: { free: plan.hotCache },
    async close() {
      consumer?.close()
      await directory?.close()
      store.close()
      await Promise.all([client.close(), pool.close()])
      await queue.drained()
      state.close()
    },
  }
}
