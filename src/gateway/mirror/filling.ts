// One run of the engine for a mirror: the crawl, the streams, the visits and the upkeep.
import { setImmediate } from 'node:timers/promises'
import type { Fetcher } from '../../engine/client/fetcher.ts'
import { Crawl } from '../../engine/crawl/crawl.ts'
import { DirectoryReader } from '../../engine/directory.ts'
import { Engine } from '../../engine/engine.ts'
import type { EventsParts } from '../../engine/feeds/events.ts'
import type { FinderParts, Reporter } from '../../engine/find.ts'
import { Relays } from '../../engine/feeds/relays.ts'
import { Follower } from '../../engine/follow.ts'
import { rethrowIfFatal } from '../../engine/keeper.ts'
import type { Report } from '../../engine/machine/messages.ts'
import type { Moderation } from '../../engine/moderation/moderation.ts'
import { HttpNetwork } from '../../engine/network.ts'
import { Shard } from '../../engine/shard.ts'
import { Sweeps } from '../../engine/sweeps.ts'
import { isInactiveStatus } from '../../format/account/status.ts'
import { unlessAborted } from '../../format/bytes/input.ts'
import { messageOf } from '../../format/errors.ts'
import { Workspace } from '../../format/spill/workspace.ts'
import { statusOf } from '../../net/upstream/xrpc.ts'
import { spooledQueues } from '../../runtime/concurrency/job-queue.ts'
import type { Tasks } from '../../runtime/concurrency/tasks.ts'
import { GatewayError, isAccountError } from '../../runtime/errors.ts'
import { spillingScratch } from '../../runtime/files/spill.ts'
import type { Log } from '../../runtime/log.ts'
import type { MemoryPlan } from '../../runtime/memory/plan.ts'
import { spacedOut } from '../../runtime/warnings.ts'
import type { Store } from '../../store/cache/store.ts'
import type { EngineRun, Following } from '../following/following.ts'
import { Upkeep } from '../following/upkeep.ts'
import { MirrorKeeper } from './keeper.ts'
import type { MirrorRepos } from './repos.ts'
import type { Room } from './room.ts'
import { SourceMirror } from './source.ts'

/** Memory for the queues of the hosts, which then go to disk. */
const QUEUE_MEMORY = 1 << 20

export interface MirrorRun extends EngineRun {
  crawl: Crawl
  directory: DirectoryReader | undefined
}

export interface FillingParts {
  following: Following<MirrorRun>
  plan: MemoryPlan
  fetcher: Fetcher
  repos: MirrorRepos
  room: Room
  cache: Store
  moderation: Moderation
  log: Log
}

/** The sync spec has a mirror treat what is inactive upstream as inactive, so it does not wait for the PDS to agree. */
function screenFor({ following, room, fetcher }: FillingParts): EventsParts['screen'] {
  const { store } = following
  return (type, did, body) => {
    if (type === '#identity') void fetcher.identities.forget(did)
    if (type === '#account' && store.get(did)?.copy) {
      const status = body.text('status') ?? ''
      const word = isInactiveStatus(status) ? status : 'deactivated'
      store.update(did, { withheldAs: body.get('active') === false ? word : undefined })
      store.saveSoon()
    }
    return !store.get(did) && !room.has('', undefined) ? 'skip' : undefined
  }
}

function reporterFor({ following, log }: FillingParts, tasks: Tasks): Reporter {
  const { store } = following
  const warnOfFailure = spacedOut(tasks.clock, (reason) =>
    log.warn({ reason }, 'an account could not be fetched, and is tried again'),
  )
  const add = ({ did = '', error }: Report): void => {
    if (!error) return
    warnOfFailure(`${did}: ${messageOf(error)}`)
    const { cause } = error
    const isPdsWord = cause instanceof GatewayError && isAccountError(cause) && cause.witness === 'pds'
    const entry = store.get(did)
    if (!isPdsWord || !entry?.copy || entry.withheldAs !== undefined) return
    // Its PDS says that it has gone, which could not be confirmed. The copy is kept, and is not served until that is settled.
    store.update(did, { withheldAs: statusOf(cause) })
    void tasks.start(
      setImmediate().then(() => following.run?.engine.hint(did, { about: 'status', isActive: false })),
    )
  }
  return { add, warn: (message) => log.warn(message), warnOf: () => undefined }
}

