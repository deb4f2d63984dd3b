import { every, systemClock } from '../clock.ts'
import { concat } from '../../format/bytes/buffers.ts'
import type { Piece } from '../../format/segments/segment.ts'
import type { CompressSettings } from './compress.ts'
import { type Encoder, StreamEncoder } from './encoder.ts'
import { SegmentEncoder } from './segment-encoder.ts'

/** An archive finished within this size and time is sent whole: with a length, or a clean error. */
export const WHOLE_SIZE = 4 << 20
export const WHOLE_TIME = 5000

const TICK = 250
/** Input that does not fill a zstd block in a tick has stalled, or nearly. */
const SLOW_SIZE = 128 << 10

export interface PackOptions extends CompressSettings {
  /** How long the output may be held back in the hope of having it whole, in milliseconds. */
  hold: number
}

/** Takes ownership of the bytes. The promise says when it is ready for more, and fails if any call so far has. */
export type Send = (bytes: Uint8Array) => Promise<void>

/** For output that clients follow as it grows. */
export interface Following {
  /** Whether the input is still arriving. */
  mayStall(this: void): boolean
  /** Called once what had been held back was sent. With a fingerprint, that of the finished output is certain. */
  onStreaming(this: void, fingerprint: string | undefined): void
}

export interface Packed {
  /** The output, if it could be had whole. Otherwise all of it was sent. */
  whole: Uint8Array | undefined
  /** For output in segments, the frame that may follow it in a file. */
  index: Uint8Array | undefined
  /** For output in segments that no flush has touched, a name that only these bytes have. */
  fingerprint: string | undefined
}

class Packer {
  readonly #options: PackOptions
  readonly #send: Send
  readonly #deadline: number
  readonly #mayStall: () => boolean
  #onStreaming: Following['onStreaming'] | undefined
  #encoder: Encoder<Piece>
  #segments: SegmentEncoder | undefined
  #total = 0
  #packed: Uint8Array[] = []
  #packedSize = 0
  #streaming = false
  #sinceTick = 0
  #unflushed = false
  #blocked = false
  #sending: Promise<void> | undefined

  constructor(options: PackOptions, send: Send, following?: Following) {
    this.#options = options
    this.#send = send
    this.#deadline = systemClock.now() + options.hold
    this.#mayStall = following?.mayStall ?? (() => false)
    this.#onStreaming = following?.onStreaming
    this.#encoder = new StreamEncoder(options, (chunk) => this.#emit(chunk))
  }

  async write(piece: Piece): Promise<void> {
    this.#total += piece.length
    this.#sinceTick += piece.length
    this.#unflushed = true
    if (!(piece instanceof Uint8Array) && piece.kind === 'head') {
      this.#segments = new SegmentEncoder(piece, this.#options, (chunk) => this.#emit(chunk), this.#mayStall)
      this.#encoder = this.#segments
      return
    }
    this.#blocked = true
    await this.#encoder.write(piece)
    await this.#sending
    this.#blocked = false
  }

  /** Starts the stream when it is due, and flushes it while the input is slow, so that clients have what we have. */
  tick(): void {
    const slow = this.#sinceTick < SLOW_SIZE && !this.#blocked
    this.#sinceTick = 0
    if (!this.#unflushed) return
    this.#streaming ||= systemClock.now() >= this.#deadline || (slow && this.#total > WHOLE_SIZE)
    if (!this.#streaming) return
    this.#encoder.hurry(slow)
    if (slow) this.#unflushed = false
    this.#release()
  }

  async end(): Promise<Packed> {
    await this.#encoder.end()
    await this.#sending
    const packed = this.#packed
    return {
      whole: this.#streaming ? undefined : packed.length === 1 ? packed[0] : concat(packed),
      index: this.#segments?.index,
      fingerprint: this.#segments?.fingerprint,
    }
  }

  close(): void {
    this.#encoder.close()
  }

  #emit(chunk: Uint8Array): void {
    this.#packed.push(chunk)
    this.#packedSize += chunk.length
    this.#streaming ||= this.#packedSize > WHOLE_SIZE
    if (this.#streaming) this.#release()
  }

  #release(): void {
    if (this.#packed.length === 0) return
    for (const chunk of this.#packed.splice(0)) {
      this.#sending = this.#send(chunk)
      this.#sending.catch(() => undefined)
    }
    this.#onStreaming?.(this.#mayStall() ? undefined : this.#segments?.fingerprint)
    this.#onStreaming = undefined
  }
}

/** Compresses the pieces, and frees them. Those that begin with a `Head` are joined as zstd segments. */
export async function pack(
  pieces: AsyncIterable<Piece>,
  options: PackOptions,
  send: Send,
  following?: Following,
): Promise<Packed> {
  const packer = new Packer(options, send, following)
  const cancelTicks = every(TICK, () => packer.tick())
  try {
    for await (const piece of pieces) await packer.write(piece)
    cancelTicks()
    return await packer.end()
  } finally {
    cancelTicks()
    packer.close()
  }
}

/** Like `pack`, for a file: it takes the result the same way however it comes, and the index behind it. */
export async function packAll(
  pieces: AsyncIterable<Piece>,
  settings: CompressSettings,
  send: Send,
): Promise<void> {
  const { whole, index } = await pack(pieces, { ...settings, hold: Infinity }, send)
  if (whole) await send(whole)
  if (index) await send(index)
}
