// One request and its answer, on undici's lowest level. Its own `request` costs a stream for each answer, and its
// `upgrade` turns any answer but a 101 into an error with no status or headers.
import type { Duplex } from 'node:stream'
import type { Dispatcher } from 'undici'
import { endOfTurn } from '../../runtime/concurrency/turn.ts'

/** With this many bytes unread, no more are taken from the socket. */
const HIGH_WATER = 64 << 10
/** One serves for all, as no one sees it and a stack trace takes time. */
const NOT_WANTED = new Error('the rest of the body is not wanted')

export interface Request {
  origin: string
  path: string
  headers: Record<string, string | undefined>
  upgrade?: 'websocket'
}

export interface Answer {
  statusCode: number
  headers: Dispatcher.ResponseData['headers']
  body: Body
  /** There if the request has been upgraded. */
  socket?: Duplex
}

/** An answer's bytes, for one reader. */
export interface Body {
  /** The next chunk, or undefined at the end. */
  read(): Promise<Uint8Array | undefined>
  /** Hangs up, unless all of it has come. */
  destroy(): void
}

class Exchange implements Dispatcher.DispatchHandler, Body {
  readonly #answer: PromiseWithResolvers<Answer> = Promise.withResolvers()
  readonly #chunks: Uint8Array[] = []
  #unread = 0
  #controller: Dispatcher.DispatchController | undefined
  #hasEnded = false
  #failure: Error | undefined
  #wake: (() => void) | undefined

  get answer(): Promise<Answer> {
    return this.#answer.promise
  }

  onRequestStart(controller: Dispatcher.DispatchController): void {
    this.#controller = controller
    if (this.#failure) controller.abort(this.#failure)
  }

  onRequestUpgrade(
    _controller: unknown,
    statusCode: number,
    headers: Answer['headers'],
    socket: Duplex,
  ): void {
    this.#hasEnded = true
    socket.on('error', () => undefined)
    this.#answer.resolve({ statusCode, headers, body: this, socket })
  }

  onResponseStart(_controller: unknown, statusCode: number, headers: Answer['headers']): void {
    if (statusCode >= 200) this.#answer.resolve({ statusCode, headers, body: this })
  }

  onResponseData(controller: Dispatcher.DispatchController, chunk: Uint8Array): void {
    if (chunk.length === 0) return
    this.#chunks.push(chunk)
    if ((this.#unread += chunk.length) >= HIGH_WATER) controller.pause()
    this.#wake?.()
  }

  onResponseEnd(): void {
    this.#hasEnded = true
    this.#wake?.()
  }

  onResponseError(_controller: unknown, error: Error): void {
    this.#hasEnded = true
    this.abort(error)
  }

  async read(): Promise<Uint8Array | undefined> {
    while (this.#chunks.length === 0 && !this.#hasEnded && !this.#failure)
      await new Promise<void>((resolve) => (this.#wake = resolve))
    if (this.#failure) throw this.#failure
    // Small pieces go on together, as each costs its reader much the same whatever its size.
    const chunk = this.#chunks.length > 1 ? Buffer.concat(this.#chunks.splice(0)) : this.#chunks.pop()
    this.#unread = 0
    if (!this.#hasEnded) this.#controller?.resume()
    return chunk
  }

  destroy(): void {
    this.abort(NOT_WANTED)
  }

  abort(reason: Error): void {
    if (this.#failure) return
    this.#failure = reason
    this.#chunks.length = 0
    this.#answer.reject(reason)
    this.#wake?.()
    if (!this.#hasEnded) this.#controller?.abort(reason)
  }
}

/** Sends a GET. The signal is this call's own, and aborts the reading of its body too. */
export async function exchange(
  dispatcher: Dispatcher,
  request: Request,
  signal: AbortSignal,
): Promise<Answer> {
  signal.throwIfAborted()
  const handler = new Exchange()
  signal.addEventListener('abort', () => handler.abort(signal.reason as Error))
  const { origin, path, headers, upgrade } = request
  dispatcher.dispatch({ origin, path, method: 'GET', headers, upgrade }, handler)
  const answer = await handler.answer
  // A refusal is dealt with at once, since what it means depends on which other calls are still running.
  if (answer.statusCode === 200) await endOfTurn()
  return answer
}
