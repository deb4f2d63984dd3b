import { existsSync } from 'node:fs'
import { systemClock } from '../runtime/clock.ts'
import { Moderation } from '../engine/moderation/moderation.ts'
import { RelayTakedowns } from '../engine/moderation/takedowns.ts'
import { Agenda } from '../runtime/concurrency/agenda.ts'
import { Queue } from '../runtime/concurrency/queue.ts'
import type { Config } from '../runtime/config/settings.ts'
import type { Identity } from '../format/account/did-document.ts'
import { messageOf } from '../format/errors.ts'
import { Logs } from '../net/identity/logs.ts'
import { type IdentityOverrides, IdentityResolver } from '../net/identity/resolver.ts'
import { Sources } from '../net/identity/sources.ts'
import type { Log } from '../runtime/log.ts'
import { Admission } from '../runtime/memory/admission.ts'
import { planMemory, ROOMY_BUDGET } from '../runtime/memory/plan.ts'
import { Store } from '../store/cache/store.ts'
import { LocalState, type SharedState } from '../net/state/local.ts'
import { HttpClient } from '../net/upstream/client.ts'
import { newGatewayName } from '../net/upstream/loops.ts'
import { Patience, SERVING } from '../net/upstream/patience.ts'
import { Xrpc } from '../net/upstream/xrpc.ts'
import { Pool } from '../runtime/workers/pool.ts'
import { Accounts } from './accounts.ts'
import { enforceOnCache, openBlockList } from './blocks.ts'
import { Converter } from './converter.ts'
import { Downloader } from './downloader.ts'
import { Forwarder } from './forwarder.ts'
import type { FollowedCache } from './following/followed-cache.ts'
import type { Following } from './following/following.ts'
import type { Mirror, OpenStore } from './mirror/mirror.ts'
import type { SnapshotSource } from './snapshot.ts'
import { Metrics } from './metrics.ts'
import { LiveNames } from './names.ts'
import { Repos } from './repos.ts'
import { Snapshots } from './snapshots.ts'
import type { RepoSource } from './source.ts'
import { Variants } from './variants.ts'

