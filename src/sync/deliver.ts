// The third stage: takes changes from the outbox to whoever consumes them.
import { unlessAborted } from '../format/bytes/input.ts'
import { quote } from '../format/bytes/text.ts'
import type { Folder } from '../folder/folder.ts'
import type { Batch } from '../folder/outbox.ts'
import { ConsumerError } from './results.ts'

/** Takes change lines. */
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

/** Delivers in the outbox's order. A batch stays there until its consumer has kept it, so a kill only repeats some. */
export class Courier {
  readonly #folder: Folder
  readonly #sink: ChangeSink | undefined
  readonly #signal: AbortSignal
  readonly #warn: (message: string) => void
  #last: Pick<Batch, 'place' | 'id'> = { place: 0, id: 0 }
  #sending: Promise<void> = Promise.resolve()

  /** With no sink, changes wait for a run that has one. */
  constructor(
    folder: Folder,
    sink: ChangeSink | undefined,
    signal: AbortSignal,
    warn: (message: string) => void,
  ) {
    this.#folder = folder
    this.#sink = sink
    this.#signal = signal
    this.#warn = warn
  }

  /** Resolves once all that has been written is on the disk, and the consumer has been handed every parcel up to this place. */
  async handOver(place: number | undefined): Promise<void> {
    await this.#folder.database.saved()
    const sink = this.#sink
    if (!sink || place === undefined) return
    await unlessAborted((this.#sending = this.#sending.then(() => this.#send(sink, place))), this.#signal)
  }

  async finish(): Promise<void> {
    await this.handOver(this.#folder.outbox.lastPlace)
    await unlessAborted(Promise.resolve(this.#sink?.flush?.()), this.#signal)
    await this.#folder.database.saved()
  }

  async #send(sink: ChangeSink, lastPlace: number): Promise<void> {
    const { outbox, ledger } = this.#folder
    for (;;) {
      this.#signal.throwIfAborted()
      const batch = outbox.after(this.#last, lastPlace)
      if (!batch) return
      const { id, place, did, lines } = batch
      this.#last = { id, place }
      if (lines) {
        await sink.write(lines, () => this.#kept({ id, place })).catch(ConsumerError.rethrow)
        continue
      }
      this.#warn(
        `some changes of ${quote(did)} were damaged while they waited. --replay lists every record again`,
      )
      ledger.set('unlisted', true)
      outbox.remove(batch)
    }
  }

  #kept(batch: Pick<Batch, 'place' | 'id'>): void {
    try {
      this.#folder.outbox.remove(batch)
    } catch {
      // The database has failed or is closed, so the next run repeats the batch.
    }
  }
}
