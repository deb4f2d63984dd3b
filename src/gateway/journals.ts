import { systemClock } from '../runtime/clock.ts'
import type { Coding } from '../runtime/compression/compress.ts'
import type { Agenda } from '../runtime/concurrency/agenda.ts'
import { GatewayError } from '../runtime/errors.ts'
import { digestOfLink, parseCid } from '../format/bytes/cid.ts'
import { carHeader } from '../format/codecs/car/header.ts'
import { compareRevs } from '../format/repo/rev.ts'
import type { Version } from '../store/cache/body.ts'
import type { Head, CacheJournal } from '../store/cache/journal.ts'
import type { Store } from '../store/cache/store.ts'
import type { StoredFile } from '../store/cache/stored-file.ts'
import { type CheckedCar, checkedCar } from './checked-car.ts'
import type { Converter } from './converter.ts'
import { snapshotCheck } from './downloader.ts'
import type { Followed } from './freshness.ts'
import { storeSnapshot } from './snapshot.ts'

/** A journal holds records that have since been deleted, so none is kept for long. */
const LIFETIME = 12 * 3_600_000
/** Bytes of memory for each journal, commit and doubt. */
const COSTS = { journal: 1000, commit: 120, doubt: 200 }

/** The stream that the journals are written from. */
export interface Feed {
  readonly connected: boolean
  isUnbrokenSince(time: number): boolean
  broke(reason: string): void
}

function costOf({ commits }: CacheJournal): number {
  return COSTS.journal + COSTS.commit * commits
}

