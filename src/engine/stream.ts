// Reads the firehose at the pace at which its events are dealt with, and stores how far that has come.
import { Continuity, type Place } from '../net/firehose/continuity.ts'
import type { Fields } from '../net/firehose/frame.ts'
import { type Relay, Subscription } from '../net/firehose/subscription.ts'
import type { Tasks } from '../runtime/concurrency/tasks.ts'
import { spacedOut } from '../runtime/warnings.ts'
import type { Events } from './events.ts'
import type { Keeper } from './keeper.ts'

/** With this many events being proven, the socket is paused. */
const MAX_OPEN = 128

interface Open {
  /** The event before this one. */
  previous: Place | undefined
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
  #previous: Place | undefined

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

  /** Seconds from the last event's own time to its arrival. */
  get lag(): number {
    return this.#subscription.lag
  }

  /** The last event that has been dealt with, as have all before it. */
  get place(): Place | undefined {
    return this.#open.length > 0 ? this.#open[0].previous : this.#continuity.place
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
    if (this.#open.length >= MAX_OPEN || this.#parts.isHeldBack()) this.#subscription.pause()
    else this.#subscription.resume()
  }

  close(): void {
    this.#subscription.close()
  }

  #receive(type: string, body: Fields): void {
    const { events, tasks, keeper } = this.#parts
    if (tasks.signal.aborted) return this.#stall()
    const previous = this.#previous
    this.#previous = this.#continuity.place
    let rest: Open['rest'] | undefined
    try {
      rest = events.receive(type, body)
    } catch (error) {
      if (!keeper.isFatal(error)) throw error
      rest = Promise.reject(error as Error)
    }
    if (!rest) return
    // `#work` meets its failure, in the stream's order.
    rest.catch(() => undefined)
    if (this.#open.push({ previous, rest }) === 1) void tasks.start(this.#work())
    this.pace()
  }

  /** Keeps the cursor from passing an event that has come after the run was stopped. */
  #stall(): void {
    if (this.#open.length === 0)
      this.#open.push({ previous: this.#previous, rest: Promise.resolve(() => undefined) })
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
