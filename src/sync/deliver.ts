// Delivers the outbox's changes to a run's consumers: a sink, which takes lines in order, and Tap's dispatcher.
import { setImmediate as soon } from 'node:timers'
import { setImmediate } from 'node:timers/promises'
import { sleep, systemClock } from '../runtime/clock.ts'
import { Repeater } from '../runtime/concurrency/repeater.ts'
import type { Folder } from '../store/folder/folder.ts'
import { type Batch, linesOf, type Receipt } from '../store/folder/outbox.ts'
import { concat } from '../format/bytes/buffers.ts'
import { onAbort, unlessAborted } from '../format/bytes/input.ts'
import { quote, splitLines } from '../format/bytes/text.ts'
import { ConsumerError } from './results.ts'

/** Small batches are written together, up to this much. */
const MAX_WRITE = { bytes: 32 << 10, batches: 256 }
/** With this many changes waiting for a consumer, no more repos are fetched. */
const MAX_BACKLOG = 100_000
/** A sink counts as stalled once one write has taken this long. */
const STALL = 1000
/** Live changes that come within so many milliseconds of the last save share the next, with its sync and its send. */
const SAVE_SPACING = 12
/** In a run with both consumers, the first to keep a batch marks it with its bit, and the second deletes it. */
const BITS = { sink: 1, outlet: 2 }

type Consumer = keyof typeof BITS

export type ChangeSink = LineSink | ProgramSink

/** Takes one change at a time, and acks it by resolving. */
export interface ProgramSink extends Omit<LineSink, 'write'> {
  take(line: string, isLive: boolean): Promise<unknown>
}

/** Takes change lines, in the outbox's order. */
export interface LineSink {
  /**
   * A `consumer`, which is the default, has the folder keep its changes from then on. An `onlooker` only watches one
   * replay. A `drain` drops what waits, and has the folder keep no more.
   */
  role?: 'consumer' | 'onlooker' | 'drain'
  /** Whether it holds nothing from an earlier run, as far as it can tell. Asked once the folder is locked. */
  isEmpty?(): Promise<boolean>
  /** `onKept` acks the lines. Call it once they are durable, which may be after this resolves, and in the order of the writes. */
  write(lines: Uint8Array, onKept: () => void): Promise<void>
  /** Resolves once every `onKept` has been called. */
  flush?(): Promise<void>
}

/** A consumer that reads the outbox for itself, in an order of its own. */
export interface Outlet {
  /** The parcels up to this place are on the disk, and so may be sent. */
  advanceTo(place: number): void
}

/** How one consumer reads and acks the outbox's batches. */
export interface OutboxAccess {
  /** Undefined if this consumer has kept them already, or if they have been damaged. */
  linesOf(this: void, batch: Batch): Uint8Array | undefined
  /** Takes so many changes off the backlog. Call it for all of a batch's changes before `kept`. */
  took(this: void, changes: number): void
  /** Acks the batch. It is deleted once every consumer has done so. */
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
  readonly #saveLoop: Repeater
  readonly #sendLoop: Repeater
  /** For each consumer, how many of the outbox's changes it has had already. */
  readonly #delivered: Partial<Record<Consumer, number>> = {}
  #outlet: Outlet | undefined
  #savedPlace = 0
  #nextSaveAt = 0
  #lastSent: Pick<Batch, 'place' | 'id'> = { place: 0, id: 0 }
  #sending: Promise<void> = Promise.resolve()
  #writingSince = Infinity
  /** The id of the batch that an earlier run's program was in, and how many of its changes that had. */
  readonly #ackedBefore: number[]

  /** With no consumer, changes wait for a run that has one. */
  constructor(folder: Folder, delivery: Delivery) {
    this.#folder = folder
    this.#delivery = delivery
    this.#ackedBefore = folder.notes.get('acked')?.split(' ').map(Number) ?? []
    if (delivery.sink) this.#delivered.sink = 0
    this.#sendLoop = new Repeater(() => this.#sendUpTo(this.#savedPlace), delivery.fail)
    this.#saveLoop = new Repeater(() => this.#saveAndSend(), delivery.fail)
  }

