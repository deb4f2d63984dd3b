import { once } from 'node:events'
import { concat, free } from '../../format/bytes/buffers.ts'
import type { Piece } from '../../format/segments/segment.ts'
import { type CompressSettings, compressWhole, createCompressor } from './compress.ts'

/** Large writes let the compressor's thread work on while this one walks the tree. */
const WRITE_SIZE = 512 << 10

/** Takes ownership of compressed bytes. */
export type Emit = (bytes: Uint8Array) => void

/** Compresses one output, and frees the bytes that it is given. */
export interface Encoder<In extends Piece> {
  /** Resolves when it is ready for more. */
  write(piece: In): Promise<void>
  /** Told that clients are waiting. If the input is `slow`, they should get all that has been written. */
  hurry(slow: boolean): void
  end(): Promise<void>
  /** Without `end`, this leaves the output open, so that no decoder takes it for complete. */
  close(): void
}

/** Joins the chunks, frees them, and empties the list. */
export function takeAll(chunks: Uint8Array[]): Uint8Array {
  const whole = concat(chunks)
  chunks.splice(0).forEach(free)
  return whole
}

/** Any coding as one stream. */
export class StreamEncoder implements Encoder<Uint8Array> {
  readonly #settings: CompressSettings
  readonly #emit: Emit
  #compressor: ReturnType<typeof createCompressor> | undefined
  readonly #raw: Uint8Array[] = []
  #rawSize = 0

  constructor(settings: CompressSettings, emit: Emit) {
    this.#settings = settings
    this.#emit = emit
  }

  async write(bytes: Uint8Array): Promise<void> {
    this.#raw.push(bytes)
    this.#rawSize += bytes.length
    if (this.#rawSize <= WRITE_SIZE) return
    const stream = this.#compressor
    if (stream?.errored) throw stream.errored
    if (stream?.writableNeedDrain) await once(stream, 'drain')
    this.#compress()
  }

  hurry(slow: boolean): void {
    const compressor = this.#compress()
    if (slow) compressor.flush?.()
  }

  async end(): Promise<void> {
    if (this.#compressor) await once(this.#compress().end(), 'end')
    else this.#emit(await compressWhole(takeAll(this.#raw), this.#settings))
  }

  close(): void {
    this.#compressor?.destroy()
  }

  #compress(): ReturnType<typeof createCompressor> {
    if (!this.#compressor) {
      this.#compressor = createCompressor(this.#settings)
      this.#compressor.on('error', () => undefined)
      this.#compressor.on('data', this.#emit)
    }
    if (this.#rawSize > 0) {
      const block = takeAll(this.#raw)
      this.#rawSize = 0
      this.#compressor.write(block, () => this.#settings.coding === 'identity' || free(block))
    }
    return this.#compressor
  }
}
