// One host's list of accounts: how far it has been read, and the bounds on a host that lists without end.
import { backoff } from '../../runtime/backoff.ts'
import type { Slot } from '../../runtime/concurrency/scheduler.ts'
import { inLanes } from '../../runtime/concurrency/lanes.ts'
import { GatewayError, hasCode } from '../../runtime/errors.ts'
import type { FinderParts } from '../find.ts'
import { type ListedAccount, type Page, readPage } from '../listing.ts'
import type { ListedHost } from './hosts.ts'
import type { RowKind, RowSource } from './rows.ts'

/** How many rows of a page are looked up at a time. */
const WIDTH = 8
/**
 * A host may list this many rows, and this many more for each account that the relay has seen there. That count can be
 * far too low, since a relay knows only the accounts that have written.
 */
const ROWS = { least: 20_000, perCounted: 20, ifUncounted: 100_000 }
/** Each foreign row costs a look-up. A host may have this many, and one more for every so many of its own. With a few it is `isSuspect`. */
const FOREIGN = { least: 500, perOwn: 10, suspect: 20 }
/** It may have this many pages more than it has rows. */
const SPARE_PAGES = 100
/** After so many failed look-ups in a row the directory is taken to be down, and the page is left for the next try. */
const MAX_UNRESOLVED = 16
const FOREIGN_MEANS = 'whose DIDs name another host or are unknown to the directory'
const MAX_CURSOR = 2000
const NO_ROWS = { pages: 0, rows: 0, own: 0, foreign: 0, unknown: 0 }
/** A list that is mostly unknown to the directory is read again after these waits, since a copy of that may be behind. */
const REREAD = { first: 2000, last: 3_600_000 }

/** One pass over the list, as it is stored. Every account before the cursor has been given to the engine. */
interface Reading {
  scope: string
  era: number | undefined
  startedAt: number
  cursor?: string
  pages: number
  rows: number
  own: number
  foreign: number
  /** Those of the foreign rows that the directory does not know. */
  unknown: number
  /** There once it has ended. */
  end?: 'complete' | 'cut'
  /** When the last complete reading of this era began. An account that has not been checked since has dropped out. */
  completeAt: number | undefined
}

/** A round reads every list once. */
export interface Round {
  scope: string
  era: number | undefined
  startedAt: number
  isDone?: boolean
}

export type TakeRow = (row: ListedAccount, source: RowSource) => Promise<RowKind>

export class HostList {
  readonly host: string
  readonly isRelay: boolean
  listed: ListedHost
  /** Whether it is being read. */
  isOpen = false
  /** The tries in a row that have failed, and when the next one is due. */
  failures = 0
  retryAt = 0
  /** When it is to be read again, though it has ended in this round. */
  rereadAt = Infinity
  #rereads = 0
  readonly #parts: FinderParts
  #reading: Reading | undefined
  #wasCut: boolean
  /** The cursors that this process has had in this reading, to see pages that go round in a circle. */
  #cursors = new Set<string>()

