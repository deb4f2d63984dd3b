import type { MessagePort } from 'node:worker_threads'

/** Bytes that may be on their way unread. The first window is small, as the task may still be in the queue. */
const FIRST_WINDOW = 128 << 10
const WINDOW = 512 << 10
const ACK_SIZE = 128 << 10

/** A view would be cloned with all of the buffer behind it, and may share that buffer with others. */
function detachable(bytes: Uint8Array): Uint8Array {
  return new Uint8Array(bytes)
}

/** One end of a job's port: bytes under flow control, and messages, in one order. */
export class Channel<In extends object, Out extends object> {
  readonly #port: MessagePort
  readonly #inbox: (Uint8Array | In)[] = []
  #window = FIRST_WINDOW
  #inFlight = 0
  #unacknowledged = 0
  #failure: Error | undefined
  #peerGone = false
  #change: PromiseWithResolvers<void> | undefined

  /** `intercept` may take a message out of turn by returning true. */
  constructor(port: MessagePort, intercept?: (message: In) => boolean) {
    this.#port = port
    port.on('message', (message: number | Uint8Array | In) => {
      if (typeof message === 'number') {
        this.#inFlight -= message
        this.#window = WINDOW
      } else if (message instanceof Uint8Array || !intercept?.(message)) this.#inbox.push(message)
      this.#wake()
    })
    port.on('close', () => {
      this.#peerGone = true
      this.#wake()
    })
  }

  post(message: Out): void {
    this.#port.postMessage(message)
  }

  async send(bytes: Uint8Array): Promise<void> {
    const copy = detachable(bytes)
    this.#inFlight += copy.length
    this.#port.postMessage(copy, [copy.buffer as ArrayBuffer])
    await this.until(() => this.#inFlight <= this.#window)
  }

  async receive(): Promise<Uint8Array | In> {
    if (this.#unacknowledged >= ACK_SIZE) {
      this.#port.postMessage(this.#unacknowledged)
      this.#unacknowledged = 0
    }
    await this.until(() => this.#inbox.length > 0)
    const message = this.#inbox.shift() as Uint8Array | In
    if (message instanceof Uint8Array) this.#unacknowledged += message.length
    return message
  }

  /** Waits for a condition that only a message can bring about. */
  async until(condition: () => boolean): Promise<void> {
    for (;;) {
      if (this.#failure) throw this.#failure
      if (condition()) return
      this.assertOpen()
      await (this.#change ??= Promise.withResolvers()).promise
    }
  }

  assertOpen(): void {
    if (this.#peerGone) throw CHANNEL_CLOSED
  }

  /** Makes every waiting and later call throw the first such error. */
  fail(error: unknown): void {
    this.#failure ??= error as Error
    this.#wake()
  }

  close(): void {
    this.#port.close()
  }

  #wake(): void {
    this.#change?.resolve()
    this.#change = undefined
  }
}

/** One error serves for all, as every job ends with it and a stack trace would be most of a small job's cost. */
export const CHANNEL_CLOSED = new Error('the channel is closed')
