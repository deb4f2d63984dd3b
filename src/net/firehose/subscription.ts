import { type Clock, systemClock } from '../../runtime/clock.ts'
import { urlUnder } from '../../format/account/url.ts'
import { quote } from '../../format/bytes/text.ts'
import { messageOf } from '../../format/errors.ts'
import type { Log } from '../../runtime/log.ts'
import { discarded } from '../../runtime/memory/tuning.ts'
import type { HttpClient } from '../upstream/client.ts'
import { SILENCE, ReconnectingSocket } from '../upstream/web-socket.ts'
import type { Continuity } from './continuity.ts'
import { type Fields, readFrame } from './frame.ts'

const MAX_FRAME_SIZE = 5 << 20
/** Events that are older than this when they arrive show that the stream is behind. */
const MAX_LAG = 10_000
/** What the stream may take of the event loop in each slice of time. Past that it waits for the next slice. */
const SLICE = { time: 100, busy: 25, bytes: 8 << 20 }
const MAX_PAUSE = 1000
/** So many slices in a row used up are a flood. */
const FLOOD = 5
/** The stream counts as recovered after this long with no warning. Until then, warnings are not logged again. */
const RECOVERY = 60_000

export interface Relay {
  url: string
  client: HttpClient
  clock?: Clock
}

/** Keeps a connection to a relay's firehose, and knows since when it cannot have missed an event. */
export class Subscription {
  /** Seconds from the last event's own time to its arrival. */
  lag = 0
  readonly #onEvent: (type: string, body: Fields) => void
  readonly #log: Log
  readonly #clock: Clock
  readonly #socket: ReconnectingSocket
  readonly #continuity: Continuity | undefined
  #cursor: bigint | undefined
  /** On the wall clock, since it is compared with the times of files. */
  #unbrokenSince = Infinity
  #behindUntil = 0
  #warnedAt: number | undefined
  #slice = { end: 0, busy: 0, bytes: 0 }
  #slicesUsedUp = 0

  /**
   * `onEvent` throws if it cannot tell which account an event is for, and that counts as a missed event. A server's
   * stream is throttled. One with a `continuity` must miss nothing, so its reader applies backpressure with `pause`.
   */
  constructor(
    relay: Relay,
    onEvent: (type: string, body: Fields) => void,
    log: Log,
    continuity?: Continuity,
  ) {
    this.#continuity = continuity
    this.#onEvent = onEvent
    this.#log = log
    this.#clock = relay.clock ?? systemClock
    this.#socket = new ReconnectingSocket(
      relay.client,
      {
        url: () => {
          const url = urlUnder(relay.url, 'xrpc/com.atproto.sync.subscribeRepos')
          const cursor = continuity ? continuity.cursor : this.#cursor
          if (cursor !== undefined) url.searchParams.set('cursor', String(cursor))
          return url
        },
        maxMessageSize: MAX_FRAME_SIZE,
        // No relay says whether it could honour the cursor, so a new connection proves nothing of the time before.
        onOpen: () => {
          this.#unbrokenSince = this.#clock.wall() - 1
          continuity?.opened()
        },
        onMessage: (frame) => this.#receive(frame),
        onHeartbeat: (isWaiting) => {
          if (isWaiting && continuity?.timesOut()) this.#socket.hangUp()
          // The clock may have been set back.
          this.#unbrokenSince = Math.min(this.#unbrokenSince, this.#clock.wall())
          this.#logRecovery()
        },
        onClose: (reason, isUnreadable) => {
          // With the cursor, the frame at fault would only come again.
          if (isUnreadable) this.#cursor = undefined
          if (isUnreadable) continuity?.lose(reason)
          continuity?.closed(this.#socket.isPaused)
          this.warn(reason)
        },
      },
      this.#clock,
    )
  }

  get connected(): boolean {
    return this.#socket.isOpen
  }

  /** Whether the stream is live and caught up, and has had no break since that wall-clock time. */
  isUnbrokenSince(time: number): boolean {
    return this.#socket.isCurrent && time > this.#unbrokenSince && this.#clock.now() > this.#behindUntil
  }