  constructor(parts: FinderParts, listed: ListedHost, isRelay: boolean) {
    this.#parts = parts
    this.listed = listed
    this.host = new URL(listed.url).host
    this.isRelay = isRelay
    const stored = JSON.parse(parts.keeper.notes.get(`host ${listed.url}`) ?? 'null') as Reading | null
    if (stored?.scope === parts.scope && stored.startedAt <= parts.tasks.clock.now()) this.#reading = stored
    this.#wasCut = this.#reading?.end === 'cut'
    if (this.#reading?.end) this.#planReread(this.#reading)
  }

  get reading(): Readonly<Reading> | undefined {
    return this.#reading
  }

  /** Whether it cannot be read now, had to be cut short or has only unknown DIDs, and so shows nothing of the accounts that it has not given. */
  get isFailing(): boolean {
    return this.failures > 0 || this.#wasCut || (this.#rereads > 0 && this.#reading?.own === 0)
  }

  /** When its last complete reading in that era began. */
  completeAt(era: number | undefined): number | undefined {
    return this.#reading?.era === era ? this.#reading?.completeAt : undefined
  }

  /** How its reading in that round has ended, if it has. */
  endIn({ era, startedAt }: Round): Reading['end'] {
    const reading = this.#reading
    return reading && reading.era === era && reading.startedAt >= startedAt ? reading.end : undefined
  }

  /** Reads one page, going on from where the list was left if it can. Resolves to whether the reading has ended. */
  async readOn(round: Round, isRepeat: boolean, take: TakeRow, slot: Slot): Promise<boolean> {
    const reading = this.#resume(round)
    const page = await this.#ask(reading, round)
    await slot.work()
    const source = { host: this.host, isRelay: this.isRelay, era: reading.era, isRepeat }
    // The stored counts go with the stored cursor, so a page that fails halfway changes neither.
    const next = { ...reading, cursor: page.cursor, pages: reading.pages + 1 }
    let unresolved = 0
    await inLanes(page.rows, WIDTH, async (row) => {
      if (this.#excessOf(next) !== undefined) return
      const isPlc = row.account.startsWith('did:plc:')
      // A did:web's site may be silent, and other lists must not wait for that.
      if (!isPlc) slot.wait()
      const kind = await take(row, { ...source, isSuspect: !isPlc && next.foreign >= FOREIGN.suspect })
      next.rows++
      if (kind === 'own') next.own++
      else if (kind === 'foreign' || kind === 'unknown' || (kind === 'unresolved' && !isPlc)) next.foreign++
      if (kind === 'unknown' && isPlc) next.unknown++
      unresolved = kind === 'unresolved' && isPlc ? unresolved + 1 : 0
      if (unresolved >= MAX_UNRESOLVED)
        throw new GatewayError('UpstreamFailure', 'the directory does not resolve its accounts')
    })
    this.#advance(next, isRepeat)
    return next.end !== undefined
  }

  #resume({ era, scope }: Round): Reading {
    const last = this.#reading
    if (last && last.end === undefined && last.era === era) return last
    this.#cursors.clear()
    const startedAt = Math.floor(this.#parts.tasks.clock.now())
    const completeAt = last?.era === era ? last?.completeAt : undefined
    return (this.#reading = { scope, era, startedAt, ...NO_ROWS, completeAt })
  }

  /** A cursor is given up if it fails and is from an earlier round, or if an earlier run stored it and the host refuses it. */
  async #ask(reading: Reading, round: Round): Promise<Page<ListedAccount>> {
    const { fetcher, tasks } = this.#parts
    try {
      return await readPage(
        fetcher,
        { url: this.listed.url, isGuarded: !this.isRelay, isStrict: true },
        reading.cursor,
        tasks.signal,
      )
    } catch (error) {
      const isRefused = this.#cursors.size === 0 && hasCode(error, 'InvalidRequest')
      const isOld = reading.startedAt < round.startedAt
      if (tasks.signal.aborted || reading.cursor === undefined || !(isRefused || isOld)) throw error
      this.#cursors.clear()
      const startedAt = Math.floor(tasks.clock.now())
      Object.assign(reading, { startedAt, cursor: undefined, ...NO_ROWS })
      return this.#ask(reading, round)
    }
  }

  #advance(reading: Reading, isRepeat: boolean): void {
    const { keeper, reporter } = this.#parts
    const { cursor, foreign } = reading
    const isCircle = cursor !== undefined && (this.#cursors.has(cursor) || cursor.length > MAX_CURSOR)
    const excess = isCircle ? 'has pages that go round in a circle' : this.#excessOf(reading)
    const which = `the list at ${this.host}`
    const isNews = !isRepeat && this.#rereads === 0
    if (excess !== undefined) {
      Object.assign(reading, { end: 'cut', cursor: undefined, completeAt: undefined })
      if (!this.#wasCut || isNews)
        reporter.warn(`${which} ${excess}, so it is read no further, and may lack accounts`)
    } else if (cursor === undefined) {
      Object.assign(reading, { end: 'complete', completeAt: reading.startedAt })
      if (foreign > 0 && !this.isRelay && isNews)
        reporter.warn(
          `${which} has ${foreign.toLocaleString('en')} foreign rows, ${FOREIGN_MEANS}. They count for nothing`,
        )
    } else this.#cursors.add(cursor)
    if (reading.end) [this.#cursors, this.#wasCut] = [new Set(), reading.end === 'cut']
    if (reading.end) this.#planReread(reading)
    this.#reading = reading
    keeper.notes.set(`host ${this.listed.url}`, JSON.stringify(reading))
  }

  #planReread({ own, unknown }: Reading): void {
    this.#rereads = unknown > own && !this.isRelay ? this.#rereads + 1 : 0
    this.rereadAt =
      this.#rereads > 0 ? this.#parts.tasks.clock.now() + backoff(REREAD, this.#rereads) : Infinity
  }

  /** The bound that the list has passed, if any. The user has chosen the relay, so its rows have none. */
  #excessOf({ pages, rows, own, foreign }: Reading): string | undefined {
    if (pages > rows + SPARE_PAGES) return 'has endless empty pages'
    if (this.isRelay) return undefined
    if (foreign > FOREIGN.least + own / FOREIGN.perOwn)
      return `has over ${FOREIGN.least} foreign rows, ${FOREIGN_MEANS}`
    const most = ROWS.least + ROWS.perCounted * (this.listed.accounts ?? ROWS.ifUncounted)
    return rows > most
      ? `has over ${most.toLocaleString('en')} rows, far more than the relay knows of`
      : undefined
  }
}