/** The hosts' lists come first, since a snapshot that has its list's rev costs no call. */
async function takeInCache(
  { cache, room }: FillingParts,
  { engine, crawl, tasks }: MirrorRun,
): Promise<void> {
  await unlessAborted(Promise.all([crawl.listsRead, cache.allListed()]), tasks.signal)
  for await (const { did } of cache.versions()) {
    await tasks.until(() => engine.hasRoom)
    if (!room.isFull) engine.add(did)
  }
}

export function beginFilling(parts: FillingParts, tasks: Tasks): MirrorRun {
  const { following, plan, fetcher, repos, room, cache, moderation, log } = parts
  const { store } = following
  const { config } = fetcher
  const { signal } = tasks
  room.load()
  const hasRoomFor = (host: string): boolean => room.has(host, crawl.hosts)
  const source = config.mirrorUrl === undefined ? undefined : new SourceMirror(config.mirrorUrl, signal, log)
  const keeper = new MirrorKeeper({ store, repos, cache, fetcher, source, hasRoomFor, signal })
  const sweeps = new Sweeps(store.notes, tasks, () => store.totals.accounts.held ?? 0, config.sweep)
  const readsDirectory = config.plcStream && fetcher.identities.usesDirectory
  const directory = readsDirectory ? new DirectoryReader(fetcher, store.notes, tasks) : undefined
  const reporter = reporterFor(parts, tasks)
  const workspace = new Workspace(spillingScratch(cache.temporaryDirectory, QUEUE_MEMORY))
  signal.addEventListener('abort', () => void tasks.close().then(() => workspace.close()), { once: true })
  const engine = new Engine({
    keeper,
    network: new HttpNetwork(fetcher, keeper, tasks, true, moderation),
    tasks,
    places: plan.visits,
    tellsHandles: false,
    stream: sweeps,
    directory,
    moderation,
    owns: () => true,
    report: (report) => reporter.add(report),
    newQueue: spooledQueues(workspace.spool()),
    memory: plan.follower,
    outcomes: following.outcomes,
  })
  const found: FinderParts = {
    engine,
    fetcher,
    keeper,
    tasks,
    reporter,
    moderation,
    shard: new Shard(),
    scope: 'mirror',
    follows: true,
  }
  const url = String(config.relayUrl)
  const crawl = new Crawl(found, { relayUrl: url, sweeps, outlastsRun: true })
  const upkeep = new Upkeep(keeper, tasks, config.cacheSize, log)
  const { shard, scope } = found
  const relays = new Relays({
    urls: [url],
    client: found.fetcher.client,
    keeper,
    tasks,
    sweeps,
    scope,
    events: {
      engine,
      shard,
      joining: { all: true, using: [] },
      moderation,
      clock: tasks.clock,
      screen: screenFor(parts),
    },
    isHeldBack: () => upkeep.isSwamped,
    warn: following.warn,
  })
  const follower = new Follower(found, sweeps, relays)
  const run = { engine, stream: relays.streams[0], sweeps, tasks, crawl, directory }
  const follow = async (): Promise<void> => {
    await directory?.feed(engine)
    signal.throwIfAborted()
    follower.start({ names: undefined, lists: [] }, Promise.resolve(), crawl)
  }
  const chores = [takeInCache(parts, run), repos.copies.deleteStrays(signal)].map((chore) =>
    chore.catch(
      (err: unknown) =>
        rethrowIfFatal(err, keeper, signal) ??
        log.warn({ err }, 'a part of the cache folder could not be read'),
    ),
  )
  for (const task of [follow(), upkeep.run(), ...chores]) void tasks.start(task)
  return run
}
