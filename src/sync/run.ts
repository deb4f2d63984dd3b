// One run of `sync`: opens the folder, and joins the stages.
import { setMaxListeners } from 'node:events'
import { existsSync } from 'node:fs'
import { availableParallelism, tmpdir } from 'node:os'
import type { Fetcher, FetcherOptions } from '../client/fetcher.ts'
import { spillingScratch } from '../files/spill.ts'
import { Folder } from '../folder/folder.ts'
import { isDid, parseAccount } from '../format/account/parse.ts'
import { quote } from '../format/bytes/text.ts'
import { ArgumentError, messageOf } from '../format/errors.ts'
import { type Collections, normalizeCollections } from '../format/repo/selection.ts'
import { BlockIndex } from '../format/spill/block-index.ts'
import { Workspace } from '../format/spill/workspace.ts'
import { BATCH } from '../upstream/patience.ts'
import { AccountFile } from './account-file.ts'
import type { Context } from './context.ts'
import { type ChangeSink, Courier } from './deliver.ts'
import type { MakeExtra } from './extra.ts'
import { FetchStage } from './fetch.ts'
import { FindStage, type Sources } from './find.ts'
import { replay as replayAll } from './replay.ts'
import { ConsumerError, type Listeners, Results, type SyncSummary } from './results.ts'
import { Selections } from './selections.ts'
import { endsTheRun, States } from './states.ts'
import { Tasks } from './tasks.ts'

const DEFAULT_CONCURRENCY = 32

export interface RunOptions extends Sources, Listeners {
  /** Keeps signed slices of these. With none, a folder of slices is updated with the collections that it remembers. */
  collections?: Collections
  concurrency?: number
  /** Deletes the files of an account that has gone, and those that were set aside for it. */
  prune?: boolean
  /** Lists every held record of an active account as created, and fetches nothing. */
  replay?: boolean
  /** DIDs or handles to forget, with their files. With no `accounts` or `list`, nothing else is done. */
  remove?: string | readonly string[]
  signal?: AbortSignal
}

/** What only the package's own callers can set. */
export interface Fittings extends Pick<FetcherOptions, 'temper' | 'threads'> {
  keepsFailures?: boolean
  extra?: MakeExtra
}

/** How far a run has come. `total` is known once every account has been found. */
export interface RunProgress {
  done: number
  total: number | undefined
  pausedHosts: string[]
}

export class SyncRun {
  readonly results: Results
  /** The DIDs that have been removed. */
  readonly removed: string[] = []
  readonly #fetcher: Fetcher
  readonly #closing: AbortSignal
  readonly #path: string
  readonly #options: RunOptions
  readonly #sink: ChangeSink | undefined
  readonly #makeExtra: MakeExtra | undefined
  readonly #places: number
  readonly #collections: string[]
  #stages: { finding: FindStage; fetching: FetchStage } | undefined

