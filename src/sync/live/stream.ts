// Reads the firehose at the pace at which its events are dealt with, and stores how far that has come.
import { Continuity, type Place } from '../../net/firehose/continuity.ts'
import type { Fields } from '../../net/firehose/frame.ts'
import { Subscription } from '../../net/firehose/subscription.ts'
import { endsTheRun } from '../states.ts'
import type { Context } from '../context.ts'
import type { Tasks } from '../tasks.ts'
import type { Follower } from './follower.ts'

/** The most events that are being proven, or that wait for the directory, before the socket is paused. */
const MAX_OPEN = { proofs: 128, lookUps: 512 }
/** The same warning is given no more often than this. */
const WARN_EVERY = 60_000

interface Step {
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
  context: Context
  tasks: Tasks
  follower: Follower
  url: string
  /** Names what is followed. A cursor that was stored for anything else proves nothing. */
  scope: string
  onBreak(this: void): void
}

export class Stream {
  readonly #parts: StreamParts
  readonly #continuity: Continuity
  readonly #subscription: Subscription
  readonly #steps: Step[] = []
  readonly #warnedAt = new Map<string, number>()
  #previous: Place | undefined

  constructor(parts: StreamParts) {
    const { context, url, scope, tasks, onBreak } = parts
    const host = new URL(url).host
    this.#parts = parts
    const stored = JSON.parse(context.folder.notes.get('cursor') ?? 'null') as Stored | null
    this.#previous = stored?.scope === scope ? { seq: BigInt(stored.seq), mark: stored.mark } : undefined
    if (!this.#previous) onBreak()
    this.#continuity = new Continuity(this.#previous, (reason) => {
      tasks.guard(onBreak)
      if (reason !== undefined)
        this.#warn('break', `${reason}. Events may have been missed, so every account is checked`)
    })
    const log = {
      info: () => undefined,
      error: () => undefined,
      warn: (detail: unknown) =>
        this.#warn(
          'down',
          `the firehose of ${host} is not connected, and is tried again: ${(detail as { reason: string }).reason}`,
        ),
    }
    const relay = { url, client: context.fetcher.client }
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
    return this.#steps.length > 0 ? this.#steps[0].previous : this.#continuity.place
  }

  /** Resolves once the first attempt has ended, either way. */
  connect(): Promise<void> {
    return this.#subscription.connect()
  }

  /** Called often. The cursor goes into the transaction that has its events' work, or into a later one. */
  tick(): void {
    const { context, scope } = this.#parts
    const { place } = this
    const stored: Stored | undefined = place && { scope, seq: String(place.seq), mark: place.mark }
    context.folder.notes.set('cursor', stored && JSON.stringify(stored))
    this.#pace()
  }

  close(): void {
    this.#subscription.close()
  }

  #receive(type: string, body: Fields): void {
    const { follower, tasks, context } = this.#parts
    if (context.signal.aborted) return this.#stall()
    const previous = this.#previous
    this.#previous = this.#continuity.place
    let rest: Step['rest'] | undefined
    try {
      rest = follower.receive(type, body)
    } catch (error) {
      if (!endsTheRun(error)) throw error
      rest = Promise.reject(error as Error)
    }
    if (!rest) return
    // Its failure is met in its turn.
    rest.catch(() => undefined)
    if (this.#steps.push({ previous, rest }) === 1) tasks.start(this.#work())
    this.#pace()
  }

  /** Keeps the cursor from passing an event that has come after the run was stopped. */
  #stall(): void {
    if (this.#steps.length === 0)
      this.#steps.push({ previous: this.#previous, rest: Promise.resolve(() => undefined) })
  }

  async #work(): Promise<void> {
    while (this.#steps.length > 0) {
      const finish = await this.#steps[0].rest
      this.#parts.context.signal.throwIfAborted()
      finish()
      this.#steps.shift()
      this.#pace()
    }
  }

  #pace(): void {
    const isFull = this.#steps.length >= MAX_OPEN.proofs || this.#parts.follower.lookingUp >= MAX_OPEN.lookUps
    if (isFull) this.#subscription.pause()
    else this.#subscription.resume()
  }

  #warn(topic: string, message: string): void {
    const { context, tasks } = this.#parts
    const now = Date.now()
    if (context.signal.aborted || now - (this.#warnedAt.get(topic) ?? 0) < WARN_EVERY) return
    this.#warnedAt.set(topic, now)
    tasks.guard(() => context.results.warn(message))
  }
}