export interface Gateway extends RepoSource {
  /** Its name in CDN-Loop. */
  name: string
  state: SharedState
  identities: IdentityResolver
  accounts: Accounts
  snapshots: SnapshotSource
  /** There with `--all`. */
  mirror: Mirror | undefined
  repos: Repos
  forwarder: Forwarder
  pool: Pool
  queue: Queue
  /** A lock for each repo, which its events, refreshes and drops take in order. */
  agenda: Agenda
  admission: Admission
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

/** What is on the disk. The code for following is loaded only if it is needed. */
async function openStores(
  config: Config,
  hotCache: number,
  log: Log,
): Promise<{ store: Store; following?: Following; mirrored?: OpenStore }> {
  const store = new Store(config.cacheDir, config.cacheSize, hotCache)
  try {
    await store.open(log)
    const wasFollowed = existsSync(store.followingPath)
    if (config.follow && !config.all)
      return { store, following: await (await import('./following/open.ts')).openForCache(store, log) }
    const mirrored = config.all
      ? await (await import('./mirror/mirror.ts')).openMirrorStore(config.cacheDir, log)
      : undefined
    if (wasFollowed)
      await (await import('./following/open.ts')).clearJournals(store, log, mirrored?.following.store)
    return { store, following: mirrored?.following, mirrored }
  } catch (cause) {
    store.close()
    throw new Error(`the cache folder ${config.cacheDir} cannot be used: ${messageOf(cause)}`, { cause })
  }
}

export async function openGateway(config: Config, log: Log, overrides: Overrides = {}): Promise<Gateway> {
  const { cacheDir, relayUrl, relayTakedowns = true } = config
  const plan = planMemory(config)
  log.info(plan, 'the memory budget is shared out')
  if (config.all && plan.budget < ROOMY_BUDGET)
    log.warn('a mirror needs a --max-memory of 512MiB or more, and may go over a smaller one')
  const blocks = config.block === undefined ? undefined : openBlockList(config.block, cacheDir, log)
  const { store, following, mirrored } = await openStores(config, plan.hotCache, log)
  const pages = overrides.memoryBudget ?? plan.pages
  const pool = new Pool(plan.workers, { spillDirectory: store.temporaryDirectory, pages }, log)
  const state = await openState(config.redisUrl, plan.stateEntries, log)
  const queue = new Queue(config.maxQueue)
  const metrics = new Metrics(queue, store)
  const client = new HttpClient(config, state, (count) => metrics.bytesIn.inc(count))
  const name = (client.gatewayName = newGatewayName())
  const patience = new Patience(SERVING)
  const identities = new IdentityResolver(config.plcUrl, client, state, overrides, patience)
  const xrpc = new Xrpc(client, () => metrics.upstreamSeconds.startTimer({ call: 'latest' }))
  const agenda = new Agenda()
  const sources = new Sources(xrpc, new Logs(config.plcUrl, client, patience, overrides.fetch))
  const takedowns =
    following && relayTakedowns
      ? new RelayTakedowns(following.store.notes, xrpc, String(relayUrl), config.maxStaleness)
      : undefined
  const moderation = new Moderation(blocks, takedowns)
  const accounts = new Accounts(state, store, identities, sources, xrpc, agenda, moderation, following?.store)
  const admission = new Admission(plan.permits)
  const converter = new Converter(config, admission, pool, store, metrics)
  const variants = new Variants(store, converter, queue)
  const shared = { config, plan, client, pool, cache: store, accounts, moderation, converter, log }

  let followed: FollowedCache | undefined
  if (following && !mirrored) {
    const { FollowedCache } = await import('./following/followed-cache.ts')
    followed = new FollowedCache({ ...shared, following, identities, agenda })
  }
  const downloader = new Downloader(xrpc, converter, metrics.diffs, config.mirrorUrl)
  const openedAt = systemClock.now()
  const policy = {
    ...config,
    ...(following?.lacksHistory && { maxStaleness: 0, staleIfError: 0 }),
    // Worked out at each use, so that it moves with the wall clock if that is set back.
    get startedAt() {
      return systemClock.wall() - (systemClock.now() - openedAt)
    },
  }
  const cached = new Snapshots(
    { policy, accounts, xrpc, patience, downloader, store, followed },
    queue,
    agenda,
    log,
  )
  let mirror: Mirror | undefined
  if (mirrored) {
    const { Mirror } = await import('./mirror/mirror.ts')
    const { progress } = (mirror = new Mirror({
      ...shared,
      ...mirrored,
      overrides,
      state,
      admission,
      variants,
      fallback: cached,
    }))
    metrics.watchMirror(
      () => progress.status,
      () => mirrored.following.store.totals.inDoubt,
    )
  }
  const snapshots = mirror?.snapshots ?? cached

  const closing = new AbortController()
  if (blocks) enforceOnCache(blocks, { cacheDir, cache: store, accounts, log, signal: closing.signal })
  if (following) metrics.watchFollowing(following, () => (followed ?? mirrored?.following.run)?.directory)
  if (mirror || !store.isScanning) await following?.connected()
  if (config.publicUrl !== undefined && config.defaultFormat !== 'car')
    log.warn('/directory needs --default-format car')
  const forwarder = new Forwarder(accounts, xrpc, patience, converter, queue, relayUrl)
  // The directory may be down while a snapshot is still good.
  const identityOf = (did: string): Promise<Identity | undefined> =>
    identities.resolve(did).then(
      ({ identity }) => identity,
      () => undefined,
    )
  return {
    kind: mirror ? 'mirror' : 'gateway',
    name,
    names: new LiveNames(identities, accounts),
    accounts,
    snapshots,
    mirror,
    config,
    state,
    metrics,
    identities,
    pool,
    queue,
    agenda,
    admission,
    repos: new Repos(store, snapshots, variants, identityOf, log),
    forwarder,
    async diffSince(did, since, coding, requester) {
      const made = await snapshots.diffSince(did, since, coding, requester)
      const diff = made ?? (await forwarder.getDiff(did, since, coding, requester))
      metrics.answers.inc({ source: made ? 'journal' : 'pds' })
      return diff
    },
    responseMemory: { free: plan.hotCache },
    async close() {
      closing.abort()
      blocks?.close()
      // The engine is stopped first, so that it takes no call that is cut short for an account's failure.
      const stopping = (mirror ?? following)?.close()
      store.close()
      await Promise.all([stopping, client.close(), pool.close()])
      await queue.drained()
      state.close()
    },
  }
}
