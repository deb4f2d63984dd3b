// One run of `sync`: opens the folder, and joins the stages.
import { setMaxListeners } from 'node:events'
import { existsSync } from 'node:fs'
import { availableParallelism, tmpdir } from 'node:os'
import type { Fetcher, FetcherOptions } from '../engine/client/fetcher.ts'
import { spillingScratch } from '../runtime/files/spill.ts'
import { Folder } from '../store/folder/folder.ts'
import type { Leftovers } from '../store/folder/take-in.ts'
import { isDid, parseAccount } from '../format/account/parse.ts'
import { quote } from '../format/bytes/text.ts'
import { ArgumentError, messageOf } from '../format/errors.ts'
import { Workspace } from '../format/spill/workspace.ts'
import { BATCH, FOLLOWING } from '../net/upstream/patience.ts'
import { AccountFile } from './account-file.ts'
import { catchAllUp } from './catch-up.ts'
import type { Context } from './context.ts'
import { type ChangeSink, Courier } from './deliver.ts'
import type { MakeExtra } from './extra.ts'
import { FetchStage } from './fetch.ts'
import { FindStage } from './find.ts'
import type { Live, LiveStatus } from './live/live.ts'
import { isListed, type Orders, ordersOf, requireWhole, type RunSettings } from './options.ts'
import { replay as replayAll } from './replay.ts'
import { ConsumerError, Results, type SyncSummary } from './results.ts'
import { Seen } from './seen.ts'
import { Selections } from './selections.ts'
import { endsTheRun, States } from './states.ts'
import { Tasks } from './tasks.ts'

/** How long a run that has been stopped waits for its sink to keep what it has been handed. */
const LAST_FLUSH = 2000

/** Takes a following run's changes in a way of its own, and may add and remove accounts. Resolves to what ends it. */
export type Service = (live: Live) => Promise<() => Promise<void>>

/** What only the package's own callers can set. */
export interface Fittings extends Pick<FetcherOptions, 'temper' | 'threads'> {
  keepsFailures?: boolean
  extra?: MakeExtra
  service?: Service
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
  readonly #options: RunSettings
  readonly #orders: Orders
  readonly #sink: ChangeSink | undefined
  readonly #fittings: Fittings
  readonly #stop = new AbortController()
  #stages: { finding?: FindStage; fetching: FetchStage; live?: Live } | undefined

