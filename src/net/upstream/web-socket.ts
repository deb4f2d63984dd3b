import { once } from 'node:events'
import type { ClientRequest } from 'node:http'
import type { Socket } from 'node:net'
import { PassThrough } from 'node:stream'
import WebSocket from 'ws'
import { backoff } from '../../runtime/backoff.ts'
import type { Cancel, Clock } from '../../runtime/clock.ts'
import { codeOf, GatewayError } from '../../runtime/errors.ts'
import { messageOf } from '../../format/errors.ts'
import type { HttpClient } from './client.ts'

const RECONNECT = { first: 250, last: 8000 }
const PING_EVERY = 2000
/** A host that answers pings is never silent for this long. */
export const SILENCE = 5000
/** One that answers none may just have nothing to say. */
const SILENCE_WITHOUT_PONGS = 120_000
const MAX_FRAME_TIME = 600_000
/** In milliseconds. At the network's rate a rest gathers under half a megabyte, which a socket's buffer holds. */
const BURSTS = { rest: 200, read: 2 }

export interface Listener {
  /** Asked for before each attempt. The operator or the user named it, so the guard applies only to its redirects. */
  url(): URL
  maxMessageSize: number
  onOpen(): void
  onMessage(message: Buffer): void
  /** Called every 2 s while it is connected. `isWaiting` is false while it is paused, or a frame is arriving. */
  onHeartbeat(isWaiting: boolean): void
  /**
   * The connection has ended, or could not be made. `isUnreadable` is whether it ended on a frame that was refused, and
   * `farewell` is the text of the host's closing frame, if any.
   */
  onClose(reason: string, isUnreadable: boolean, farewell: string): void
  /** Milliseconds to add to the usual wait before the next attempt. */
  restAfter?(failure: unknown): number
}

/** `ws` writes the handshake and checks the answer, but its request goes nowhere: the client makes the real one. */
function prepare(url: URL, maxPayload: number): { socket: WebSocket; request: ClientRequest } {
  let request!: ClientRequest
  const socket = new WebSocket(url, {
    maxPayload,
    perMessageDeflate: false,
    createConnection: () => new PassThrough() as unknown as Socket,
    finishRequest: (prepared) => (request = prepared),
  })
  return { socket, request }
}

/** A WebSocket that is dialled through the one client, and again whenever it ends or dies. */
export class ReconnectingSocket {
  readonly #client: HttpClient
  readonly #listener: Listener
  readonly #clock: Clock
  readonly #closing = new AbortController()
  #socket: WebSocket | undefined
  /** Of the heartbeat while it is connected, and otherwise of the next attempt. */
  #cancelTimer: Cancel | undefined
  #cancelBursts: Cancel | undefined
  #failures = 0
  #byteAt = 0
  #frameAt = 0
  #answersPings = false
  #isMidFrame = false
  #isPausedByReader = false
  /** Whether this connection has been ended by `reconnect`. */
  #isDropped = false

  constructor(client: HttpClient, listener: Listener, clock: Clock) {
    this.#client = client
    this.#clock = clock
    this.#listener = listener
  }

  get isOpen(): boolean {
    return this.#socket?.readyState === WebSocket.OPEN
  }

  /** Whether all that the host sent until a moment ago has arrived. Bytes of an unfinished frame do not show that. */
  get isCurrent(): boolean {
    return this.isOpen && this.#clock.now() - this.#frameAt < SILENCE
  }

  get isPaused(): boolean {
    return this.#isPausedByReader || (this.#socket?.isPaused ?? false)
  }