  /** The changes that the slowest consumer has yet to take. */
  get backlog(): number {
    const counts = Object.values(this.#delivered)
    return this.#folder.outbox.size - (counts.length === 0 ? 0 : Math.min(...counts))
  }

  /** Whether a consumer has to be handed a version's changes before that version may become the file. */
  get hasSink(): boolean {
    return this.#delivery.sink !== undefined
  }

  /** Whether a consumer is so slow that the backfill should wait for it. */
  get isBehind(): boolean {
    if (systemClock.now() - this.#writingSince > STALL) return true
    return this.#outlet !== undefined && this.backlog >= MAX_BACKLOG
  }

  /** Adds the outlet. Call it before anything is delivered. */
  attach<T extends Outlet>(make: (access: OutboxAccess) => T): T {
    const { outbox } = this.#folder
    const both = (): object => ({ sink: outbox.takenBy(BITS.sink), outlet: outbox.takenBy(BITS.outlet) })
    Object.assign(this.#delivered, this.#delivery.sink ? both() : { outlet: 0 })
    return (this.#outlet = make(this.#accessFor('outlet')))
  }

  /** Resolves once all that has been written is on the disk, and the sink has been handed every parcel up to this place. */
  async handOver(place: number | undefined): Promise<void> {
    await this.#save()
    if (place !== undefined) await this.#sendUpTo(place)
  }

  /** Delivers all that has been posted, in the background. Calls that overlap are coalesced. */
  deliverSoon(): void {
    this.#saveLoop.run()
  }

  async finish(): Promise<void> {
    await this.handOver(this.#folder.outbox.lastPlace)
    await this.flush(this.#delivery.signal)
  }

  /** Waits until the sink has acked all that it was handed, and the outbox has been saved without it. */
  async flush(signal: AbortSignal): Promise<void> {
    await unlessAborted(Promise.resolve(this.#delivery.sink?.flush?.()), signal)
    await this.#folder.database.saved()
  }

  async #saveAndSend(): Promise<void> {
    const wait = this.#nextSaveAt - systemClock.now()
    if (wait > 0) await sleep(wait)
    this.#nextSaveAt = systemClock.now() + SAVE_SPACING
    await this.#save()
    this.#sendLoop.run()
  }

  async #save(): Promise<void> {
    const { outbox, database } = this.#folder
    const place = outbox.lastPlace
    await database.saved()
    if (place <= this.#savedPlace) return
    this.#savedPlace = place
    this.#outlet?.advanceTo(place)
  }

  async #sendUpTo(place: number): Promise<void> {
    const { sink, signal } = this.#delivery
    if (sink) await unlessAborted((this.#sending = this.#sending.then(() => this.#send(sink, place))), signal)
  }

  async #send(sink: ChangeSink, lastPlace: number): Promise<void> {
    const { signal, identities } = this.#delivery
    const { linesOf, took, kept } = this.#accessFor('sink')
    for (let isMore = true; isMore;) {
      signal.throwIfAborted()
      const parts: Uint8Array[] = []
      const receipts: Receipt[] = []
      for (let size = 0, count = 0; size < MAX_WRITE.bytes && count < MAX_WRITE.batches; count++) {
        const batch = this.#folder.outbox.after(this.#lastSent, lastPlace)
        isMore = batch !== undefined
        if (!batch) break
        const { id, place, changes } = batch
        this.#lastSent = { id, place }
        const lines = linesOf(batch)
        if (lines) took(changes)
        if (lines && batch.kind === 'identity' && !identities) kept(batch)
        else if (lines && 'take' in sink) await this.#feed(sink, batch, lines).then(() => kept(batch))
        else if (lines) {
          size += lines.length
          parts.push(lines)
          receipts.push({ id, place, changes })
        }
      }
      if (parts.length > 0 && 'write' in sink) await this.#write(sink, parts, () => receipts.forEach(kept))
      else if (isMore) await setImmediate()
    }
  }

  /** A batch leaves the outbox only whole, so how far the program has come in it is noted apart, whenever it waits or stops. */
  async #feed(sink: ProgramSink, { id, kind }: Batch, bytes: Uint8Array): Promise<void> {
    const [{ notes }, { signal, fail }] = [this.#folder, this.#delivery]
    const lines = splitLines(bytes)
    const [notedId, noted] = this.#ackedBefore
    let acked = notedId === id ? noted : 0
    let pending: NodeJS.Immediate | undefined
    const note = (): void => {
      pending = undefined
      try {
        if (acked > 0 && acked < lines.length) notes.set('acked', `${id} ${acked}`)
      } catch (error) {
        fail(error)
      }
    }
    const unlink = onAbort(signal, note)
    try {
      while (acked < lines.length) {
        signal.throwIfAborted()
        this.#writingSince = systemClock.now()
        await sink.take(lines[acked], kind === 'live').catch(ConsumerError.rethrow)
        acked++
        pending ??= soon(() => signal.aborted || note())
      }
    } finally {
      this.#writingSince = Infinity
      clearImmediate(pending)
      if (!signal.aborted) note()
      unlink()
    }
  }

  async #write(sink: LineSink, parts: Uint8Array[], onKept: () => void): Promise<void> {
    this.#writingSince = systemClock.now()
    await sink.write(parts.length === 1 ? parts[0] : concat(parts), onKept).catch(ConsumerError.rethrow)
    this.#writingSince = Infinity
  }

  #accessFor(consumer: Consumer): OutboxAccess {
    const delivered = this.#delivered
    const consumers = Object.keys(delivered) as Consumer[]
    const bit = consumers.length > 1 ? BITS[consumer] : 0
    const count = (each: Consumer, changes: number): void =>
      void (delivered[each] = (delivered[each] ?? 0) + changes)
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
