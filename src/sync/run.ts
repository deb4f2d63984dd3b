// One run of `sync` or `backup`: opens the folder, and has the engine fill it.
import { setMaxListeners } from 'node:events'
import { existsSync } from 'node:fs'
import { availableParallelism, tmpdir } from 'node:os'
import type { Fetcher } from '../engine/client/fetcher.ts'
import { Crawl } from '../engine/crawl/crawl.ts'
import { Engine, type EngineOptions } from '../engine/engine.ts'
import { Finder, type FinderParts } from '../engine/find.ts'
import { LOOK_UP_WIDTH } from '../engine/look-ups.ts'
import { noteBlocked } from '../engine/moderation/enforce.ts'
import { HttpNetwork } from '../engine/network.ts'
import { Seen } from '../engine/seen.ts'
import { Sweeps } from '../engine/sweeps.ts'
import { onAbort } from '../format/bytes/input.ts'
import { quote } from '../format/bytes/text.ts'
import { ArgumentError, messageOf } from '../format/errors.ts'
import { Workspace } from '../format/spill/workspace.ts'
import { BATCH, FOLLOWING } from '../net/upstream/patience.ts'
import { systemClock, timeout } from '../runtime/clock.ts'
import { spooledQueues } from '../runtime/concurrency/job-queue.ts'
import { Tasks } from '../runtime/concurrency/tasks.ts'
import { spillingScratch } from '../runtime/files/spill.ts'
import { Folder } from '../store/folder/folder.ts'
import type { ChangeSink } from './deliver.ts'
import type { MakeAttachments } from './folder/attachments.ts'
import { catchAllUp } from './folder/catch-up.ts'
import { FolderKeeper } from './folder/keeper.ts'
import { endsTheRun, type KeeperParts } from './folder/parts.ts'
import { relistAll } from './folder/relist.ts'
import { replay } from './folder/replay.ts'
import { Upkeep } from './folder/upkeep.ts'
import { Live, type LiveStatus } from './live.ts'
import { type CheckedOptions, checkRunOptions, requireWhole, type RunSettings } from './options.ts'
import { heldDid, type Prepared, prepare } from './prepare.ts'
import { ConsumerError, Results, type SyncSummary } from './results.ts'

/** How long a run that has been stopped waits for its sink to keep what it has been handed. */
const LAST_FLUSH = 2000

/** Takes a following run's changes in a way of its own, and may add and remove accounts. Resolves to what ends it. */
export type Service = (live: Live) => Promise<() => Promise<void>>

/** What only the package's own callers can set. */
export interface Extensions {
  keepsFailures?: boolean
  attachments?: MakeAttachments
  service?: Service
  /** For the pool of workers. */
  threads?: number
}

/** How far a run has come. `total` is known once every account has been found. */
export interface RunProgress {
  done: number
  total: number | undefined
  pausedHosts: string[]
  /** There once a run that follows has begun to. */
  live: LiveStatus | undefined
}

export class SyncRun {
  readonly results: Results
  /** The DIDs that have been removed. */
  readonly removed: string[] = []
  readonly #fetcher: Fetcher
  readonly #closing: AbortSignal
  readonly #path: string
  readonly #settings: RunSettings
  readonly #options: CheckedOptions
  readonly #sink: ChangeSink | undefined
  readonly #extensions: Extensions
  readonly #stop = new AbortController()
  /** Holds what long queues spill. */
  readonly #workspace = new Workspace(spillingScratch(tmpdir(), 1 << 20))
  #engine: Engine | undefined
  #live: Live | undefined
  #total: number | undefined

