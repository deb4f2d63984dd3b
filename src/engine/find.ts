// Reads a run's sources of accounts, and gives each account to the engine once.
import { setImmediate } from 'node:timers/promises'
import { isDid, parseAccount } from '../format/account/parse.ts'
import { abortable } from '../format/bytes/input.ts'
import type { AccountRow } from '../runtime/account-row.ts'
import type { Tasks } from '../runtime/concurrency/tasks.ts'
import { hasCode, isAccountError } from '../runtime/errors.ts'
import type { Fetcher } from './client/fetcher.ts'
import type { Engine } from './engine.ts'
import { type Keeper, rethrowIfFatal } from './keeper.ts'
import { type List, readPage } from './listing.ts'
import { hasGone } from '../format/account/status.ts'
import type { Report, Mention } from './machine/messages.ts'
import { isWithin } from './machine/step.ts'
import type { Moderation } from './moderation/moderation.ts'
import type { Seen } from './seen.ts'
import type { Shard } from './shard.ts'

/** How many handles are resolved, or files read, at a time. */
const WIDTH = 16
/** Accounts that need no work involve no wait, so after this many the stream gets the event loop. */
const BATCH = 64
/** A list that was left for longer than this is read from its start. */
const BOOKMARK_LIFETIME = 12 * 3_600_000

export type Names = string | Iterable<string> | AsyncIterable<string>

/** Where a run's accounts come from. */
export interface AccountSources {
  names: Names | undefined
  lists: List[]
}

export interface Reporter {
  add(report: Report): void
  warn(this: void, message: string): void
  /** The warning goes with the account's report. */
  warnOf(did: string, message: string): void
}

export interface FinderParts {
  engine: Engine
  fetcher: Fetcher
  keeper: Keeper
  tasks: Tasks
  reporter: Reporter
  moderation: Moderation
  shard: Shard
  /** Names the shard and the records that the run keeps. What was stored under another scope is of no use. */
  scope: string
  follows: boolean
}

/** Where the reading of a list has got to. Every account before the cursor has its row. */
interface Bookmark {
  scope: string
  cursor: string
  startedAt: number
  savedAt: number
}

export class Finder {
  /** Accounts that have been found, less repeats. */
  found = 0
  /** The cursor of the last page of a list that has been read. */
  cursor: string | undefined
  /** A source that fails keeps no other from being read. This is the last such fault. */
  failure: { error: unknown } | undefined
  readonly #parts: FinderParts
  readonly #seen: Seen
  readonly #isRepeat: boolean
  /** If a list was taken up where an earlier reading stopped, when that began. */
  #resumedSince: number | undefined
  #underWay = 0
  #steps = 0

  /** A finder that `isRepeat` says nothing more of what needs no work. */
  constructor(parts: FinderParts, seen: Seen, isRepeat = false) {
    this.#parts = parts
    this.#seen = seen
    this.#isRepeat = isRepeat
  }

  async readNames(names: Names): Promise<void> {
    const each = async function* (): AsyncGenerator<string, void> {
      yield* typeof names === 'string' ? [names] : names
    }
    await this.#attempt(async () => {
      for await (const name of abortable(each(), this.#parts.tasks.signal)) await this.#admit(name, { name })
    })
  }

  async readLists(lists: List[]): Promise<void> {
    for (const list of lists) await this.#attempt(() => this.#readAny(list))
  }

  /** A list drops an account that has been deleted, so one that it omits is asked about, unless nothing is left of it. */
  readHeld(lists: List[]): Promise<void> {
    const { keeper, follows } = this.#parts
    const since = this.#resumedSince
    const isAfterList = !this.failure && lists.some(({ collection }) => collection === undefined)
    return this.readRows((row) => {
      const isDone =
        (!follows && row.dueAt === null && (row.checkedAt ?? 0) >= (since ?? Infinity)) ||
        (isAfterList && hasGone(row) && !keeper.hasCopy(row.did))
      return isDone ? undefined : { listed: isAfterList && since === undefined ? 'omitted' : undefined }
    })
  }

  /** Goes through the keeper's accounts, and has each one checked that has not been met and that `mentionOf` picks. */
  async readRows(mentionOf: (row: AccountRow) => Mention | undefined): Promise<void> {
    const { keeper, shard, reporter } = this.#parts
    let others = 0
    for (const row of keeper.rows.all()) {
      const isOurs = shard.has(row.did)
      if (!isOurs) others++
      const wanted = isOurs ? mentionOf(row) : undefined
      if (wanted && !this.#seen.has(row.did)) await this.#admit(row.did, wanted)
      else await this.#letOthersRun()
    }
    await this.#allAdmitted()
    if (others > 0 && !this.#isRepeat) {
      reporter.warn(
        `${others.toLocaleString('en')} of the folder's accounts are not in shard ${String(shard)}. Their files are left as they are, and are not kept current`,
      )
    }
  }

  async #attempt(read: () => Promise<void>): Promise<void> {
    await read().catch((error: unknown) => {
      this.#rethrowIfFatal(error)
      this.failure = { error }
    })
    await this.#allAdmitted()
  }

