import type { Wire } from './wire.ts'

/** Bytes that may be on their way unread. */
const WINDOW = 512 << 10
const ACK_SIZE = 128 << 10

/** One end of a job's wire. It carries bytes, with flow control, and messages, all in one order. */
export class JobPort<In extends object, Out extends object> {
  readonly #wire: Wire
  readonly #inbox: (Uint8Array | In)[] = []
  #inFlight = 0
  #unacknowledged = 0
  #failure: Error | undefined
  #peerGone = false
  /** Whether a message other than bytes has arrived, even if it has yet to be received. */
  hasMessage = false
  #change: PromiseWithResolvers<void> | undefined

  constructor(wire: Wire) {
    this.#wire = wire
    const onMessage = (message: unknown): void => {
      if (typeof message === 'number') this.#inFlight -= message
      else {
        this.#inbox.push(message as Uint8Array | In)
        this.hasMessage ||= !(message instanceof Uint8Array)
      }
      this.#wake()
    }
    wire.listen(onMessage, () => {
      this.#peerGone = true
      this.#wake()
    })
  }

  post(message: Out, transfer?: ArrayBuffer[]): void {
    this.#wire.post(message, transfer)
  }

  async send(bytes: Uint8Array): Promise<void> {
    // A view would be cloned with all of the buffer behind it, and may share that buffer with others.
    const copy = new Uint8Array(bytes)
    this.#inFlight += copy.length
    this.#wire.post(copy, [copy.buffer])
    await this.#until(() => this.#inFlight <= WINDOW)
  }

  async receive(): Promise<Uint8Array | In> {
    if (this.#unacknowledged >= ACK_SIZE) {
      this.#wire.post(this.#unacknowledged)
      this.#unacknowledged = 0
    }
    await this.#until(() => this.#inbox.length > 0)
    const message = this.#inbox.shift() as Uint8Array | In
    if (message instanceof Uint8Array) this.#unacknowledged += message.length
    return message
  }

  /** Waits for a condition that only a message can bring about. */
  async #until(condition: () => boolean): Promise<void> {
    for (;;) {
      if (this.#failure) throw this.#failure
      if (condition()) return
      this.assertOpen()
      await (this.#change ??= Promise.withResolvers()).promise
    }
  }

  assertOpen(): void {
    if (this.#peerGone) throw PORT_CLOSED
  }

  /** Makes every waiting and later call throw the first such error. */
  fail(error: unknown): void {
    this.#failure ??= error as Error
    this.#wake()
  }

  close(): void {
    this.#wire.close()
  }

  #wake(): void {
    this.#change?.resolve()
    this.#change = undefined
  }
}

/** One error serves for all, as every job ends with it and a stack trace would be most of a small job's cost. */
export const PORT_CLOSED = new Error("the job's port is closed")