  /** The run has a fetcher of its own, with more patience and with threads. */
  constructor(
    fetcher: Fetcher,
    path: string,
    settings: RunSettings,
    sink?: ChangeSink,
    extensions: Extensions = {},
  ) {
    const { follow, concurrency } = settings
    const relayUrls = settings.relayUrls?.length ? settings.relayUrls : [fetcher.config.relayUrl ?? []].flat()
    const { service, keepsFailures = true } = extensions
    const options = checkRunOptions({ ...settings, relayUrls, follow: follow || service !== undefined })
    if (settings.replay && !sink && !service)
      throw new ArgumentError('replay needs onChange, to give the records to')
    if (service && sink?.role === 'drain')
      throw new ArgumentError("--changes /dev/null would drop the changes that Tap's protocol is to deliver")
    if (extensions.attachments) requireWhole(path, settings, options)
    this.#closing = fetcher.closing
    this.#path = path
    this.#settings = settings
    this.#options = options
    this.#sink = sink
    this.#extensions = extensions
    const follows = options.follows !== undefined
    this.results = new Results(settings, keepsFailures && !follows)
    const { threads = Math.min(availableParallelism(), options.places) } = extensions
    this.#fetcher = fetcher.fork(
      { upstreamConcurrency: concurrency ?? fetcher.config.upstreamConcurrency },
      {
        temper: follows ? FOLLOWING : BATCH,
        threads,
        lookUpWidth: follows ? LOOK_UP_WIDTH.urgent : undefined,
      },
    )
  }

  get progress(): RunProgress {
    const live = this.#stop.signal.aborted ? undefined : this.#live?.status
    return {
      done: this.results.count,
      total: this.#total,
      pausedHosts: this.#engine?.pausedHosts ?? [],
      live,
    }
  }

  /** Whether the run only lists what the folder holds. */
  get #replays(): boolean {
    return this.#settings.replay === true && this.#options.follows === undefined
  }

  get #hasSources(): boolean {
    const { sources, crawls } = this.#options
    const hasLists = sources.lists.length > 0 || crawls !== undefined
    return (
      !this.#replays && (sources.names !== undefined || hasLists || this.#extensions.service !== undefined)
    )
  }

  async run(): Promise<SyncSummary> {
    const stop = this.#stop
    const { signal: given } = this.#settings
    const { signal } = stop
    // The signal of `AbortSignal.any` asks its sources each time that it is asked.
    const links = [this.#closing, given].map(
      (source) => source && onAbort(source, (reason) => stop.abort(reason)),
    )
    setMaxListeners(0, signal)
    const tasks = new Tasks(systemClock, signal, (reason) => stop.abort(reason))
    let folder: Folder | undefined
    try {
      signal.throwIfAborted()
      if (!this.#hasSources && !existsSync(this.#path))
        throw new ArgumentError(
          `there is no folder ${quote(this.#path)}, and no account is named to begin one with`,
        )
      folder = new Folder(this.#path, { warn: this.results.warn, signal })
      await this.#runIn(folder, tasks)
      return this.results.summary
    } catch (error) {
      const cause: unknown = signal.aborted ? signal.reason : error
      throw cause instanceof ConsumerError ? cause.cause : cause
    } finally {
      stop.abort()
      for (const unlink of links) unlink?.()
      await this.#fetcher.close()
      await tasks.close()
      this.#workspace.close()
      folder?.close()
      this.results.flushWarnings()
    }
  }

  async #runIn(folder: Folder, tasks: Tasks): Promise<void> {
    const { results } = this
    const { service, attachments } = this.#extensions
    const prepared = await prepare(
      { fetcher: this.#fetcher, folder, results, signal: tasks.signal },
      {
        settings: this.#settings,
        options: this.#options,
        sink: this.#sink,
        attachments,
        hasService: service !== undefined,
        hasSources: this.#hasSources,
        replays: this.#replays,
        fail: (error) => this.#stop.abort(error),
      },
    )
    const { follows } = this.#options
    const keeper = new FolderKeeper(prepared.parts, follows !== undefined)
    const dids: string[] = []
    for (const account of this.#settings.remove ?? []) dids.push(await heldDid(prepared.parts, account))
    for (const did of new Set(dids)) {
      await keeper.erase(did)
      this.removed.push(did)
    }
    return follows === undefined
      ? this.#runToEnd(prepared, keeper, tasks)
      : this.#follow(prepared, keeper, tasks)
  }

  #startEngine(
    { parts: { selections, tellsHandles }, moderation }: Prepared,
    keeper: FolderKeeper,
    tasks: Tasks,
    streams: Pick<EngineOptions, 'stream' | 'directory' | 'followsHints'> = {},
  ): FinderParts {
    const { shard, places } = this.#options
    const [fetcher, reporter, follows] = [this.#fetcher, this.results, streams.stream !== undefined]
    // The stream of one directory cannot vouch for keys that come from another.
    const source = fetcher.identities.usesDirectory ? fetcher.config.plcUrl : undefined
    const bookmark = JSON.parse(keeper.notes.get('directory') ?? '{}') as { url?: string }
    if (bookmark.url !== source) keeper.notes.set('directory', undefined)
    const engine = (this.#engine = new Engine({
      keeper,
      network: new HttpNetwork(fetcher, keeper, tasks, follows, moderation),
      tasks,
      moderation,
      places,
      tellsHandles,
      ...streams,
      owns: (did) => shard.has(did),
      report: (report) => reporter.add(report),
      newQueue: spooledQueues(this.#workspace.spool()),
    }))
    const scope = [shard, ...selections.chosen.map(({ ending }) => ending)].join(' ')
    return { engine, fetcher, keeper, tasks, reporter, moderation, shard, scope, follows }
  }

  async #runToEnd(prepared: Prepared, keeper: FolderKeeper, tasks: Tasks): Promise<void> {
    const { parts, waiting, fetches } = prepared
    const { folder, courier, attachments } = parts
    const { results } = this
    const sink = this.#sink
    // What an earlier run left comes first, so that each account's changes stay in order.
    await courier.handOver(folder.outbox.lastPlace)
    await catchAllUp(parts, this.#options.places)
    for (const { did, ending } of waiting) await keeper.resume(did, ending)
    const failure = fetches ? await this.#fetchAll(prepared, keeper, tasks) : undefined
    await attachments?.finish()
    if (this.#replays && sink) await replay({ ...parts, results }, this.#options.collections, sink)
    await courier.finish()
    const left = sink && !this.#replays ? 0 : folder.outbox.size
    if (left > 0)
      results.warn(
        `${left.toLocaleString('en')} of the folder's changes wait for the next run with --changes`,
      )
    if (failure) throw failure.error
  }

  /** A source that fails ends the run only once the accounts that it has given are done, so its fault is returned. */
  async #fetchAll(prepared: Prepared, keeper: FolderKeeper, tasks: Tasks): Promise<Finder['failure']> {
    const { parts, moderation } = prepared
    const { sources, crawls } = this.#options
    const { names, lists } = sources
    const found = this.#startEngine(prepared, keeper, tasks)
    const seen = this.#workspace.hold(new Seen())
    const finder = new Finder(found, seen)
    const crawl = crawls === undefined ? undefined : new Crawl(found, { relayUrl: crawls })
    const { blocks } = moderation
    const rememberBlocks = (): void => blocks && noteBlocked(keeper.notes, blocks.entries)
    rememberBlocks()
    blocks?.watch(() => tasks.guard(rememberBlocks))
    let crawled = 0
    if (names !== undefined) await finder.readNames(names)
    if (!finder.failure) await finder.readLists(lists)
    if (!finder.failure && crawl) crawled = await crawl.once(finder, seen)
    else if (!finder.failure && (names === undefined || lists.length > 0)) await finder.readHeld(lists)
    this.#total = finder.found + crawled
    await tasks.until(() => found.engine.isIdle)
    if (!this.#hasSources && finder.found === 0)
      this.results.warn(`${quote(this.#path)} holds no accounts, and none is named`)
    for (const warning of parts.selections.warnings) this.results.warn(warning)
    return finder.failure ?? crawl?.failure
  }

  /** Goes on until the run is stopped, and then has the files catch up. */
  async #follow(prepared: Prepared, keeper: FolderKeeper, tasks: Tasks): Promise<void> {
    const { openFeed } = await import('./feed.ts')
    const { Follower } = await import('../engine/follow.ts')
    const { DirectoryReader } = await import('../engine/directory.ts')
    const { parts, waiting } = prepared
    const { folder, selections, courier } = parts
    const { sources, crawls, follows, shard, places } = this.#options
    const replays = this.#settings.replay === true
    if (replays) {
      await catchAllUp(parts, places)
      for (const { ending } of selections.chosen) folder.ledger.restate(ending)
      folder.told.oweEveryHandle()
    }
    const countAccounts = (): number =>
      [...folder.ledger.census.values()].reduce((sum, count) => sum + count, 0)
    const sweeps = new Sweeps(
      folder.notes,
      tasks,
      countAccounts,
      this.#settings.sweep ?? this.#fetcher.config.sweep,
    )
    const fetcher = this.#fetcher
    const readsDirectory = (this.#settings.plcStream ?? true) && fetcher.identities.usesDirectory
    const directory = readsDirectory ? new DirectoryReader(fetcher, folder.notes, tasks) : undefined
    const followsHints = follows?.jetstream !== undefined
    const found = this.#startEngine(prepared, keeper, tasks, { stream: sweeps, directory, followsHints })
    const { engine } = found
    const upkeep = new Upkeep(parts, keeper, engine, tasks)
    const feed = openFeed(found, sweeps, this.#options, selections.chosen, () => upkeep.isSwamped)
    const follower = new Follower(found, sweeps, feed)
    const live = new Live({
      engine,
      follower,
      directory,
      shard,
      fetcher,
      folder,
      courier,
      results: this.results,
      tasks,
    })
    let endService: (() => Promise<void>) | undefined
    try {
      await directory?.feed(engine)
      endService = await this.#extensions.service?.(live)
      this.#live = live
      courier.deliverSoon()
      for (const { did, ending } of waiting) await keeper.resume(did, ending)
      const owns = (did: string): boolean => shard.has(did)
      follower.start(
        sources,
        replays ? tasks.start(relistAll(keeper, engine, tasks, { width: places, owns })) : Promise.resolve(),
        crawls === undefined ? undefined : new Crawl(found, { relayUrl: crawls, sweeps }),
      )
      await upkeep.run(feed, followsHints)
    } catch (error) {
      this.#stop.abort(error)
    }
    follower.close()
    await endService?.()
    await tasks.close()
    await this.#windUp(parts)
    tasks.signal.throwIfAborted()
  }

  /** What is left undone here stays in the database, and the next run does it. */
  async #windUp(parts: KeeperParts): Promise<void> {
    const stoppedBy: unknown = parts.signal.reason
    if (this.#closing.aborted || (endsTheRun(stoppedBy) && !(stoppedBy instanceof ConsumerError))) return
    await parts.courier.flush(timeout(LAST_FLUSH)).catch(() => undefined)
    await catchAllUp({ ...parts, signal: this.#closing }, this.#options.places).catch((error: unknown) =>
      this.results.warn(`some files have yet to catch up, which the next run does: ${messageOf(error)}`),
    )
  }
}
