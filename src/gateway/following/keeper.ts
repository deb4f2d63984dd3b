// What the keepers of the cache and of the mirror share: rows, tips and journals in the one store.
import type { CommitProof } from '../../engine/commit.ts'
import type { AccountKeeper, Notes, Rows } from '../../engine/keeper.ts'
import type { Tip } from '../../engine/machine/account.ts'
import { compareRevs } from '../../format/repo/rev.ts'
import type { AccountRow } from '../../runtime/account-row.ts'
import { systemClock } from '../../runtime/clock.ts'
import type { Version } from '../../store/cache/body.ts'
import type { Entry } from '../../store/followed/entry.ts'
import type { FollowedStore } from '../../store/followed/store.ts'
import { DatabaseError } from '../../store/sqlite.ts'

/** A deleted record has to leave the disk within the hour. This leaves time for a queue, and for the database's log. */
export const DELETE_WITHIN = 40 * 60_000
/** A journal that is longer than this is applied and dropped at once. */
const LONGEST_JOURNAL = { bytes: 16 << 20, commits: 4096 }

/** Whether the version may hold a record that is proven to have been removed. Another key's floor says nothing of it. */
export function isBelowFloor(
  entry: Entry | undefined,
  { rev, signingKey }: Pick<Version, 'rev'> & { signingKey?: string },
): boolean {
  return entry?.floor !== undefined && entry.row.key === signingKey && compareRevs(rev, entry.floor) < 0
}

export abstract class StoreKeeper implements AccountKeeper {
  readonly store: FollowedStore
  readonly rows: Rows
  readonly notes: Notes
  /** How long a journal that has removed no record is kept, to answer `since`. */
  readonly #journalLifetime: number

  constructor(store: FollowedStore, journalLifetime: number) {
    this.store = store
    this.notes = store.notes
    this.#journalLifetime = journalLifetime
    this.rows = {
      get: (did) => store.get(did)?.row,
      put: (row) => store.set(row.did, this.withRow(store.get(row.did), row)),
      forget: (did) => this.forget(did),
      *all(): Generator<AccountRow, void> {
        for (const { row } of store.entriesAfter(undefined)) yield row
      },
      nextDue: (areHeld, limit) => store.nextDue(areHeld, limit),
      didsWithHandle: () => [],
    }
  }

  abstract tipOf(did: string): Tip | undefined
  abstract retire(did: string): Promise<void>
  /** Applies the account's journal to its copy, and deletes a copy that is still below its floor. */
  abstract tidy(did: string): Promise<void>

  hasCopy(did: string): boolean {
    return this.tipOf(did) !== undefined
  }

  isIntact(did: string, status: string): Promise<boolean> {
    return Promise.resolve(this.hasCopy(did) === (status === 'active'))
  }

  /** A full disk only holds the work back, or fails one account's visit. */
  isFatal(error: unknown): boolean {
    return error instanceof DatabaseError
  }

  isBackedUp(): boolean {
    return this.store.isFailing || this.store.isOverloaded
  }

  append(did: string, { cid, rev, root, body: blocks }: CommitProof, changes: Partial<Entry> = {}): void {
    const entry = this.store.get(did)
    // The copy has just been lost, and the engine is about to hear of that.
    if (!entry?.tip || !this.hasCopy(did)) return
    const { tip, journal: { lastId: previous = 0, commits = 0, bytes = 0 } = {} } = entry
    const lastId = this.store.addCommit({ previous, since: tip.rev ?? '', blocks })
    const journal = { lastId, commits: commits + 1, bytes: bytes + blocks.length }
    const isTooLong = journal.bytes > LONGEST_JOURNAL.bytes || journal.commits > LONGEST_JOURNAL.commits
    const upkeepAt = isTooLong ? 0 : this.#upkeepWithin(entry, this.#journalLifetime)
    this.store.set(did, { ...entry, ...changes, tip: { cid, rev, root, key: tip.key }, journal, upkeepAt })
  }

  noteDelete(did: string, rev: string): void {
    const entry = this.store.get(did)
    if (!entry || compareRevs(rev, entry.floor) <= 0) return
    const upkeepAt = this.#upkeepWithin(entry, DELETE_WITHIN)
    this.store.set(did, { ...entry, floor: rev, upkeepAt })
    this.store.saveSoon()
  }

  /** No one removes an account from a server by name. */
  erase(did: string): Promise<void> {
    return Promise.resolve(this.forget(did))
  }

  protected forget(did: string): void {
    this.store.set(did, undefined)
  }

  /** Whoever had the old key may have signed a rev that the account will never reach, so a new key has no floor. */
  protected withRow(entry: Entry | undefined, row: AccountRow): Entry {
    return { ...entry, row, floor: entry?.row.key === row.key ? entry.floor : undefined }
  }

  #upkeepWithin({ upkeepAt = Infinity }: Entry, time: number): number {
    return Math.min(upkeepAt, Math.floor(systemClock.now() + time))
  }
}