  /** Resolves once the first attempt has ended, either way. */
  async connect(): Promise<void> {
    if (this.#closing.signal.aborted) return
    const url = this.#listener.url()
    const { socket, request } = prepare(url, this.#listener.maxMessageSize)
    let failure: unknown
    const fail = (error: unknown): void => {
      failure ??= error
      socket.terminate()
    }
    this.#socket = socket
    this.#isDropped = false
    socket.on('error', fail)
    socket.on('close', (_code, farewell) =>
      this.#ended(failure ?? `${url.host} closed the connection`, String(farewell)),
    )
    socket.on('open', () => this.#opened(socket, (silence) => fail(`${url.host} ${silence}`)))
    try {
      const upgraded = await this.#client.upgrade(url, handshakeOf(request), this.#closing.signal)
      if (socket.readyState !== WebSocket.CONNECTING) return void upgraded.socket.destroy()
      const opening = once(socket, 'open')
      request.emit('upgrade', { headers: upgraded.headers }, upgraded.socket, Buffer.alloc(0))
      // Before `ws` reads the bytes, which may finish the frame.
      upgraded.socket.prependListener('data', () => {
        this.#byteAt = this.#clock.now()
        this.#isMidFrame = true
      })
      await opening
    } catch (error) {
      fail(error)
    }
  }

  /** Reads nothing until `resume`, even on a new connection. Silence does not time out meanwhile. */
  pause(): void {
    this.#isPausedByReader = true
    this.#socket?.pause()
  }

  resume(): void {
    if (!this.#isPausedByReader) return
    this.#isPausedByReader = false
    this.#byteAt = this.#frameAt = this.#clock.now()
    this.#socket?.resume()
  }

  /** Lets messages gather in the kernel, and reads them together. Waking for each one is most of what it costs. */
  readInBursts(isOn: boolean): void {
    if (isOn === (this.#cancelBursts !== undefined)) return
    const read = (): void => void (this.#isPausedByReader || this.#socket?.resume())
    const rest = (): void => {
      this.#socket?.pause()
      this.#cancelBursts = this.#clock.after(BURSTS.rest, () => {
        read()
        this.#cancelBursts = this.#clock.after(BURSTS.read, rest)
      })
    }
    if (isOn) return rest()
    this.#cancelBursts?.()
    this.#cancelBursts = undefined
    read()
  }

  /** The host has sent something of use, which takes one step off the backoff. */
  progressed(): void {
    this.#failures = Math.max(this.#failures - 1, 0)
  }

  /** Ends this connection. Another follows. */
  hangUp(): void {
    this.#socket?.terminate()
  }

  /** Like `hangUp`, but the listener hears no more of this connection, not even of its end. */
  reconnect(): void {
    this.#isDropped = true
    this.hangUp()
  }

  close(): void {
    this.#closing.abort()
    this.#cancelTimer?.()
    this.#cancelBursts?.()
    this.hangUp()
  }

  #opened(socket: WebSocket, giveUp: (silence: string) => void): void {
    this.#byteAt = this.#frameAt = this.#clock.now()
    this.#answersPings = this.#isMidFrame = false
    const onFrame = (): void => {
      this.#frameAt = this.#clock.now()
      this.#isMidFrame = false
    }
    socket.on('message', onFrame).on('ping', onFrame).on('pong', onFrame)
    socket.once('pong', () => (this.#answersPings = true))
    socket.on('message', (message: Buffer) => this.#isDropped || this.#listener.onMessage(message))
    if (this.#isPausedByReader) socket.pause()
    socket.ping()
    const heartbeat = (): void => {
      const silence = this.#isPausedByReader ? undefined : this.#silence()
      if (silence !== undefined) return giveUp(silence)
      this.#cancelTimer = this.#clock.after(PING_EVERY, heartbeat)
      if (socket.bufferedAmount === 0) socket.ping()
      this.#failures = 0
      this.#listener.onHeartbeat(!this.isPaused && !this.#isMidFrame)
    }
    this.#cancelTimer = this.#clock.after(PING_EVERY, heartbeat)
    this.#listener.onOpen()
  }

  /** Why the connection counts as dead, if it does. */
  #silence(): string | undefined {
    const now = this.#clock.now()
    if (now - this.#byteAt >= (this.#answersPings ? SILENCE : SILENCE_WITHOUT_PONGS))
      return 'has gone quiet, and answers no ping'
    return now - this.#frameAt >= MAX_FRAME_TIME ? 'does not finish its frame' : undefined
  }

  #ended(failure: unknown, farewell: string): void {
    this.#cancelTimer?.()
    if (this.#closing.signal.aborted) return
    const clock = this.#clock
    const retryAt = failure instanceof GatewayError ? failure.retryAt : undefined
    const retryAfter = Math.max((retryAt ?? 0) - clock.wall(), this.#listener.restAfter?.(failure) ?? 0)
    const delay = retryAfter + backoff(RECONNECT, ++this.#failures, clock.random())
    this.#cancelTimer = clock.after(delay, () => void this.connect())
    if (!this.#isDropped)
      this.#listener.onClose(messageOf(failure), codeOf(failure)?.startsWith('WS_ERR') ?? false, farewell)
  }
}

function handshakeOf(request: ClientRequest): Record<string, string | undefined> {
  const names = ['sec-websocket-key', 'sec-websocket-version', 'authorization']
  return Object.fromEntries(names.map((name) => [name, request.getHeader(name)?.toString()]))
}
