import { ArgumentError, truncated } from '../errors.ts'
import { allocate, BATCH_SIZE } from './buffers.ts'
import { INCOMPLETE, readVarint, varintSize } from './varint.ts'

/** Bytes, whole or in chunks: a buffer, a `Blob`, a `Response`, a Node stream, a web stream, or any iterable. */
export type ByteSource =
  | Uint8Array
  | ArrayBuffer
  | Blob
  | Response
  | Iterable<Uint8Array>
  | AsyncIterable<Uint8Array>
  | ReadableStream<Uint8Array>

/** Passes a stream on, with whatever pauses its thread needs. */
export type Pace = <Chunk>(chunks: AsyncIterable<Chunk>) => AsyncIterable<Chunk>

async function* readWebStream(stream: ReadableStream<Uint8Array>): AsyncGenerator<Uint8Array, void> {
  // Not every browser can iterate a stream.
  const reader = stream.getReader()
  try {
    for (let next = await reader.read(); !next.done; next = await reader.read()) yield next.value
  } finally {
    reader.cancel().catch(() => undefined)
  }
}

function iterableOf(source: unknown): Iterable<unknown> | AsyncIterable<unknown> {
  if (typeof source === 'string' || source instanceof URL) {
    throw new ArgumentError(
      'the source must be bytes, not a path or a URL: pass createReadStream(path), or await fetch(url)',
    )
  }
  if (ArrayBuffer.isView(source)) return [source]
  const shape = Object(source) as Partial<
    ReadableStream<Uint8Array> & Blob & Response & ArrayBuffer & Promise<unknown>
  >
  if (shape.getReader) return readWebStream(source as ReadableStream<Uint8Array>)
  if (Symbol.asyncIterator in shape || Symbol.iterator in shape) return source as AsyncIterable<unknown>
  if (shape.stream) return iterableOf(shape.stream())
  if (shape.bodyUsed) throw new ArgumentError('the body of the Response has been read already')
  if (shape.bodyUsed === false) return iterableOf(shape.body ?? [])
  if (shape.byteLength !== undefined) return [new Uint8Array(source as ArrayBuffer)]
  throw new ArgumentError(
    `the source must be a Uint8Array, an ArrayBuffer, a Blob, a Response or a stream${shape.then ? ', not a promise: await it' : ''}`,
  )
}

/** The source in chunks that are never empty, and never so large that working through one takes long. */
export async function* chunksOf(source: ByteSource): AsyncGenerator<Uint8Array, void> {
  for await (const view of iterableOf(source)) {
    if (!ArrayBuffer.isView(view))
      throw new ArgumentError('the source must yield Uint8Array chunks, so open a stream with no encoding')
    const chunk =
      view instanceof Uint8Array ? view : new Uint8Array(view.buffer, view.byteOffset, view.byteLength)
    for (let at = 0; at < chunk.length; at += BATCH_SIZE) yield chunk.subarray(at, at + BATCH_SIZE)
  }
}

/**
 * A window on a stream. Parsers work through `bytes[at..end]` without awaiting, and call `fill` only when they
 * run out, which may move the unread bytes.
 */
export class Input {
  bytes: Uint8Array = new Uint8Array(0)
  at = 0
  end = 0
  /** The number of bytes that `fill` has taken in. */
  total = 0
  readonly #chunks: AsyncIterator<Uint8Array, void>

  constructor(source: ByteSource) {
    this.#chunks = chunksOf(source)
  }

  get available(): number {
    return this.end - this.at
  }

  async fill(): Promise<boolean> {
    const next = await this.#chunks.next()
    if (next.done) return false
    const chunk = next.value
    this.total += chunk.length
    if (this.end + chunk.length > this.bytes.length) {
      const unread = this.available
      if (unread + chunk.length > this.bytes.length) {
        const grown = allocate(2 * unread + chunk.length)
        grown.set(this.bytes.subarray(this.at, this.end))
        this.bytes = grown
      } else this.bytes.copyWithin(0, this.at, this.end)
      this.at = 0
      this.end = unread
    }
    this.bytes.set(chunk, this.end)
    this.end += chunk.length
    return true
  }