  async #readAny(list: List): Promise<void> {
    const [url, ...spareUrls] = list.spareUrls ?? []
    await this.#readList(list).catch((error: unknown) => {
      this.#rethrowIfFatal(error)
      if (url === undefined) throw error
      return this.#readAny({ ...list, url, spareUrls })
    })
  }

  async #readList(list: List, mayResume = true): Promise<void> {
    const { fetcher, keeper, tasks, reporter, scope } = this.#parts
    const note = `list ${list.url} ${list.collection ?? ''}` as const
    const which = `the list at ${new URL(list.url).host}`
    const bookmark = mayResume ? this.#bookmarkIn(keeper.notes.get(note)) : undefined
    const startedAt = bookmark?.startedAt ?? Math.floor(tasks.clock.now())
    const cursors = new Set<string>()
    let isEmpty = !bookmark
    for (let cursor = bookmark?.cursor; ;) {
      const page = await readPage(fetcher, list, cursor, tasks.signal).catch((error: unknown) => {
        if (hasCode(error, 'InvalidRequest')) keeper.notes.set(note, undefined)
        // The host may no longer know the stored cursor, or that page may be one that always fails.
        if (!bookmark || cursors.size > 0) throw error
        this.#rethrowIfFatal(error)
      })
      if (!page) return this.#readList(list, false)
      for (const { account, rev, listed } of page.rows) await this.#admit(account, { rev, listed })
      await this.#allAdmitted()
      isEmpty &&= page.rows.length === 0
      if ((cursor = page.cursor) === undefined) break
      if (cursors.has(cursor)) {
        reporter.warn(
          `the pages of ${which} go round in a circle, so it is read no further, and may lack accounts`,
        )
        break
      }
      cursors.add((this.cursor = cursor))
      const reached: Bookmark = { scope, cursor, startedAt, savedAt: tasks.clock.now() }
      keeper.notes.set(note, JSON.stringify(reached))
    }
    keeper.notes.set(note, undefined)
    if (bookmark) this.#noteResumed(which, startedAt)
    if (isEmpty && !this.#isRepeat)
      reporter.warn(
        `${which} names no accounts${list.collection === undefined ? '' : ` for ${list.collection}`}`,
      )
  }

  #bookmarkIn(note: string | undefined): Bookmark | undefined {
    const { scope, tasks } = this.#parts
    const bookmark = note === undefined ? undefined : (JSON.parse(note) as Bookmark)
    const isGood =
      bookmark?.scope === scope && isWithin(bookmark.savedAt, BOOKMARK_LIFETIME, tasks.clock.now())
    return isGood ? bookmark : undefined
  }

  #noteResumed(which: string, startedAt: number): void {
    const { reporter, follows } = this.#parts
    this.#resumedSince = Math.min(startedAt, this.#resumedSince ?? Infinity)
    if (follows) return
    reporter.warn(
      `${which} was read on from where the last run stopped. The accounts that were brought up to date since ${new Date(startedAt).toISOString()} are left until the next run`,
    )
  }

  async #admit(account: string, wanted: Mention): Promise<void> {
    const { tasks, engine } = this.#parts
    await tasks.until(() => this.#underWay < WIDTH && engine.hasRoom)
    this.#underWay++
    void tasks.start(this.#give(account, wanted).finally(() => this.#underWay--))
    await this.#letOthersRun()
  }

  #allAdmitted(): Promise<void> {
    return this.#parts.tasks.until(() => this.#underWay === 0)
  }

  async #letOthersRun(): Promise<void> {
    if (++this.#steps % BATCH === 0) await setImmediate()
    this.#parts.tasks.signal.throwIfAborted()
  }

  async #give(account: string, wanted: Mention): Promise<void> {
    const { engine, keeper, reporter } = this.#parts
    let did: string | undefined
    this.found++
    try {
      const name = parseAccount(account)
      if (this.#isNew(name)) did = isDid(name) ? name : await this.#didOf(name)
      if (did !== undefined && did !== name && !this.#isNew(did)) did = undefined
    } catch (error) {
      this.#rethrowIfFatal(error)
      return reporter.add({ account, did: undefined, outcome: 'failed', error: error as Error })
    }
    const rev = keeper.trustsLists ? wanted.rev : undefined
    if (did === undefined || !(await engine.want(did, { ...wanted, rev, isRepeat: this.#isRepeat })))
      this.found--
  }

  /** The handle of an account that has gone stops resolving, so then the one that is held under it is asked about. */
  async #didOf(handle: string): Promise<string> {
    const { fetcher, keeper, reporter, tasks } = this.#parts
    try {
      return await fetcher.didOf(handle, tasks.signal)
    } catch (error) {
      const dids = isAccountError(error) ? keeper.rows.didsWithHandle(handle) : []
      if (dids.length !== 1) throw error
      if (keeper.rows.get(dids[0])?.status === 'active')
        reporter.warnOf(
          dids[0],
          `the handle no longer resolves, so ${dids[0]}, which had it, was asked about`,
        )
      return dids[0]
    }
  }

  /** Whether the account is this shard's, and has not been met before. */
  #isNew(account: string): boolean {
    const isNew = (!isDid(account) || this.#parts.shard.has(account)) && !this.#seen.has(account)
    if (isNew) this.#seen.add(account)
    return isNew
  }

  #rethrowIfFatal(error: unknown): void {
    rethrowIfFatal(error, this.#parts.keeper, this.#parts.tasks.signal)
  }
}