  /** The run has a fetcher of its own, with more patience and with threads, unless the fittings say otherwise. */
  constructor(
    fetcher: Fetcher,
    path: string,
    options: RunSettings,
    sink?: ChangeSink,
    fittings: Fittings = {},
  ) {
    const { relayUrl = fetcher.config.relayUrl, follow, replay, concurrency } = options
    const { service, keepsFailures = true } = fittings
    this.#orders = ordersOf({ ...options, relayUrl, follow: follow || service !== undefined })
    if (replay && !sink && !service) throw new ArgumentError('replay needs onChange, to give the records to')
    if (service && sink?.role === 'drain')
      throw new ArgumentError("--changes /dev/null would drop the changes that Tap's protocol is to deliver")
    if (fittings.extra) requireWhole(path, options, this.#orders)
    this.#closing = fetcher.closing
    this.#path = path
    this.#options = options
    this.#sink = sink
    this.#fittings = fittings
    this.results = new Results(options, keepsFailures && !this.#follows)
    const {
      temper = this.#follows ? FOLLOWING : BATCH,
      threads = Math.min(availableParallelism(), this.#orders.places),
    } = fittings
    const upstreamConcurrency = concurrency ?? fetcher.config.upstreamConcurrency
    this.#fetcher = fetcher.fork({ upstreamConcurrency }, { temper, threads })
  }

  get progress(): RunProgress {
    const { finding, fetching, live } = this.#stages ?? {}
    const total = finding?.hasEnded ? finding.found : undefined
    const status = this.#stop.signal.aborted ? undefined : live?.status
    return { done: this.results.count, total, pausedHosts: fetching?.pausedHosts ?? [], live: status }
  }

  get #follows(): boolean {
    return this.#orders.follows !== undefined
  }

  /** Whether the run only lists what the folder holds. */
  get #replays(): boolean {
    return this.#options.replay === true && !this.#follows
  }

  get #hasSources(): boolean {
    const { sources } = this.#orders
    return (
      !this.#replays &&
      (sources.accounts !== undefined || isListed(sources) || this.#fittings.service !== undefined)
    )
  }

  async run(): Promise<SyncSummary> {
    const stop = this.#stop
    const { signal: given } = this.#options
    const signal = AbortSignal.any([stop.signal, this.#closing, ...(given ? [given] : [])])
    setMaxListeners(0, signal)
    const tasks = new Tasks(stop)
    let folder: Folder | undefined
    try {
      signal.throwIfAborted()
      if (!this.#hasSources && !existsSync(this.#path))
        throw new ArgumentError(
          `there is no folder ${quote(this.#path)}, and no account is named to begin one with`,
        )
      folder = new Folder(this.#path, { warn: this.results.warn, signal })
      await this.#runIn(folder, tasks, signal)
      return this.results.summary
    } catch (error) {
      const cause: unknown = signal.aborted ? signal.reason : error
      throw cause instanceof ConsumerError ? cause.cause : cause
    } finally {
      stop.abort()
      await this.#fetcher.close()
      await tasks.close()
      folder?.close()
      this.results.flushWarnings()
    }
  }

  async #runIn(folder: Folder, tasks: Tasks, signal: AbortSignal): Promise<void> {
    const { remove: toRemove = [], prune = false, identities = false } = this.#options
    const { sources, collections, follows } = this.#orders
    const { service, extra } = this.#fittings
    const { results } = this
    const { ledger, outbox } = folder
    const sink = this.#sink
    const replays = this.#replays
    const isOnlyNamed = sources.accounts !== undefined && !isListed(sources) && !this.#follows
    const waiting = await folder.takeIn(!isOnlyNamed || replays || toRemove.length > 0, results.warn)
    if (replays && (sources.accounts !== undefined || isListed(sources)))
      results.warn(
        '--replay lists the whole folder and fetches nothing, so the accounts that are named make no difference',
      )
    const fetches = this.#hasSources
      ? 'named accounts'
      : replays || (toRemove.length > 0 && !this.#follows)
        ? 'nothing'
        : 'held accounts'
    const selections = new Selections(folder, collections, fetches, results.warn)
    if (sink || service) await this.#takeConsumer(folder, sink)
    const fail = (error: unknown): void => this.#stop.abort(error)
    const delivery = { sink: replays ? undefined : sink, identities, signal, warn: results.warn, fail }
    const courier = new Courier(folder, delivery)
    const isFed = ledger.has('fed')
    const tellsIdentities = isFed && (identities || service !== undefined)
    const context: Context = {
      fetcher: this.#fetcher,
      folder,
      selections,
      courier,
      results,
      isFed,
      tellsIdentities,
      signal,
    }
    context.extra = await extra?.(context)
    const states = new States(context, prune)

    const dids: string[] = []
    for (const account of toRemove) dids.push(await this.#heldDid(context, account))
    for (const did of new Set(dids)) {
      await states.remove(did)
      this.removed.push(did)
    }
    if (follows !== undefined) return this.#follow(context, follows, states, tasks, waiting)

    // What an earlier run left comes first, so that each account's changes stay in order.
    await courier.handOver(outbox.lastPlace)
    await catchAllUp(context, this.#orders.places)
    for (const { did, ending } of waiting) await this.#resume(context, did, ending)
    if (fetches !== 'nothing') await this.#fetch(context, states, tasks)
    await context.extra?.finish()
    if (replays && sink) await replayAll(context, collections, sink)
    await courier.finish()
    const left = sink && !replays ? 0 : outbox.size
    if (left > 0)
      results.warn(
        `${left.toLocaleString('en')} of the folder's changes wait for the next run with --changes`,
      )
    const failure = this.#stages?.finding?.failure
    if (failure) throw failure.error
  }

  /** From now on the folder keeps its changes, whether or not a run takes them. */
  async #takeConsumer({ ledger, database }: Folder, sink: ChangeSink | undefined): Promise<void> {
    if (sink?.role === 'onlooker') return
    if (sink?.role === 'drain') {
      ledger.set('unlisted', true)
      return ledger.set('fed', false)
    }
    const isEmpty = await sink?.isEmpty?.()
    if (ledger.isFilled && !this.#options.replay && (isEmpty || ledger.has('unlisted'))) {
      this.results.warn(
        'the folder already holds records, and only what changes from here on is listed. To list them all, run once with --replay',
      )
    }
    // The warning is given once.
    ledger.set('unlisted', false)
    ledger.set('fed', true)
    await database.saved()
  }

  async #resume(context: Context, did: string, ending: string): Promise<void> {
    const collections = context.selections.collectionsOf(ending)
    if (!collections) return
    await new AccountFile(context, did, { ending, collections }).resume().catch((error: unknown) => {
      context.signal.throwIfAborted()
      if (endsTheRun(error)) throw error
      context.results.warnOf(
        did,
        `a version that was waiting still cannot take its file's place: ${messageOf(error)}`,
      )
    })
  }

  /** The folder's own record of a handle comes first, as that of an account that has gone no longer resolves. */
  async #heldDid({ folder, fetcher, signal }: Context, account: string): Promise<string> {
    const name = parseAccount(account)
    const claimants = isDid(name) ? [name] : folder.ledger.didsWithHandle(name)
    if (claimants.length > 1)
      throw new ArgumentError(
        `${claimants.join(' and ')} have each claimed ${name}: name the one to remove by its DID`,
      )
    const did = claimants[0] ?? (await fetcher.didOf(name, signal).catch(() => undefined))
    if (did !== undefined && folder.ledger.account(did)) return did
    throw new ArgumentError(`${quote(this.#path)} does not hold ${name}, so nothing is removed`)
  }

  async #fetch(context: Context, states: States, tasks: Tasks): Promise<void> {
    const { sources, shard, places } = this.#orders
    const workspace = new Workspace(spillingScratch(tmpdir(), 1 << 20))
    try {
      const seen = workspace.hold(new Seen())
      const fetching = new FetchStage(context, states, tasks, workspace.spool())
      const finding = new FindStage(context, { states, tasks, fetching, seen, shard })
      this.#stages = { finding, fetching }
      tasks.start(finding.run(sources))
      await fetching.run(places, () => finding.isMoreToCome)
      if (!this.#hasSources && finding.found === 0)
        this.results.warn(`${quote(this.#path)} holds no accounts, and none is named`)
      for (const warning of context.selections.warnings) this.results.warn(warning)
    } finally {
      // After a stop the tasks are still ending, and may yet touch the queues.
      await tasks.close()
      workspace.close()
    }
  }

  /** Goes on until the run is stopped, and then has the files catch up. */
  async #follow(
    context: Context,
    url: string,
    states: States,
    tasks: Tasks,
    waiting: Leftovers['waiting'],
  ): Promise<void> {
    const { Live } = await import('./live/live.ts')
    const { folder, selections, courier } = context
    const { places } = this.#orders
    if (context.isFed && !this.#sink && !this.#fittings.service) {
      this.results.warn(
        'the folder keeps its changes for the next run with --changes, so they will gather on the disk. --changes /dev/null has it keep no more',
      )
    }
    if (this.#options.replay) {
      await catchAllUp(context, places)
      for (const { ending } of selections.chosen) folder.ledger.restate(ending)
    }
    const workspace = new Workspace(spillingScratch(tmpdir(), 1 << 20))
    const fetching = new FetchStage(context, states, tasks, workspace.spool())
    const live = new Live(context, this.#orders, url, { states, tasks, fetching })
    let endService: (() => Promise<void>) | undefined
    try {
      endService = await this.#fittings.service?.(live)
      this.#stages = { fetching, live }
      courier.deliverSoon()
      for (const { did, ending } of waiting)
        await context.watch?.exclusively(did, () => this.#resume(context, did, ending))
      live.start()
      await fetching.run(places, () => true)
    } catch (error) {
      this.#stop.abort(error)
    }
    this.#stop.abort()
    live.close()
    await endService?.()
    await tasks.close()
    workspace.close()
    await this.#windUp(context)
    context.signal.throwIfAborted()
  }

  /** What is left undone here stays in the database, and the next run does it. */
  async #windUp(context: Context): Promise<void> {
    const stoppedBy: unknown = context.signal.reason
    if (this.#closing.aborted || (endsTheRun(stoppedBy) && !(stoppedBy instanceof ConsumerError))) return
    await context.courier.flush(AbortSignal.timeout(LAST_FLUSH)).catch(() => undefined)
    await catchAllUp({ ...context, signal: this.#closing }, this.#orders.places).catch((error: unknown) =>
      this.results.warn(`some files have yet to catch up, which the next run does: ${messageOf(error)}`),
    )
  }
}
