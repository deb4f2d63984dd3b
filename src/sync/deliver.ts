// The third stage: takes changes from the outbox to whoever consumes them.
import { setImmediate } from 'node:timers/promises'
import { systemClock } from '../runtime/clock.ts'
import { Repeater } from '../runtime/concurrency/repeater.ts'
import type { Folder } from '../store/folder/folder.ts'
import { type Batch, linesOf, type Receipt } from '../store/folder/outbox.ts'
import { concat } from '../format/bytes/buffers.ts'
import { unlessAborted } from '../format/bytes/input.ts'
import { quote } from '../format/bytes/text.ts'
import { ConsumerError } from './results.ts'

/** Small batches are written together, up to this much. */
const GATHER = { bytes: 32 << 10, batches: 256 }
/** With this many changes waiting for a consumer, no more repos are fetched. */
const MAX_BACKLOG = 100_000
/** A sink that has taken this long over one write is away. */
const STALL = 1000
/** The bits by which a batch is marked, where a run has both kinds of consumer. */
const BITS = { sink: 1, outlet: 2 }

type Consumer = keyof typeof BITS

/** Takes change lines, in the outbox's order. */
export interface ChangeSink {
  /**
   * A `consumer`, which is the default, has the folder keep its changes from then on. An `onlooker` only watches one
   * replay. A `drain` drops what waits, and has the folder keep no more.
   */
  role?: 'consumer' | 'onlooker' | 'drain'
  /** Whether it holds nothing from an earlier run, as far as it can tell. Asked once the folder is locked. */
  isEmpty?(): Promise<boolean>
  /** `onKept` has to be called once the lines can no longer be lost, which may be after this has resolved. Calls keep their order. */
  write(lines: Uint8Array, onKept: () => void): Promise<void>
  /** Resolves once every `onKept` has been called. */
  flush?(): Promise<void>
}

/** A consumer that reads the outbox for itself, in an order of its own. */
export interface Outlet {
  /** The parcels up to this place are on the disk, and so may be sent. */
  advanceTo(place: number): void
}

/** How a consumer takes batches out of the outbox. */
export interface Counter {
  /** Undefined if this consumer has kept them already, or if they have been damaged. */
  linesOf(this: void, batch: Batch): Uint8Array | undefined
  /** So many more changes have reached the consumer. Each is counted before its batch is `kept`. */
  took(this: void, changes: number): void
  kept(this: void, receipt: Receipt): void
}

export interface Delivery {
  sink: ChangeSink | undefined
  /** Whether the sink takes `identity` lines. */
  identities: boolean
  signal: AbortSignal
  warn(this: void, message: string): void
  /** Ends the run. */
  fail(this: void, error: unknown): void
}

/** A batch stays in the outbox until its consumer has kept it, so a kill only repeats some. */
export class Courier {
  readonly #folder: Folder
  readonly #delivery: Delivery
  readonly #saving: Repeater
  readonly #following: Repeater
  /** For each consumer, how many of the outbox's changes it has had already. */
  readonly #taken: Partial<Record<Consumer, number>> = {}
  #outlet: Outlet | undefined
  #saved = 0
  #last: Pick<Batch, 'place' | 'id'> = { place: 0, id: 0 }
  #sending: Promise<void> = Promise.resolve()
  #writingSince = Infinity

  /** With no consumer, changes wait for a run that has one. */
  constructor(folder: Folder, delivery: Delivery) {
    this.#folder = folder
    this.#delivery = delivery
    if (delivery.sink) this.#taken.sink = 0
    this.#following = new Repeater(() => this.#sendUpTo(this.#saved), delivery.fail)
    this.#saving = new Repeater(() => this.#save().then(() => this.#following.run()), delivery.fail)
  }

