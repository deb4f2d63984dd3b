import { LRUCache } from 'lru-cache'
import type { Coding } from '../compression/compress.ts'
import { digestOfLink, parseCid } from '../format/bytes/cid.ts'
import type { Digest } from '../format/bytes/digest.ts'
import { carHeader } from '../format/codecs/car/header.ts'
import { compareRevs } from '../format/repo/rev.ts'
import type { Version } from '../snapshot/body.ts'
import type { Head, Journal } from '../snapshot/journal.ts'
import { SNAPSHOT } from '../snapshot/names.ts'
import type { Store } from '../snapshot/store.ts'
import type { StoredFile } from '../snapshot/stored-file.ts'
import type { Check } from '../workers/task.ts'
import type { Converter, Download } from './converter.ts'
import { snapshotCheck } from './downloads.ts'
import { type CheckedCar, checkedCar } from './forwarder.ts'

/** A journal holds records that have since been deleted, so none is kept for long. */
const LIFETIME = 12 * 3_600_000
/** For the indexes, in bytes. */
const COSTS = { journal: 1000, commit: 120, doubt: 200 }

/** What the firehose has told of held repos: the commits that follow their snapshots, and whom to ask about again. */
export class Journals {
  readonly #store: Store
  readonly #converter: Converter
  readonly #onOverflow: () => void
  readonly #journals: LRUCache<string, { journal: Journal }>
  readonly #doubts: LRUCache<string, number>

  /** `onOverflow` is called when a doubt has to be forgotten. */
  constructor(store: Store, converter: Converter, memory: number, onOverflow: () => void) {
    this.#store = store
    this.#converter = converter
    this.#onOverflow = onOverflow
    this.#doubts = new LRUCache({ maxSize: Math.ceil(memory / 2), sizeCalculation: () => COSTS.doubt })
    this.#journals = new LRUCache({
      maxSize: Math.ceil(memory / 2),
      noDisposeOnSet: true,
      dispose: ({ journal }, did) => {
        if (journal.size > journal.folded.end) this.doubt(did)
        void store.discard(journal)
      },
    })
  }

  /** What the PDS vouched for until that time no longer counts, so the next request asks it. */
  doubt(did: string, until = Date.now()): void {
    if (this.#doubts.calculatedSize + COSTS.doubt > this.#doubts.maxSize) {
      this.#doubts.clear()
      this.#onOverflow()
    }
    this.#doubts.set(did, Math.max(until, this.#doubts.get(did) ?? 0))
  }

  /** Whether the PDS has to be asked, and whether there are commits to fold in. */
  factsOf({ trailer, checkedAt }: StoredFile): { doubted: boolean; unfolded: boolean } {
    const journal = this.#of(trailer)
    const doubted = (this.#doubts.get(trailer.did) ?? -1) >= Math.floor(checkedAt)
    if (!doubted) this.#doubts.delete(trailer.did)
    return { doubted, unfolded: journal !== undefined && journal.size > journal.folded.end }
  }

  headOf(held: Version): Head {
    return this.#of(held)?.head ?? held
  }

  async append(held: Version, head: Head, blocks: Uint8Array): Promise<void> {
    let journal = this.#of(held)
    if (journal?.hasRoomFor(blocks.length) === false) {
      if (journal.head.commit !== held.commit) return this.drop(held.did)
      journal = undefined
    }
    if (!journal) this.drop(held.did)
    journal ??= this.#store.startJournal(held)
    // A new box each time, as the cache does not weigh the same value again.
    this.#journals.set(held.did, { journal }, { size: COSTS.journal + COSTS.commit * journal.commits })
    journal.append(head, blocks)
    await this.#store.journalGrew(journal)
  }

  drop(did: string): void {
    this.#journals.delete(did)
  }

  dropOld(): void {
    for (const [did, { journal }] of [...this.#journals])
      if (Date.now() - journal.startedAt > LIFETIME) this.drop(did)
  }

  /** The snapshot with its journal folded in, and proven up to the signed root. If that fails the PDS is left to say. */
  async fold(held: StoredFile): Promise<StoredFile> {
    const { did, signingKey, pds } = held.trailer
    const journal = this.#of(held.trailer) as Journal
    const { head, size: end } = journal
    try {
      const check = snapshotCheck({ did, signingKey }, held)
      const { conversion } = await this.#read(
        check,
        { did, signingKey, pds, ...head },
        journal,
        journal.folded.end,
        end,
      )
      return await conversion.finish(async (output) => {
        const file = await this.#store.put(
          { did, signingKey, pds, ...head },
          SNAPSHOT,
          output,
          held.checkedAt,
        )
        journal.folded = { ...head, end }
        return file
      })
    } catch {
      this.drop(did)
      return held
    }
  }

  /** Whether a diff from the rev could be made here, once the journal is folded in. */
  reachesBack(held: Version, since: string): boolean {
    const journal = this.#of(held)
    const order = compareRevs(since, (journal?.head ?? held).rev)
    return order === 0 || (order < 0 && journal?.startAfter(since) !== undefined)
  }

  /** The blocks that came after the rev and that the snapshot's tree still reaches, if they are all here. */
  async diff(held: Version, since: string, coding: Coding): Promise<CheckedCar | undefined> {
    const { did, signingKey } = held
    const journal = this.#of(held)
    const order = compareRevs(since, held.rev)
    const [start, end] = order === 0 ? [0, 0] : [journal?.startAfter(since), journal?.folded.end]
    if (order > 0 || start === undefined || end === undefined) return undefined
    try {
      const check = { kind: order === 0 ? 'diff' : 'reachable', author: { did, signingKey } } as const
      return {
        ...(await checkedCar(await this.#read(check, held, journal, start, end, coding))),
        fromJournal: true,
      }
    } catch {
      this.drop(did)
      return undefined
    }
  }

  #read(
    check: Check,
    version: Version,
    journal: Journal | undefined,
    start: number,
    end: number,
    coding: Coding = 'zstd',
  ): Promise<Download> {
    async function* car(): AsyncGenerator<Uint8Array, void> {
      yield carHeader([digestOfLink(parseCid(version.commit)) as Digest])
      if (journal && end > start) yield* journal.read(start, end)
    }
    return this.#converter.check(check, version, car(), end - start, coding)
  }

  /** The journal that follows this version. One that has been evicted is dropped. */
  #of({ did, commit }: Version): Journal | undefined {
    const journal = this.#journals.get(did)?.journal
    if (journal && !this.#store.has(journal)) return void this.drop(did)
    // A fold has stored its snapshot, and has yet to say so.
    if (journal?.head.commit === commit) journal.folded = { ...journal.head, end: journal.size }
    return journal?.folded.commit === commit ? journal : undefined
  }
}