  /** The run has a fetcher of its own, with more patience and with threads, unless the last argument says otherwise. */
  constructor(
    fetcher: Fetcher,
    path: string,
    options: RunOptions,
    sink?: ChangeSink,
    { keepsFailures, extra, ...tuning }: Fittings = {},
  ) {
    const { list, concurrency, replay } = options
    this.#places = concurrency ?? DEFAULT_CONCURRENCY
    if (!(Number.isInteger(this.#places) && this.#places >= 1 && this.#places <= 4096))
      throw new ArgumentError('concurrency must be a whole number from 1 to 4096')
    if (list !== undefined && !/^https?:$/.test(URL.parse(list)?.protocol ?? ''))
      throw new ArgumentError(`the list must be an http:// or https:// URL, not ${quote(list, 100)}`)
    if (replay && !sink) throw new ArgumentError('replay needs onChange, to give the records to')
    this.#collections = normalizeCollections(options.collections)
    this.#closing = fetcher.closing
    this.#path = path
    this.#options = options
    this.#sink = sink
    this.#makeExtra = extra
    this.results = new Results(options, keepsFailures)
    this.#fetcher = fetcher.fork(
      { upstreamConcurrency: concurrency ?? fetcher.config.upstreamConcurrency },
      { temper: BATCH, threads: Math.min(availableParallelism(), this.#places), ...tuning },
    )
  }

  get progress(): RunProgress {
    const { finding, fetching } = this.#stages ?? {}
    const total = finding?.hasEnded ? finding.found : undefined
    return { done: this.results.count, total, pausedHosts: fetching?.pausedHosts ?? [] }
  }

  get #hasSources(): boolean {
    const { accounts, list, replay } = this.#options
    return !replay && (accounts !== undefined || list !== undefined)
  }

  async run(): Promise<SyncSummary> {
    const stop = new AbortController()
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
      folder = new Folder(this.#path, this.results.warn)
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
    const { accounts, list, replay, remove = [], prune = false } = this.#options
    const { results } = this
    const { ledger, outbox } = folder
    const sink = this.#sink
    const waiting = await folder.takeIn(
      accounts === undefined || list !== undefined || replay === true || remove.length > 0,
      results.warn,
    )
    if (replay && (accounts !== undefined || list !== undefined))
      results.warn(
        '--replay lists the whole folder and fetches nothing, so the accounts that are named make no difference',
      )
    const toRemove = [remove].flat()
    const fetches = this.#hasSources
      ? 'named accounts'
      : replay || toRemove.length > 0
        ? 'nothing'
        : 'held accounts'
    const selections = new Selections(folder, this.#collections, fetches, results.warn)
    if (sink) await this.#takeConsumer(folder, sink)
    const courier = new Courier(folder, replay ? undefined : sink, signal, results.warn)
    const context: Context = {
      fetcher: this.#fetcher,
      folder,
      selections,
      courier,
      results,
      isFed: ledger.has('fed'),
      signal,
    }
    context.extra = this.#makeExtra?.(context)
    const states = new States(context, prune)

    const dids: string[] = []
    for (const account of toRemove) dids.push(await this.#heldDid(context, account))
    for (const did of new Set(dids)) {
      await states.remove(did)
      this.removed.push(did)
    }
    // What an earlier run left comes first, so that each account's changes stay in order.
    await courier.handOver(outbox.lastPlace)
    for (const { did, ending } of waiting) await this.#resume(context, did, ending)

    if (fetches !== 'nothing') await this.#fetch(context, states, tasks)
    await context.extra?.finish()
    if (replay && sink) await replayAll(context, this.#collections, sink)
    await courier.finish()
    const left = sink && !replay ? 0 : outbox.size
    if (left > 0)
      results.warn(
        `${left.toLocaleString('en')} of the folder's changes wait for the next run with --changes`,
      )
    const failure = this.#stages?.finding.failure
    if (failure) throw failure.error
  }

  /** From now on the folder keeps its changes, whether or not a run takes them. */
  async #takeConsumer({ ledger, database }: Folder, sink: ChangeSink): Promise<void> {
    if (sink.role === 'onlooker') return
    if (sink.role === 'drain') {
      ledger.set('unlisted', true)
      return ledger.set('fed', false)
    }
    const isEmpty = await sink.isEmpty?.()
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
    const workspace = new Workspace(spillingScratch(tmpdir(), 1 << 20))
    try {
      const seen = new BlockIndex(workspace.hold(new Workspace(spillingScratch(tmpdir(), 16 << 20))))
      const fetching = new FetchStage(context, states, tasks, workspace.spool())
      const finding = new FindStage(context, states, tasks, fetching, seen)
      this.#stages = { finding, fetching }
      tasks.start(finding.run(this.#options))
      await fetching.run(this.#places, () => finding.isMoreToCome)
      if (!this.#hasSources && finding.found === 0)
        this.results.warn(`${quote(this.#path)} holds no accounts, and none is named`)
      for (const warning of context.selections.warnings) this.results.warn(warning)
    } finally {
      // After a stop the tasks are still ending, and may yet touch the queues.
      await tasks.close()
      workspace.close()
    }
  }
}
