import http from 'node:http'
import https from 'node:https'
import WebSocket from 'ws'
import { codeOf } from '../errors.ts'
import { urlUnder } from '../format/account/url.ts'
import { quote } from '../format/bytes/text.ts'
import { messageOf } from '../format/errors.ts'
import type { Log } from '../log.ts'
import { PACKAGE_NAME, VERSION } from '../manifest.ts'
import { discarded } from '../memory/tuning.ts'
import { type Fields, readFrame } from './frame.ts'

const MAX_FRAME_SIZE = 5 << 20
const PING_EVERY = 2000
/** A stream that has been silent this long, pings and all, is down. */
const SILENCE = 5000
/** Events that are older than this when they arrive show that the stream is behind. */
const MAX_LAG = 10_000
const RETRY = { first: 200, last: 8000 }
/** What the stream may take of the event loop in each slice of time. Past that it waits for the next slice. */
const SLICE = { time: 100, busy: 25, bytes: 8 << 20 }
/** So many slices in a row used up are a flood. */
const FLOOD = 5
/** Trouble that comes back within this time is not logged again. */
const CALM = 60_000

/** Keeps a connection to a relay's firehose, and knows since when it cannot have missed an event. */
export class Subscription {
  /** Seconds from the last event's own time to its arrival. */
  lag = 0
  readonly #url: URL
  readonly #onEvent: (type: string, body: Fields) => void
  readonly #log: Log
  #socket: WebSocket | undefined
  #timer: NodeJS.Timeout | undefined
  #cursor: bigint | undefined
  #retryIn = RETRY.first
  #since = Infinity
  #heardAt = 0
  #behindUntil = 0
  #troubledAt: number | undefined
  #slice = { end: 0, busy: 0, bytes: 0 }
  #slicesUsedUp = 0
  #closed = false

  /** `onEvent` throws for an event that it cannot tell the account of. */
  constructor(relayUrl: string, onEvent: (type: string, body: Fields) => void, log: Log) {
    this.#url = urlUnder(relayUrl, 'xrpc/com.atproto.sync.subscribeRepos')
    this.#onEvent = onEvent
    this.#log = log
  }

  get connected(): boolean {
    return this.#socket?.readyState === WebSocket.OPEN && Date.now() - this.#heardAt < SILENCE
  }

  /** Whether the stream is live and caught up, and has had no break since that time. */
  coversSince(time: number): boolean {
    return this.connected && time > this.#since && Date.now() > this.#behindUntil
  }

  /** An event may have been lost, so all that was vouched for until now has to be asked about again. */
  broke(reason: string): void {
    this.#since = Date.now()
    this.warn(reason)
  }

  warn(reason: string): void {
    if (this.#troubledAt === undefined)
      this.#log.warn({ reason }, 'the firehose cannot be relied on: PDSes are asked instead')
    this.#troubledAt = Date.now()
  }

  /** Resolves once the first attempt has ended, either way. */
  connect(): Promise<void> {
    const url = new URL(this.#url)
    if (this.#cursor !== undefined) url.searchParams.set('cursor', String(this.#cursor))
    const socket = (this.#socket = new WebSocket(url, {
      maxPayload: MAX_FRAME_SIZE,
      perMessageDeflate: false,
      handshakeTimeout: 10_000,
      headers: { 'user-agent': `${PACKAGE_NAME}/${VERSION}` },
      // Node's own agents heed its proxy settings.
      agent: url.protocol === 'https:' ? https.globalAgent : http.globalAgent,
    }))
    let reason = 'the relay closed the connection'
    socket.on('message', (frame: Buffer) => this.#receive(socket, frame))
    socket.on('pong', () => (this.#heardAt = Date.now()))
    socket.on('error', (error) => {
      reason = error.message
      // With the cursor, the frame at fault would only come again.
      if (codeOf(error)?.startsWith('WS_ERR')) this.#cursor = undefined
      socket.terminate()
    })
    return new Promise((resolve) => {
      socket.on('open', () => {
        // No relay says whether it could honour the cursor, so a new connection proves nothing of the time before.
        this.#heardAt = Date.now()
        this.#since = this.#heardAt - 1
        this.#timer = setInterval(() => {
          if (!this.connected) reason = 'the relay has gone quiet, and answers no ping'
          this.#check(socket)
        }, PING_EVERY)
        resolve()
      })
      socket.on('close', () => {
        clearInterval(this.#timer)
        resolve()
        if (this.#closed) return
        this.warn(reason)
        this.#timer = setTimeout(() => void this.connect(), this.#retryIn * (1 + Math.random() / 2))
        this.#retryIn = Math.min(2 * this.#retryIn, RETRY.last)
      })
    })
  }

  close(): void {
    this.#closed = true
    clearTimeout(this.#timer)
    this.#socket?.terminate()
  }

  #check(socket: WebSocket): void {
    if (!this.connected) return socket.terminate()
    socket.ping()
    this.#retryIn = RETRY.first
    if (this.#troubledAt === undefined || Date.now() - this.#troubledAt < CALM) return
    this.#troubledAt = undefined
    this.#log.info('the firehose is sound again')
  }

  #receive(socket: WebSocket, frame: Buffer): void {
    const start = performance.now()
    this.#heardAt = Date.now()
    try {
      const { op, type, body } = readFrame(frame)
      if (op === -1) {
        this.#cursor = undefined
        this.broke(`the relay said ${quote(body.text('error') ?? '', 100)}`)
        socket.terminate()
      } else if (op === 1 && type !== undefined) {
        this.#place(body)
        this.#retryIn = Math.max(this.#retryIn / 2, RETRY.first)
        this.#onEvent(type, body)
      }
    } catch (error) {
      this.broke(messageOf(error))
    }
    discarded(frame.length)
    this.#charge(socket, start, frame.length)
  }

  /** Takes the cursor and the lag from an event. */
  #place(body: Fields): void {
    const seq = body.get('seq')
    if (typeof seq !== 'bigint' && !Number.isSafeInteger(seq)) return
    const previous = this.#cursor ?? -1n
    this.#cursor = BigInt(seq as number)
    const lag = this.#heardAt - Date.parse(body.text('time') ?? '')
    if (Number.isNaN(lag) || this.#cursor <= previous) return
    this.lag = Math.max(lag, 0) / 1000
    // One host's slow clock is put right by the next event from any other.
    if (this.#slicesUsedUp < FLOOD) this.#behindUntil = lag > MAX_LAG ? this.#heardAt + SILENCE : 0
  }

  #charge(socket: WebSocket, start: number, bytes: number): void {
    if (start > this.#slice.end && !socket.isPaused) {
      if (this.#slice.busy <= SLICE.busy && this.#slice.bytes <= SLICE.bytes) this.#slicesUsedUp = 0
      this.#slice = { end: start + SLICE.time, busy: 0, bytes: 0 }
    }
    const slice = this.#slice
    slice.busy += performance.now() - start
    slice.bytes += bytes + 256
    if (socket.isPaused || (slice.busy <= SLICE.busy && slice.bytes <= SLICE.bytes)) return
    socket.pause()
    setTimeout(() => socket.resume(), Math.max(slice.end - performance.now(), slice.busy) + 1).unref()
    if (++this.#slicesUsedUp < FLOOD) return
    this.#behindUntil = Date.now() + SILENCE
    this.warn('events come faster than they are read')
  }
}