/** A CAR under this commit, of whatever blocks there are. */
async function* carOf(commit: string, blocks?: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array, void> {
  const root = digestOfLink(parseCid(commit))
  if (root === undefined) throw new GatewayError('InvalidRepo', `${commit} cannot be the CID of a commit`)
  yield carHeader([root])
  if (blocks) yield* blocks
}

/**
 * For each held repo, the firehose's commits since its snapshot, and whether it is in doubt, so that its PDS has to be
 * asked. Callers of `append`, `fold`, `doubt` and `confirmedFor` hold the repo's lock in the agenda.
 */
export class Journals {
  readonly #store: Store
  readonly #converter: Converter
  readonly #agenda: Agenda
  /** The memory for the journals' indexes, and as much again for the doubts. */
  readonly #share: number
  /** The one that has gone longest without a commit is first. */
  readonly #journals = new Map<string, CacheJournal>()
  readonly #doubts = new Set<string>()
  #cost = 0
  #feed: Feed | undefined

  constructor(store: Store, converter: Converter, agenda: Agenda, memory: number) {
    this.#store = store
    this.#converter = converter
    this.#agenda = agenda
    this.#share = memory / 2
  }

  feedFrom(feed: Feed): void {
    this.#feed = feed
  }

  get isFed(): boolean {
    return this.#feed?.connected ?? false
  }

  /** Undefined if no firehose is followed. */
  factsOf({ trailer, checkedAt }: StoredFile): Followed | undefined {
    if (!this.#feed) return undefined
    const head = this.#journals.get(trailer.did)?.head ?? trailer
    const isBehind = head.commit !== trailer.commit
    const unfolded = isBehind ? this.#journalOf(trailer) : undefined
    return {
      unfolded,
      // Known commits that cannot be folded in, as after an eviction, have to come from the PDS.
      doubted: this.#doubts.has(trailer.did) || (isBehind && !unfolded),
      unbroken: this.#feed.isUnbrokenSince(checkedAt),
    }
  }

  headOf(held: Version): Head {
    return this.#journalOf(held)?.head ?? held
  }

  /** Whether a diff from the rev could be made here, once the journal is folded in. */
  reachesBack(held: Version, since: string): boolean {
    const order = compareRevs(since, this.headOf(held).rev)
    return order === 0 || (order < 0 && this.#journalOf(held)?.startAfter(since) !== undefined)
  }

  /** Marks the repo, so that the next request asks its PDS. */
  doubt(did: string): void {
    if (!this.#feed) return
    if ((this.#doubts.size + 1) * COSTS.doubt > this.#share) {
      this.#doubts.clear()
      this.#feed.broke('too many repos are in doubt')
    }
    this.#doubts.add(did)
  }

  /** The PDS has answered with this version, after every event that has been applied. */
  confirmedFor(held: Version): void {
    if (!this.#journalOf(held)) this.#drop(held.did)
    this.#doubts.delete(held.did)
  }

  /** Adds the commit that follows `headOf(held)`. False if the journal was full, and has been dropped. */
  async append(held: Version, head: Head, blocks: Uint8Array): Promise<boolean> {
    const { did } = held
    let journal = this.#journalOf(held)
    if (!journal?.hasRoomFor(blocks.length)) {
      const isAhead = journal !== undefined && journal.head.commit !== held.commit
      this.#drop(did)
      if (isAhead) return false
      journal = this.#store.startJournal(held)
    }
    this.#unlist(did)
    try {
      journal.append(head, blocks)
    } finally {
      this.#journals.set(did, journal)
      this.#cost += costOf(journal)
    }
    for (const oldest of this.#journals.keys()) {
      if (this.#cost <= this.#share) break
      this.#drop(oldest)
    }
    await this.#store.journalGrew(journal)
    return true
  }

  /** The snapshot with its journal folded in, and proven up to the signed root. If that fails, the repo is in doubt. */
  async fold(held: StoredFile, journal: CacheJournal): Promise<StoredFile | undefined> {
    const { did, signingKey, pds } = held.trailer
    const { head, folded, size: end } = journal
    const version = { did, signingKey, pds, ...head }
    try {
      const car = carOf(head.commit, journal.read(folded.end, end))
      const check = snapshotCheck({ did, signingKey }, held)
      const conversion = await this.#converter.check(check, version, car, end - folded.end, 'zstd')
      const file = await storeSnapshot(this.#store, { conversion, version }, held.checkedAt)
      journal.folded = { ...head, end }
      return file
    } catch {
      this.#drop(did)
      return undefined
    }
  }

  /** The blocks that came after the rev and that the snapshot's tree still reaches, if they are all here. */
  async diff(held: Version, since: string, coding: Coding): Promise<CheckedCar | undefined> {
    const { did, signingKey } = held
    const journal = this.#journalOf(held)
    const order = compareRevs(since, held.rev)
    const [start, end] = order === 0 ? [0, 0] : [journal?.startAfter(since), journal?.folded.end]
    if (order > 0 || start === undefined || end === undefined) return undefined
    try {
      const car = carOf(held.commit, end > start ? journal?.read(start, end) : undefined)
      const check = { kind: order === 0 ? 'diff' : 'reachable', author: { did, signingKey } } as const
      const conversion = await this.#converter.check(check, held, car, end - start, coding)
      return { ...(await checkedCar(conversion, held.rev)), fromJournal: true }
    } catch {
      this.#dropUnderLock(did)
      return undefined
    }
  }

  dropOld(): void {
    for (const [did, { startedAt }] of this.#journals)
      if (systemClock.now() - startedAt > LIFETIME) this.#dropUnderLock(did)
  }

  /** The journal that follows this version, unless the cache has evicted it. */
  #journalOf({ did, commit }: Version): CacheJournal | undefined {
    const journal = this.#journals.get(did)
    return journal?.folded.commit === commit && this.#store.has(journal) ? journal : undefined
  }

  #dropUnderLock(did: string): void {
    void this.#agenda.reportOnce(did, 'drop journal', () => this.#drop(did))
  }

  #drop(did: string): void {
    const journal = this.#unlist(did)
    if (!journal) return
    if (journal.size > journal.folded.end) this.doubt(did)
    void this.#store.discard(journal)
  }

  #unlist(did: string): CacheJournal | undefined {
    const journal = this.#journals.get(did)
    if (journal) this.#cost -= costOf(journal)
    this.#journals.delete(did)
    return journal
  }
}
