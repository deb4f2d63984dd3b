// Reads one relay's firehose at the pace at which its events are dealt with, and stores how far that has come.
import { messageOf } from '../../format/errors.ts'
import { Continuity, type Place } from '../../net/firehose/continuity.ts'
import type { Fields } from '../../net/firehose/frame.ts'
import { type Relay, Subscription } from '../../net/firehose/subscription.ts'
import type { Cancel } from '../../runtime/clock.ts'
import type { Tasks } from '../../runtime/concurrency/tasks.ts'
import { spacedOut } from '../../runtime/warnings.ts'
import { accountOf, type Events } from './events.ts'
import type { AccountKeeper } from '../keeper.ts'
import type { Cursors } from './cursors.ts'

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
  did: string | undefined
  /** There once someone waits for it. */
  done?: PromiseWithResolvers<void>
}

interface Open extends Pick<Gathered, 'previous' | 'did' | 'done'> {
  rest: Promise<() => void>
}

export interface StreamParts {
  relay: Relay
  keeper: AccountKeeper
  tasks: Tasks
  events: Events
  cursors: Cursors
  /** Its name among the cursors. */
  scope: string
  isHeldBack(this: void): boolean
  /** `from` is the time of the last event before the gap. `goesOn` unless the stream has yet to begin again. */
  onBreak(this: void, from: number, goesOn: boolean, reason?: string): void
  warn(this: void, message: string): void
}

export class Stream {
  readonly #parts: StreamParts
  readonly #continuity: Continuity
  readonly #subscription: Subscription
  readonly #open: Open[] = []
  readonly #gathered: Gathered[] = []
  #previous: Place | undefined
  #hasTried = false
  #nextBatchAt = 0
  #behindUntil = 0
  #cancelBatch: Cancel | undefined

  constructor(parts: StreamParts) {
    const { relay, cursors, scope, tasks, onBreak } = parts
    const host = new URL(relay.url).host
    const warnOfOutage = spacedOut(tasks.clock, parts.warn)
    this.#parts = parts
    this.#previous = cursors.get(scope)
    const noteBreak = (reason: string | undefined): void => {
      // A break with no reason is a connection that has just opened with no cursor, so its events follow. After any
      // other they follow only if the cursor has been kept, since otherwise the relay has to be dialled again.
      const goesOn = reason === undefined || this.#continuity.place !== undefined
      tasks.guard(() => onBreak(this.#previous?.at ?? 0, goesOn, reason))
    }
    this.#continuity = new Continuity(this.#previous, noteBreak, `the relay ${host}`)
    this.#subscription = new Subscription(relay, this.#continuity, {
      onEvent: (type, body) => this.#receive(type, body),
      onOutage: (reason) =>
        warnOfOutage(`the firehose of ${host} is not connected, and is tried again: ${reason}`),
    })
  }

  /** Whether every event until a moment ago has arrived, unless a break has been reported. */
  get isLive(): boolean {
    return this.#subscription.isLive
  }

  /** Whether the first attempt to connect has failed, or has shown if the relay goes on from the cursor. */
  get hasBegun(): boolean {
    return this.#hasTried && !this.#continuity.isResuming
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
  async connect(): Promise<void> {
    await this.#subscription.connect()
    this.#hasTried = true
  }

  /** Resolves once the engine has had each of the account's events that has arrived. Undefined if it has already. */
  caughtUp(did: string): Promise<void> | undefined {
    const { signal, guard } = this.#parts.tasks
    const isOwn = (event: Gathered | Open): boolean => event.did === did
    const last = this.#gathered.findLast(isOwn) ?? this.#open.findLast(isOwn)
    if (!last || signal.aborted) return undefined
    const { promise } = (last.done ??= Promise.withResolvers())
    if ('body' in last) guard(() => this.#beginBatch())
    return promise
  }

  saveCursor(): void {
    this.#parts.cursors.set(this.#parts.scope, this.place)
  }

  /** For a relay whose events are likely to be repeats of another's, and so can wait a moment. */
  standBy(isOn: boolean): void {
    this.#subscription.readInBursts(isOn)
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
    for (const { done } of [...this.#gathered, ...this.#open]) done?.resolve()
  }

  #receive(type: string, body: Fields): void {
    const { clock, signal, guard } = this.#parts.tasks
    // Once the run has stopped, one event is enough to keep the cursor from passing it.
    if (signal.aborted && this.#gathered.length > 0) return
    this.#gathered.push({ previous: this.#previous, type, body, did: accountOf(type, body) })
    this.#previous = this.#continuity.place
    const wait = this.#nextBatchAt - clock.now()
    const begin = (): void => guard(() => this.#beginBatch())
    // The other events are few, and may say that a key or an account is to be trusted no longer.
    if (wait <= 0 || type !== '#commit' || this.#gathered.length >= BATCH.size) begin()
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
      const { previous, did, done } = event
      if (!rest) done?.resolve()
      if (!rest) continue
      // `#work` meets its failure, in the stream's order.
      rest.catch(() => undefined)
      if (this.#open.push({ previous, did, done, rest }) === 1) void tasks.start(this.#work())
    }
    this.pace()
  }

  #begin({ type, body, did }: Gathered): Open['rest'] | undefined {
    const { events, keeper } = this.#parts
    try {
      return events.receive(type, body, did)
    } catch (error) {
      if (keeper.isFatal(error)) return Promise.reject(error as Error)
      return void this.#continuity.onBreak(messageOf(error))
    }
  }

  async #work(): Promise<void> {
    while (this.#open.length > 0) {
      const finish = await this.#open[0].rest
      this.#parts.tasks.signal.throwIfAborted()
      finish()
      this.#open.shift()?.done?.resolve()
      this.pace()
    }
  }
}
