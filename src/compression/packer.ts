import { once } from 'node:events'
import { concat, free } from '../format/bytes/buffers.ts'
import { type CompressSettings, compressWhole, createCompressor } from './compress.ts'

/** An archive finished within this size and time is sent whole: with a length, or a clean error. */
export const WHOLE_SIZE = 4 << 20
export const WHOLE_TIME = 5000

/** Large writes let the compressor's thread work on while this one walks the tree. */
const WRITE_SIZE = 512 << 10
const TICK = 250
/** Input that does not fill a zstd block in a tick has stalled, or nearly. */
const SLOW_SIZE = 128 << 10

export interface PackOptions extends CompressSettings {
  /** How long the output may be held back in the hope of having it whole, in milliseconds. */
  hold: number
}

/** Takes the bytes for good. The promise says when it is ready for more, and fails if any call so far has. */
export type Send = (bytes: Uint8Array) => Promise<void>

class Packer {
  readonly #options: PackOptions
  readonly #send: Send
  readonly #deadline: number
  #onStreaming: (() => void) | undefined
  #compressor: ReturnType<typeof createCompressor> | undefined
  #raw: Uint8Array[] = []
  #rawSize = 0
  #total = 0
  #packed: Uint8Array[] = []
  #packedSize = 0
  #streaming = false
  #sinceTick = 0
  #unflushed = false
  #blocked = false
  #sending: Promise<void> | undefined

  constructor(options: PackOptions, send: Send, onStreaming?: () => void) {
    this.#options = options
    this.#onStreaming = onStreaming
    this.#send = send
    this.#deadline = performance.now() + options.hold
  }

  async write(bytes: Uint8Array): Promise<void> {
    this.#raw.push(bytes)
    this.#rawSize += bytes.length
    this.#total += bytes.length
    this.#sinceTick += bytes.length
    this.#unflushed = true
    if (this.#rawSize <= WRITE_SIZE) return
    this.#blocked = true
    const stream = this.#compressor
    if (stream?.errored) throw stream.errored
    if (stream?.writableNeedDrain) await once(stream, 'drain')
    this.#compress()
    await this.#sending
    this.#blocked = false
  }

  /** Starts the stream when it is due, and flushes it while the input is slow, so that clients have what we have. */
  tick(): void {
    const slow = this.#sinceTick < SLOW_SIZE && !this.#blocked
    this.#sinceTick = 0
    if (!this.#unflushed) return
    this.#streaming ||= performance.now() >= this.#deadline || (slow && this.#total > WHOLE_SIZE)
    if (!this.#streaming) return
    const compressor = this.#compress()
    if (slow) {
      compressor.flush?.()
      this.#unflushed = false
    }
    this.#release()
  }

  async end(): Promise<Uint8Array | undefined> {
    if (!this.#compressor) return compressWhole(this.#takeRaw(), this.#options)
    await once(this.#compress().end(), 'end')
    await this.#sending
    return this.#streaming ? undefined : concat(this.#packed)
  }

  /** Without `end`, this leaves the frame open, so that no decoder takes the output for complete. */
  close(): void {
    this.#compressor?.destroy()
  }

  #compress(): ReturnType<typeof createCompressor> {
    if (!this.#compressor) {
      this.#compressor = createCompressor(this.#options)
      this.#compressor.on('error', () => undefined)
      this.#compressor.on('data', (chunk: Uint8Array) => {
        this.#packed.push(chunk)
        this.#packedSize += chunk.length
        this.#streaming ||= this.#packedSize > WHOLE_SIZE
        if (this.#streaming) this.#release()
      })
    }
    if (this.#rawSize > 0) {
      const block = this.#takeRaw()
      this.#compressor.write(block, () => this.#options.coding === 'identity' || free(block))
    }
    return this.#compressor
  }

  #takeRaw(): Uint8Array {
    const block = concat(this.#raw)
    this.#raw.splice(0).forEach(free)
    this.#rawSize = 0
    return block
  }

  #release(): void {
    if (this.#packed.length === 0) return
    for (const chunk of this.#packed.splice(0)) {
      this.#sending = this.#send(chunk)
      this.#sending.catch(() => undefined)
    }
    this.#onStreaming?.()
    this.#onStreaming = undefined
  }
}

/**
 * Compresses the chunks, and frees them. Returns the result if it could be had whole. Otherwise all of it went to `send`, and
 * `onStreaming` was called once what had been held back was sent.
 */
export async function pack(
  chunks: AsyncIterable<Uint8Array>,
  options: PackOptions,
  send: Send,
  onStreaming?: () => void,
): Promise<Uint8Array | undefined> {
  const packer = new Packer(options, send, onStreaming)
  const timer = setInterval(() => packer.tick(), TICK)
  try {
    for await (const chunk of chunks) await packer.write(chunk)
    clearInterval(timer)
    return await packer.end()
  } finally {
    clearInterval(timer)
    packer.close()
  }
}

/** Like `pack`, for a caller that takes the result the same way however it comes. */
export async function packAll(
  chunks: AsyncIterable<Uint8Array>,
  settings: CompressSettings,
  send: Send,
): Promise<void> {
  const whole = await pack(chunks, { ...settings, hold: Infinity }, send)
  if (whole) await send(whole)
}