  /** Records that an event may have been missed, so the stream vouches for nothing that was checked before now. */
  broke(reason: string): void {
    this.#unbrokenSince = this.#clock.wall()
    if (this.#continuity) this.#continuity.onBreak(reason)
    else this.warn(reason)
  }

  warn(reason: string): void {
    if (this.#warnedAt === undefined)
      this.#log.warn({ reason }, 'the firehose cannot be relied on: PDSes are asked instead')
    this.#warnedAt = this.#clock.now()
  }

  /** Resolves once the first attempt has ended, either way. */
  connect(): Promise<void> {
    return this.#socket.connect()
  }

  pause(): void {
    this.#socket.pause()
  }

  resume(): void {
    this.#socket.resume()
  }

  close(): void {
    this.#socket.close()
  }

  #logRecovery(): void {
    if (this.#warnedAt === undefined || this.#clock.now() - this.#warnedAt < RECOVERY) return
    this.#warnedAt = undefined
    this.#log.info('the firehose is sound again')
  }

  #receive(frame: Buffer): void {
    const start = this.#clock.now()
    try {
      const { op, type, body } = readFrame(frame)
      if (op === -1) this.#onErrorFrame(body.text('error') ?? '')
      else if (op === 1 && type !== undefined) {
        const isNew = this.#advance(type, body)
        this.#socket.progressed()
        if (isNew) this.#onEvent(type, body)
      }
    } catch (error) {
      this.broke(messageOf(error))
    }
    discarded(frame.length)
    if (!this.#continuity) this.#throttle(start, frame.length)
  }

  /** With a continuity the cursor is kept, as the next connection will show whether it is still good. */
  #onErrorFrame(error: string): void {
    const reason = `the relay said ${quote(error, 100)}`
    this.#cursor = undefined
    if (!this.#continuity) this.broke(reason)
    else if (error === 'FutureCursor') this.#continuity.lose(reason)
    else this.warn(reason)
    this.#socket.hangUp()
  }

  /** Takes the cursor and the lag from an event. Returns false for one that is not to be passed on, such as a repeat. */
  #advance(type: string, body: Fields): boolean {
    if (type === '#info' && body.text('name') === 'OutdatedCursor' && this.#continuity?.retriesOutdated()) {
      this.#socket.reconnect()
      return false
    }
    const seq = body.get('seq')
    if (typeof seq !== 'bigint' && !Number.isSafeInteger(seq)) return true
    const previous = this.#cursor ?? -1n
    this.#cursor = BigInt(seq as number)
    if (this.#continuity?.isNew(this.#cursor, type, body) === false) return false
    if (this.#cursor > previous) this.#noteLag(body)
    return true
  }

  #noteLag(body: Fields): void {
    const lag = this.#clock.wall() - Date.parse(body.text('time') ?? '')
    if (Number.isNaN(lag)) return
    this.lag = Math.max(lag, 0) / 1000
    // One host's slow clock is put right by the next event from any other.
    if (this.#slicesUsedUp < FLOOD) this.#behindUntil = lag > MAX_LAG ? this.#clock.now() + SILENCE : 0
  }

  /** Pauses the stream once it has used up its share of the event loop. */
  #throttle(start: number, bytes: number): void {
    const socket = this.#socket
    if (start > this.#slice.end && !socket.isPaused) {
      if (this.#slice.busy <= SLICE.busy && this.#slice.bytes <= SLICE.bytes) this.#slicesUsedUp = 0
      this.#slice = { end: start + SLICE.time, busy: 0, bytes: 0 }
    }
    const slice = this.#slice
    slice.busy += this.#clock.now() - start
    slice.bytes += bytes + 256
    if (socket.isPaused || (slice.busy <= SLICE.busy && slice.bytes <= SLICE.bytes)) return
    // A jump of the clock would pass for a long time spent.
    socket.pauseFor(Math.min(Math.max(slice.end - this.#clock.now(), slice.busy) + 1, MAX_PAUSE))
    if (++this.#slicesUsedUp < FLOOD) return
    this.#behindUntil = this.#clock.now() + SILENCE
    this.warn('events come faster than they are read')
  }
}
