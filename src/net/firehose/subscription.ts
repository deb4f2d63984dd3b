import { type Clock, systemClock } from '../../runtime/clock.ts'
import { urlUnder } from '../../format/account/url.ts'
import { quote } from '../../format/bytes/text.ts'
import { messageOf } from '../../format/errors.ts'
import { discarded } from '../../runtime/memory/tuning.ts'
import type { HttpClient } from '../upstream/client.ts'
import { SILENCE, ReconnectingSocket } from '../upstream/web-socket.ts'
import type { Continuity } from './continuity.ts'
import { type Fields, readFrame } from './frame.ts'
import { resumingSocket } from './socket.ts'

/** Events that are older than this when they arrive show that the stream is behind. */
const MAX_LAG = 10_000
/** The stream counts as recovered after this long with no failure. */
const RECOVERY = 60_000

export interface Relay {
  url: string
  client: HttpClient
  clock?: Clock
}

export interface Listener {
  /** Throws if it cannot tell which account the event is for, and that counts as a missed event. */
  onEvent(type: string, body: Fields): void
  /** Told once that the connection has failed, and not again until it has been sound for a while. */
  onOutage(reason: string): void
}

/** Keeps a connection to a relay's firehose. It must miss nothing, so its reader applies backpressure with `pause`. */
export class Subscription {
  /** Seconds from the last event's own time to its arrival. */
  lag = 0
  readonly #listener: Listener
  readonly #clock: Clock
  readonly #socket: ReconnectingSocket
  readonly #continuity: Continuity
  #lastSeq = -1n
  #behindUntil = 0
  #failedAt = -Infinity

  constructor(relay: Relay, continuity: Continuity, listener: Listener) {
    this.#continuity = continuity
    this.#listener = listener
    this.#clock = relay.clock ?? systemClock
    this.#socket = resumingSocket(relay.client, this.#clock, continuity, {
      url: () => {
        const url = urlUnder(relay.url, 'xrpc/com.atproto.sync.subscribeRepos')
        if (continuity.cursor !== undefined) url.searchParams.set('cursor', String(continuity.cursor))
        return url
      },
      onMessage: (frame) => this.#receive(frame),
      onClose: (reason) => this.#noteOutage(reason),
    })
  }

  get connected(): boolean {
    return this.#socket.isOpen
  }

  /** Whether the relay has gone on from the cursor, and all that it sent until a moment ago has arrived. */
  get isLive(): boolean {
    return this.#socket.isCurrent && !this.#continuity.isResuming && this.#clock.now() > this.#behindUntil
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

  readInBursts(isOn: boolean): void {
    this.#socket.readInBursts(isOn)
  }

  close(): void {
    this.#socket.close()
  }

  #noteOutage(reason: string): void {
    const now = this.#clock.now()
    if (now - this.#failedAt >= RECOVERY) this.#listener.onOutage(reason)
    this.#failedAt = now
  }

  #receive(frame: Buffer): void {
    try {
      const { op, type, body } = readFrame(frame)
      if (op === -1) this.#onErrorFrame(body.text('error') ?? '')
      else if (op === 1 && type !== undefined) {
        const isNew = this.#advance(type, body)
        this.#socket.progressed()
        if (isNew) this.#listener.onEvent(type, body)
      }
    } catch (error) {
      this.#continuity.onBreak(messageOf(error))
    }
    discarded(frame.length)
  }

  /** The cursor is kept, as the next connection will show whether it is still good. */
  #onErrorFrame(error: string): void {
    const reason = `the relay said ${quote(error, 100)}`
    if (error === 'FutureCursor') this.#continuity.lose(reason)
    else this.#noteOutage(reason)
    this.#socket.hangUp()
  }

  /** Takes the cursor and the lag from an event. Returns false for one that is not to be passed on, such as a repeat. */
  #advance(type: string, body: Fields): boolean {
    if (type === '#info' && body.text('name') === 'OutdatedCursor' && this.#continuity.retriesOutdated()) {
      this.#socket.reconnect()
      return false
    }
    const seq = body.get('seq')
    if (typeof seq !== 'bigint' && !Number.isSafeInteger(seq)) return true
    const previous = this.#lastSeq
    this.#lastSeq = BigInt(seq as number)
    const mark = [type, body.text('repo') ?? body.text('did'), body.text('rev')].join(' ').slice(0, 300)
    const [now, time] = [this.#clock.wall(), Date.parse(body.text('time') ?? '')]
    if (!this.#continuity.isNew({ seq: this.#lastSeq, mark, at: time < now ? time : now })) return false
    if (this.#lastSeq > previous && !Number.isNaN(time)) this.#noteLag(now - time)
    return true
  }

  #noteLag(lag: number): void {
    this.lag = Math.max(lag, 0) / 1000
    // One host's slow clock is put right by the next event from any other.
    this.#behindUntil = lag > MAX_LAG ? this.#clock.now() + SILENCE : 0
  }
}
