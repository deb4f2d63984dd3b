// The engine's keeper for the cache. Its snapshots are files that may be evicted, and only requests bring them.
import type { Tip } from '../../engine/machine/account.ts'
import { compareRevs } from '../../format/repo/rev.ts'
import { systemClock } from '../../runtime/clock.ts'
import type { Agenda } from '../../runtime/concurrency/agenda.ts'
import { hasCode } from '../../runtime/errors.ts'
import type { Version } from '../../store/cache/body.ts'
import type { Store } from '../../store/cache/store.ts'
import type { StoredFile } from '../../store/cache/stored-file.ts'
import type { Converter } from '../converter.ts'
import { snapshotCheck } from '../downloader.ts'
import { storeSnapshot } from '../snapshot.ts'
import type { Following } from './following.ts'
import { type Diff, diffIn, trimJournal } from './journal.ts'
import { DELETE_WITHIN, isBelowFloor, StoreKeeper } from './keeper.ts'

const JOURNAL_LIFETIME = 12 * 3_600_000

export interface CacheKeeperParts {
  following: Following
  cache: Store
  converter: Converter
  /** Its lock for each repo is held by whoever changes that repo's snapshot. */
  agenda: Agenda
}

export class CacheKeeper extends StoreKeeper {
  readonly #parts: CacheKeeperParts

  constructor(parts: CacheKeeperParts) {
    super(parts.following.store, JOURNAL_LIFETIME)
    this.#parts = parts
  }

  tipOf(did: string): Tip | undefined {
    return this.store.get(did)?.tip
  }

  /** The commits that the snapshot lacks. Undefined if it lacks none, or they do not follow from it. */
  unfolded({ did, commit, rev, signingKey }: Version): Diff | undefined {
    const entry = this.store.get(did)
    const tip = entry?.tip
    const isBehind = tip && tip.cid !== commit && tip.key === signingKey && compareRevs(rev, tip.rev) < 0
    return isBehind ? diffIn(this.store, entry, rev, tip) : undefined
  }

  /** Has commits go on from this snapshot, unless the journal does already. With none, the account has no tip. */
  goOnFrom(did: string, held: Version | undefined): void {
    if (held && (held.commit === this.tipOf(did)?.cid || this.unfolded(held))) return
    const tip = held && { cid: held.commit, rev: held.rev, root: undefined, key: held.signingKey }
    this.store.update(did, { tip, journal: undefined })
  }

  /**
   * The snapshot with its journal applied, and proven up to the signed root. If that fails, the journal is dropped and the
   * repo is in doubt. The caller holds its lock.
   */
  async fold(held: StoredFile, isUnasked = false): Promise<StoredFile | undefined> {
    const { cache, converter, following } = this.#parts
    const { did, signingKey, pds } = held.trailer
    const [tip, diff] = [this.tipOf(did), this.unfolded(held.trailer)]
    if (!tip || !diff) return undefined
    const version = { did, signingKey, pds, commit: tip.cid, rev: tip.rev }
    try {
      const check = snapshotCheck({ did, signingKey }, held)
      const conversion = await converter.check(
        check,
        `the journal of ${version.did}`,
        diff.chunks(),
        diff.size,
        'zstd',
      )
      return await storeSnapshot(cache, { conversion, version }, held.checkedAt, isUnasked)
    } catch (error) {
      if (isUnasked && hasCode(error, 'NotEnoughResources')) throw error
      this.goOnFrom(did, undefined)
      following.run?.engine.reload(did)
      return undefined
    }
  }

  tidy(did: string): Promise<void> {
    const { agenda, cache, following } = this.#parts
    return agenda.run(did, async () => {
      const before = await cache.peek(did)
      const held = ((before && (await this.fold(before, true))) ?? before)?.trailer
      // Commits may have come during the fold, and those get a turn of their own.
      const isFollowed = held && (held.commit === this.tipOf(did)?.cid || this.unfolded(held) !== undefined)
      const entry = this.store.get(did)
      const isDoomed = held && isBelowFloor(entry, isFollowed ? { ...held, rev: entry?.tip?.rev } : held)
      if (isFollowed && !isDoomed)
        return trimJournal(this.store, did, held.rev, systemClock.now() + DELETE_WITHIN)
      if (isDoomed) await cache.purge(did)
      this.store.update(did, { tip: undefined, journal: undefined, upkeepAt: undefined })
      following.run?.engine.reload(did)
    })
  }

  /** Only a request's own refresh finds that an account has gone, and that deletes its files. */
  retire(): Promise<void> {
    return Promise.resolve()
  }

  /** A floor that no snapshot has reached outlasts the files, since a PDS that lags or a mirror could bring the record back. */
  protected override forget(did: string): void {
    const entry = this.store.get(did)
    if (entry?.floor === undefined || compareRevs(entry.tip?.rev, entry.floor) >= 0) super.forget(did)
    else if (entry.tip) this.store.update(did, { tip: undefined, journal: undefined })
  }
}
