// Reads the firehose at the pace at which its events are dealt with, and stores how far that has come.
import { messageOf } from '../format/errors.ts'
import { Continuity, type Place } from '../net/firehose/continuity.ts'
import type { Fields } from '../net/firehose/frame.ts'
import { type Relay, Subscription } from '../net/firehose/subscription.ts'
import type { Cancel } from '../runtime/clock.ts'
import type { Tasks } from '../runtime/concurrency/tasks.ts'
import { spacedOut } from '../runtime/warnings.ts'
import type { Events } from './events.ts'
import type { Keeper } from './keeper.ts'

/** With this many events being proven, the socket is paused. */
const MAX_OPEN = 128
/** For how many milliseconds after that the stream counts as behind. */
const BEHIND_FOR = 50

/**
 * An event waits until this long after the last batch began, unless so many have gathered. A batch shares its save and its
 * send, and each of its steps is cold only once, which for a few hundred events a second saves a third of their cost.
 */
const BATCH = { spacing: 16, size: 64 }

interface Gathered {
  /** The event before this one. */
  previous: Place | undefined
  type: string
  body: Fields
}

interface Open extends Pick<Gathered, 'previous'> {
  rest: Promise<() => void>
}

interface Stored {
  scope: string
  seq: string
  mark: string
}

export interface StreamParts {
  relay: Relay
  keeper: Keeper
  tasks: Tasks
  events: Events
  /** Names what is followed. A cursor that was stored for anything else proves nothing. */
  scope: string
  isHeldBack(this: void): boolean
  onBreak(this: void): void
  warn(this: void, message: string): void
}

export class Stream {
  readonly #parts: StreamParts
  readonly #continuity: Continuity
  readonly #subscription: Subscription
  readonly #open: Open[] = []
  readonly #gathered: Gathered[] = []
  #previous: Place | undefined
  #nextBatchAt = 0
  #behindUntil = 0
  #cancelBatch: Cancel | undefined

  constructor(parts: StreamParts) {
    const { relay, keeper, scope, tasks, onBreak } = parts
    const host = new URL(relay.url).host
    const warn = (message: string): void => {
      if (!tasks.signal.aborted) tasks.guard(() => parts.warn(message))
    }
    const [warnOfBreak, warnOfOutage] = [spacedOut(tasks.clock, warn), spacedOut(tasks.clock, warn)]
    this.#parts = parts
    const stored = JSON.parse(keeper.notes.get('cursor') ?? 'null') as Stored | null
    this.#previous = stored?.scope === scope ? { seq: BigInt(stored.seq), mark: stored.mark } : undefined
    if (!this.#previous) onBreak()
    this.#continuity = new Continuity(this.#previous, (reason) => {
      tasks.guard(onBreak)
      if (reason !== undefined)
        warnOfBreak(`${reason}. Events may have been missed, so every account is checked`)
    })
    const log = {
      info: () => undefined,
      error: () => undefined,
      warn: (detail: unknown) =>
        warnOfOutage(
          `the firehose of ${host} is not connected, and is tried again: ${(detail as { reason: string }).reason}`,
        ),
    }
    this.#subscription = new Subscription(
      relay,
      (type, body) => this.#receive(type, body),
      log,
      this.#continuity,
    )
  }

  get isConnected(): boolean {
    return this.#subscription.connected
  }

  /** Whether events are coming faster than they are dealt with. */
  get isBehind(): boolean {
    return this.#parts.tasks.clock.now() < this.#behindUntil
  }

  /** Seconds from the last event's own time to its arrival. */
  get lag(): number {
    return this.#subscription.lag
  }

  /** The last event that has been dealt with, as have all before it. */
  get place(): Place | undefined {
    const first = this.#open.at(0) ?? this.#gathered.at(0)
    return first ? first.previous : this.#continuity.place
  }

  /** Resolves once the first attempt has ended, either way. */
  connect(): Promise<void> {
    return this.#subscription.connect()
  }

  /** The cursor goes into the transaction that has its events' work, or into a later one. */
  saveCursor(): void {
    const { keeper, scope } = this.#parts
    const { place } = this
    const stored: Stored | undefined = place && { scope, seq: String(place.seq), mark: place.mark }
    keeper.notes.set('cursor', stored && JSON.stringify(stored))
  }

  /** Pauses or resumes the socket. It has to be called now and then, as nothing says when `isHeldBack` has ended. */
  pace(): void {
    const isFull = this.#open.length >= MAX_OPEN
    if (isFull) this.#behindUntil = this.#parts.tasks.clock.now() + BEHIND_FOR
    if (isFull || this.#parts.isHeldBack()) this.#subscription.pause()
    else this.#subscription.resume()
  }

  close(): void {
    this.#cancelBatch?.()
    this.#subscription.close()
  }

  #receive(type: string, body: Fields): void {
    const { clock, signal, guard } = this.#parts.tasks
    // Once the run has stopped, one event is enough to keep the cursor from passing it.
    if (signal.aborted && this.#gathered.length > 0) return
    this.#gathered.push({ previous: this.#previous, type, body })
    this.#previous = this.#continuity.place
    const wait = this.#nextBatchAt - clock.now()
    const begin = (): void => guard(() => this.#beginBatch())
    if (wait <= 0 || this.#gathered.length >= BATCH.size) begin()
    else this.#cancelBatch ??= clock.after(wait, begin)
  }

  #beginBatch(): void {
    const { tasks } = this.#parts
    this.#cancelBatch?.()
    this.#cancelBatch = undefined
    if (tasks.signal.aborted) return
    this.#nextBatchAt = tasks.clock.now() + BATCH.spacing
    for (const event of this.#gathered.splice(0)) {
      const rest = this.#begin(event)
      if (!rest) continue
      // `#work` meets its failure, in the stream's order.
      rest.catch(() => undefined)
      if (this.#open.push({ previous: event.previous, rest }) === 1) void tasks.start(this.#work())
    }
    this.pace()
  }

  #begin({ type, body }: Gathered): Open['rest'] | undefined {
    const { events, keeper } = this.#parts
    try {
      return events.receive(type, body)
    } catch (error) {
      if (keeper.isFatal(error)) return Promise.reject(error as Error)
      return void this.#subscription.broke(messageOf(error))
    }
  }

  async #work(): Promise<void> {
    while (this.#open.length > 0) {
      const finish = await this.#open[0].rest
      this.#parts.tasks.signal.throwIfAborted()
      finish()
      this.#open.shift()
      this.pace()
    }
  }
}