  /** The changes that the slowest consumer has yet to take. */
  get backlog(): number {
    const taken = Object.values(this.#taken)
    return this.#folder.outbox.size - (taken.length === 0 ? 0 : Math.min(...taken))
  }

  /** Whether a consumer is so slow that the backfill should wait for it. */
  get isBehind(): boolean {
    if (systemClock.now() - this.#writingSince > STALL) return true
    return this.#outlet !== undefined && this.backlog >= MAX_BACKLOG
  }

  /** Has to come before anything is delivered. */
  attach<T extends Outlet>(make: (counter: Counter) => T): T {
    const { outbox } = this.#folder
    const both = (): object => ({ sink: outbox.takenBy(BITS.sink), outlet: outbox.takenBy(BITS.outlet) })
    Object.assign(this.#taken, this.#delivery.sink ? both() : { outlet: 0 })
    return (this.#outlet = make(this.#counter('outlet')))
  }

  /** Resolves once all that has been written is on the disk, and the sink has been handed every parcel up to this place. */
  async handOver(place: number | undefined): Promise<void> {
    await this.#save()
    if (place !== undefined) await this.#sendUpTo(place)
  }

  /** Delivers all that has been posted, with no one waiting. However often it is called, it takes no more memory. */
  deliverSoon(): void {
    this.#saving.run()
  }

  async finish(): Promise<void> {
    await this.handOver(this.#folder.outbox.lastPlace)
    await this.flush(this.#delivery.signal)
  }

  /** Takes out of the outbox all that the sink has been handed. */
  async flush(signal: AbortSignal): Promise<void> {
    await unlessAborted(Promise.resolve(this.#delivery.sink?.flush?.()), signal)
    await this.#folder.database.saved()
  }

  async #save(): Promise<void> {
    const { outbox, database } = this.#folder
    const place = outbox.lastPlace
    await database.saved()
    if (place <= this.#saved) return
    this.#saved = place
    this.#outlet?.advanceTo(place)
  }

  async #sendUpTo(place: number): Promise<void> {
    const { sink, signal } = this.#delivery
    if (sink) await unlessAborted((this.#sending = this.#sending.then(() => this.#send(sink, place))), signal)
  }

  async #send(sink: ChangeSink, lastPlace: number): Promise<void> {
    const { signal, identities } = this.#delivery
    const { linesOf, took, kept } = this.#counter('sink')
    for (let isMore = true; isMore;) {
      signal.throwIfAborted()
      const parts: Uint8Array[] = []
      const receipts: Receipt[] = []
      for (let size = 0, count = 0; size < GATHER.bytes && count < GATHER.batches; count++) {
        const batch = this.#folder.outbox.after(this.#last, lastPlace)
        isMore = batch !== undefined
        if (!batch) break
        const { id, place, changes } = batch
        this.#last = { id, place }
        const lines = linesOf(batch)
        if (lines) took(changes)
        if (lines && batch.kind === 'identity' && !identities) kept(batch)
        else if (lines) {
          size += lines.length
          parts.push(lines)
          receipts.push({ id, place, changes })
        }
      }
      if (parts.length > 0) await this.#write(sink, parts, () => receipts.forEach(kept))
      else if (isMore) await setImmediate()
    }
  }

  async #write(sink: ChangeSink, parts: Uint8Array[], onKept: () => void): Promise<void> {
    this.#writingSince = systemClock.now()
    await sink.write(parts.length === 1 ? parts[0] : concat(parts), onKept).catch(ConsumerError.rethrow)
    this.#writingSince = Infinity
  }

  #counter(consumer: Consumer): Counter {
    const taken = this.#taken
    const consumers = Object.keys(taken) as Consumer[]
    const bit = consumers.length > 1 ? BITS[consumer] : 0
    const count = (each: Consumer, changes: number): void => void (taken[each] = (taken[each] ?? 0) + changes)
    const took = (changes: number): void => count(consumer, changes)
    const { outbox, ledger } = this.#folder
    const kept = (receipt: Receipt): void => {
      try {
        if (outbox.remove(receipt, bit)) for (const each of consumers) count(each, -receipt.changes)
      } catch {
        // The database has failed or is closed, so the next run repeats the batch.
      }
    }
    const read = (batch: Batch): Uint8Array | undefined => {
      if (batch.taken & bit) return undefined
      const lines = linesOf(batch)
      if (lines) return lines
      this.#delivery.warn(
        `some changes of ${quote(batch.did)} were damaged while they waited. --replay lists every record again`,
      )
      ledger.set('unlisted', true)
      took(batch.changes)
      return void kept(batch)
    }
    return { took, kept, linesOf: read }
  }
}