  /** The next `count` bytes, or as many as there are, left unread. */
  async peek(count: number): Promise<Uint8Array> {
    while (this.available < count && (await this.fill()));
    return this.bytes.subarray(this.at, Math.min(this.end, this.at + count))
  }

  async read(count: number, what: string): Promise<Uint8Array> {
    const bytes = await this.peek(count)
    if (bytes.length < count) throw truncated(`inside ${what}`)
    this.at += count
    return bytes.slice()
  }

  async varint(what: string): Promise<number> {
    for (;;) {
      const value = readVarint(this.bytes, this.at, this.end)
      if (value !== INCOMPLETE) {
        this.at += varintSize(value)
        return value
      }
      if (!(await this.fill())) throw truncated(`inside ${what}`)
    }
  }

  /** Exactly `count` more bytes, as they arrive. */
  async *take(count: number, what: string): AsyncGenerator<Uint8Array, void> {
    while (count > 0) {
      if (this.available === 0 && !(await this.fill())) throw truncated(`inside ${what}`)
      const chunk = this.bytes.slice(this.at, Math.min(this.end, this.at + count))
      this.at += chunk.length
      count -= chunk.length
      yield chunk
    }
  }

  /** All that is unread, as it arrives. */
  async *rest(): AsyncGenerator<Uint8Array, void> {
    try {
      yield* this.take(this.available, 'the input')
      for (let next = await this.#chunks.next(); !next.done; next = await this.#chunks.next())
        yield next.value
    } finally {
      this.close()
    }
  }

  /** Lets go of the source. This does not wait, as a stalled source would never answer. */
  close(): void {
    this.#chunks.return?.().catch(() => undefined)
  }
}

/** Reads a stream to its end for the sake of the checks that reading makes. */
export async function drain(chunks: AsyncIterable<unknown>): Promise<void> {
  const iterator = chunks[Symbol.asyncIterator]()
  while (!(await iterator.next()).done);
}

/** Those who wait on each signal share one listener, since a signal searches all of its own whenever one comes or goes. */
const abortWaiters = new WeakMap<
  AbortSignal,
  { callbacks: Set<(reason: Error) => void>; listener: () => void }
>()

/** Calls back when the signal aborts, or at once if it has. Returns the function that takes that back. */
export function onAbort(signal: AbortSignal, callback: (reason: Error) => void): () => void {
  if (signal.aborted) {
    callback(signal.reason as Error)
    return () => undefined
  }
  const waiters = abortWaiters.get(signal) ?? {
    callbacks: new Set(),
    listener: () => waiters.callbacks.forEach((each) => each(signal.reason as Error)),
  }
  if (waiters.callbacks.add(callback).size === 1) {
    abortWaiters.set(signal, waiters)
    signal.addEventListener('abort', waiters.listener, { once: true })
  }
  return () => {
    if (waiters.callbacks.delete(callback) && waiters.callbacks.size === 0)
      signal.removeEventListener('abort', waiters.listener)
  }
}

/** Rejects as soon as the signal aborts, though the work itself may go on. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work
  return new Promise<T>((resolve, reject) => {
    const stopListening = onAbort(signal, reject)
    work.then(
      (value) => {
        stopListening()
        resolve(value)
      },
      (error: Error) => {
        stopListening()
        reject(error)
      },
    )
  })
}

/** Passes the items on until the signal aborts, even if their source has stalled. */
export async function* abortable<T>(
  items: AsyncIterable<T, unknown>,
  signal: AbortSignal | undefined,
): AsyncGenerator<T, void> {
  if (!signal) return void (yield* items)
  const iterator = items[Symbol.asyncIterator]()
  try {
    for (let next; !(next = await unlessAborted(iterator.next(), signal)).done;) yield next.value
  } finally {
    iterator.return?.().catch(() => undefined)
  }
}
