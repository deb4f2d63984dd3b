import { setMaxListeners } from 'node:events'
import { rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { setTimeout } from 'node:timers/promises'
import type { Fetcher } from '../client/fetcher.ts'
import { codeOf, GatewayError, isBadData } from '../errors.ts'
import { spillingScratch } from '../files/spill.ts'
import type { Identity } from '../format/account/did-document.ts'
import { parseAccount } from '../format/account/parse.ts'
import { digestBytes, sha256 } from '../format/bytes/digest.ts'
import { unlessAborted } from '../format/bytes/input.ts'
import { encodeText } from '../format/bytes/text.ts'
import { ArgumentError } from '../format/errors.ts'
import { type Collections, normalizeCollections } from '../format/repo/selection.ts'
import { BlockIndex } from '../format/spill/block-index.ts'
import { Workspace } from '../format/spill/workspace.ts'
import { SyncFolder } from './folder.ts'
import { HostLines } from './lines.ts'
import type { Wanted } from './sources.ts'
import { Threads } from './threads.ts'
import { type ChangeSink, statusOf, SyncStopped, Updater } from './updater.ts'

export const DEFAULT_CONCURRENCY = 32
const ATTEMPTS = 3
/** A host that keeps saying "later" is not waited for more often than this, with no account done in between. */
const MAX_PAUSES = 10
/** With this many accounts waiting, the list is read on only if they are held up. */
const READ_AHEAD = 1000
const HELD_UP = 1000
const IDENTITY_TTL = 5 * 60_000
const LOOK_UPS = 16
/** Faults of this machine, which the next account would meet too. */
const FATAL = ['ENOSPC', 'EDQUOT', 'EFBIG', 'EROFS', 'EIO']

export interface SyncResult {
  /** As it was given. */
  account: string
  did?: string
  outcome: 'downloaded' | 'patched' | 'unchanged' | 'inactive' | 'failed'
  rev?: string
  /** Bytes that came over the network. */
  received?: number
  /** Why it is inactive. */
  status?: string
  /** Why it failed. */
  error?: Error
  warning?: string
}

export type SyncSummary = Record<SyncResult['outcome'] | 'received', number> & { failures: SyncResult[] }

export interface RunOptions {
  /** By default those in the folder. */
  wanted?: (signal: AbortSignal) => AsyncIterable<Wanted>
  collections?: Collections
  concurrency?: number
  prune?: boolean
  sink?: ChangeSink
  signal?: AbortSignal
  onResult?(this: void, result: SyncResult): void
}

interface Job {
  account: string
  host: string
  identity: Identity
  resolvedAt: number
  attempts: number
}

/** One pass over a list of accounts. */
export class SyncRun {
  readonly summary: SyncSummary = {
    downloaded: 0,
    patched: 0,
    unchanged: 0,
    inactive: 0,
    failed: 0,
    received: 0,
    failures: [],
  }
  /** Accounts that have been taken from the list, less repeats. */
  taken = 0
  listEnded = false
  readonly #fetcher: Fetcher
  readonly #options: RunOptions
  readonly #places: number
  readonly #collections: string[]
  readonly #folder: SyncFolder
  readonly #workspace = new Workspace(spillingScratch(tmpdir(), 1 << 20))
  readonly #lines = new HostLines<Job>(this.#workspace.spool())
  readonly #seen = new BlockIndex(this.#workspace.hold(new Workspace(spillingScratch(tmpdir(), 16 << 20))))
  readonly #pauses = new Map<string, { count: number; until: number }>()
  readonly #stop = new AbortController()
  readonly #tasks = new Set<Promise<void>>()
  #updater!: Updater
  #listFailure: Error | undefined
  #lookingUp = 0
  #lastResultAt = Date.now()
  #change = Promise.withResolvers<void>()

  constructor(fetcher: Fetcher, path: string, options: RunOptions) {
    this.#fetcher = fetcher
    this.#options = options
    this.#places = options.concurrency ?? DEFAULT_CONCURRENCY
    if (!(Number.isInteger(this.#places) && this.#places >= 1 && this.#places <= 4096)) {
      throw new ArgumentError('concurrency must be a whole number from 1 to 4096')
    }
    this.#collections = normalizeCollections(options.collections)
    this.#folder = new SyncFolder(path, this.#collections)
  }

  get pausedHosts(): string[] {
    return this.#lines.paused
  }

  async run(): Promise<SyncSummary> {
    const { sink, prune = false, wanted = () => this.#held() } = this.#options
    const { config, gateway } = this.#fetcher
    const signal = AbortSignal.any([
      this.#stop.signal,
      ...(this.#options.signal ? [this.#options.signal] : []),
    ])
    setMaxListeners(0, signal)
    signal.throwIfAborted()
    await this.#folder.open()
    const settings = {
      config,
      gateway,
      collections: this.#collections,
      target: this.#folder.target,
      durable: sink !== undefined,
    }
    const threads = new Threads(settings, this.#places)
    this.#updater = new Updater(this.#folder, threads, sink, prune)
    const ticker = setInterval(() => this.#wake(), 100)
    try {
      await unlessAborted(this.#resume(), signal)
      this.#start(this.#read(wanted(signal), signal))
      await this.#dispatch(signal)
      await unlessAborted(Promise.resolve(sink?.flush?.()), signal)
      if (this.#listFailure) throw this.#listFailure
      return this.summary
    } finally {
      this.#stop.abort()
      clearInterval(ticker)
      await threads.close()
      this.#workspace.close()
      await this.#folder.close()
    }
  }

  async *#held(): AsyncGenerator<Wanted, void> {
    for await (const account of this.#folder.accounts()) yield { account }
  }

  /** What an earlier run left waiting comes first, so that each account's changes stay in order. */
  async #resume(): Promise<void> {
    for await (const did of this.#folder.interrupted()) {
      await this.#updater.finish(did).catch((error: unknown) => {
        // Damaged, it cannot have been handed over.
        if (!isBadData(error)) throw error
        rmSync(this.#folder.nextOf(did))
      })
    }
    await this.#options.sink?.flush?.()
  }

  async #dispatch(signal: AbortSignal): Promise<void> {
    const lines = this.#lines
    const perHost = this.#options.concurrency ?? this.#fetcher.config.upstreamConcurrency
    while (this.#tasks.size > 0 || lines.waiting > 0) {
      signal.throwIfAborted()
      const job = lines.take(this.#places, perHost, !this.listEnded || this.#lookingUp > 0)
      if (job) this.#start(this.#fetch(job, signal))
      else await this.#change.promise
    }
    signal.throwIfAborted()
  }

  /** A list that fails ends the run only once the accounts that it has given are done. */
  async #read(wanted: AsyncIterable<Wanted>, signal: AbortSignal): Promise<void> {
    try {
      for await (const each of wanted) {
        const isHeldUp = (): boolean =>
          Date.now() - this.#lastResultAt > HELD_UP || this.pausedHosts.length > 0
        while (this.#lookingUp >= LOOK_UPS || (this.#lines.waiting >= READ_AHEAD && !isHeldUp()))
          await unlessAborted(this.#change.promise, signal)
        signal.throwIfAborted()
        this.#lookingUp++
        this.#start(this.#admit(each, signal).finally(() => this.#lookingUp--))
      }
    } catch (error) {
      this.#listFailure = error as Error
    }
    this.listEnded = true
  }

  /** Finds the account's host and joins its line, unless the list has said all that there is to know. */
  async #admit({ account, rev, status }: Wanted, signal: AbortSignal): Promise<void> {
    const { identities } = this.#fetcher
    let did: string | undefined
    let isHeld = false
    this.taken++
    try {
      const name = parseAccount(account)
      if (this.#isRepeat(name)) return
      did = await this.#patiently(() => identities.didOf(name), signal)
      if (did !== name && this.#isRepeat(did)) return
      const held = await this.#updater.held(did)
      isHeld = held !== undefined
      // No file is deleted on a list's word alone: a PDS lists an account that has moved away as inactive.
      if (status !== undefined && !(held && this.#options.prune))
        return await this.#retire(account, did, status)
      if (status === undefined && rev !== undefined && rev === held?.rev) {
        return this.#report({
          account,
          did,
          rev,
          outcome: 'unchanged',
          warning: await this.#updater.finish(did),
        })
      }
      this.#enqueue(account, await this.#resolve(did, signal), 1)
    } catch (error) {
      // An account that was never held and that the directory does not know is a mistake in the list.
      await this.#end(account, did, error, isHeld)
    }
  }

  async #fetch(job: Job, signal: AbortSignal): Promise<void> {
    const { account, host, attempts } = job
    let { identity } = job
    const { did } = identity
    let wait: number | undefined
    try {
      if (Date.now() - job.resolvedAt > IDENTITY_TTL) identity = await this.#resolve(did, signal)
      try {
        const result = await this.#updater.update(identity)
        this.#pauses.delete(host)
        return this.#report({ account, did, ...result })
      } catch (error) {
        if (signal.aborted || !(error instanceof GatewayError)) throw error
        if (error.retryAt !== undefined && this.#pause(host, error.retryAt)) return this.#lines.add(job)
        if (attempts >= ATTEMPTS || error.retryAt !== undefined) throw error
        if (error.passing || error.code === 'UpstreamTimeout')
          wait = 200 * 3 ** attempts * (0.5 + Math.random())
        else {
          // It may have moved, or changed its key, since it was looked up.
          const fresh = await this.#resolve(did, signal, true).catch(() => identity)
          if (fresh.pds === identity.pds && fresh.signingKey === identity.signingKey) throw error
          return this.#enqueue(account, fresh, attempts + 1)
        }
      }
    } catch (error) {
      return await this.#end(account, did, error, true)
    } finally {
      this.#lines.done(job)
      this.#wake()
    }
    await setTimeout(wait, 0, { signal })
    this.#enqueue(account, identity, attempts + 1)
  }

  /** Returns false if the host has been waited for too often. */
  #pause(host: string, until: number): boolean {
    const last = this.#pauses.get(host) ?? { count: 0, until: 0 }
    const count = last.count + Number(Date.now() >= last.until)
    this.#pauses.set(host, { count, until: Math.max(until, last.until) })
    if (count > MAX_PAUSES) return false
    this.#lines.pause(host, until + 20)
    return true
  }

  #enqueue(account: string, identity: Identity, attempts: number): void {
    const host = URL.parse(identity.pds ?? '')?.host ?? ''
    this.#lines.add({ account, host, identity, resolvedAt: Date.now(), attempts })
  }

  async #resolve(did: string, signal: AbortSignal, afresh = false): Promise<Identity> {
    return (await this.#patiently(() => this.#fetcher.identities.resolve(did, afresh), signal)).identity
  }

  /** The directory is every account's host, so its pauses are waited out in place. */
  async #patiently<T>(lookUp: () => Promise<T>, signal: AbortSignal): Promise<T> {
    for (let pauses = 0; ; pauses++) {
      try {
        return await lookUp()
      } catch (error) {
        const { retryAt } = error as GatewayError
        if (retryAt === undefined || pauses === MAX_PAUSES) throw error
        await setTimeout(Math.max(retryAt - Date.now(), 0) + 20, 0, { signal })
      }
    }
  }

  #isRepeat(account: string): boolean {
    const digest = digestBytes(sha256(encodeText(account)))
    const isRepeat = this.#seen.find(digest, 0)
    if (isRepeat) this.taken--
    else this.#seen.add(digest, 0, 0, 0)
    return isRepeat
  }

  async #retire(account: string, did: string, status: string): Promise<void> {
    await this.#updater.retire(did, status)
    this.#report({ account, did, status, outcome: 'inactive' })
  }

  async #end(account: string, did: string | undefined, error: unknown, mayHaveGone: boolean): Promise<void> {
    if (error instanceof SyncStopped || FATAL.includes(codeOf(error) ?? '') || this.#stop.signal.aborted)
      throw error
    const status = mayHaveGone ? statusOf(error) : undefined
    if (did !== undefined && status !== undefined) await this.#retire(account, did, status)
    else this.#report({ account, did, outcome: 'failed', error: error as Error })
  }

  #report(result: SyncResult): void {
    this.summary[result.outcome]++
    this.summary.received += result.received ?? 0
    if (result.outcome === 'failed') this.summary.failures.push(result)
    this.#lastResultAt = Date.now()
    this.#options.onResult?.(result)
  }

  #start(task: Promise<void>): void {
    const watched = task
      .catch((error: unknown) => this.#stop.abort(error instanceof SyncStopped ? error.cause : error))
      .finally(() => {
        this.#tasks.delete(watched)
        this.#wake()
      })
    this.#tasks.add(watched)
  }

  #wake(): void {
    this.#change.resolve()
    this.#change = Promise.withResolvers()
  }
}
