import { crc32 } from 'node:zlib'
import { concat, free } from '../../format/bytes/buffers.ts'
import { sha256 } from '../../format/bytes/digest.ts'
import { encodeIndex, MAX_INDEX_SIZE, weightOf } from '../../format/segments/index-frame.ts'
import {
  type Head,
  type Outline,
  type Piece,
  type Segment,
  SEGMENT_SIZE,
} from '../../format/segments/segment.ts'
import type { Layout } from '../../format/segments/writer.ts'
import type { CompressSettings } from './compress.ts'
import { type Emit, type Encoder, StreamEncoder, takeAll } from './encoder.ts'
import { compressJoinable } from './joinable.ts'
import { FRAME_END, FRAME_HEADER, rawBlocks } from '../../format/zstd/layout.ts'

/** Has to go up with any change to how segments are cut or compressed. */
const LAYOUT_VERSION = 1
/** Room in the index for all but its segments. */
const INDEX_OVERHEAD = 1024

export function layoutOf(zstdLevel: number, segmentSize = SEGMENT_SIZE): Layout {
  const zstd = process.versions.zstd ?? process.version
  return {
    segmentSize,
    recipe: `layout ${LAYOUT_VERSION}, size ${segmentSize}, zstd ${zstd}, level ${zstdLevel}`,
  }
}

/** The encoders of this thread that are compressing segments. */
const running = new Set<SegmentEncoder>()

/** STAR-lite as one zstd frame of segments. A body that turns out small is left to a `StreamEncoder`. */
export class SegmentEncoder implements Encoder<Exclude<Piece, Head>> {
  readonly #head: Head
  readonly #settings: CompressSettings
  readonly #emit: Emit
  readonly #mayStall: () => boolean
  /** All that has been written, for as long as the body may yet be small. */
  #held: Exclude<Piece, Head>[] | undefined = []
  #total: number
  #small: StreamEncoder | undefined
  /** The open segment: what has yet to be compressed, and what has been emitted. */
  readonly #raw: Uint8Array[] = []
  #open = { length: 0, checksum: 0, flushed: false }
  #everFlushed = false
  readonly #segments: Segment[] = []
  #indexWeight = INDEX_OVERHEAD
  /** The last two steps of output, each of which ends after the one before it. */
  #steps = [Promise.resolve(), Promise.resolve()]
  /** When the last step's work can begin. */
  #canStart = Promise.resolve()
  #closed = false

  /** `mayStall` says whether the input can still keep the output waiting. Only then is a flush worth its cost. */
  constructor(head: Head, settings: CompressSettings, emit: Emit, mayStall: () => boolean) {
    this.#head = head
    this.#settings = settings
    this.#emit = emit
    this.#mayStall = mayStall
    this.#total = head.length
  }

  /** Names the output's bytes, if they are so far those that the repo and the recipe give. */
  get fingerprint(): string | undefined {
    if (this.#total <= 2 * this.#head.segmentSize || this.#everFlushed) return undefined
    return `${Buffer.from(this.#head.bytes).toString('base64')} ${this.#head.recipe}`
  }

  /** After the end, the index frame, if the output has segments. */
  get index(): Uint8Array | undefined {
    if (this.#held || this.#indexWeight > MAX_INDEX_SIZE) return undefined
    return encodeIndex({
      recipe: this.#head.recipe,
      head: sha256(this.#head.bytes),
      segments: this.#segments,
    })
  }

  async write(piece: Exclude<Piece, Head>): Promise<void> {
    this.#total += piece.length
    if (!this.#held) this.#take(piece)
    else this.#held.push(piece)
    if (this.#total > 2 * this.#head.segmentSize) this.#begin()
    await this.#canStart
  }

  hurry(slow: boolean): void {
    if (!slow || !this.#mayStall()) return
    this.#begin()
    if (this.#raw.length === 0) return
    this.#everFlushed = true
    this.#compress(() => (this.#open.flushed = true))
  }

  async end(): Promise<void> {
    if (this.#held) return this.#endSmall(this.#held)
    await this.#steps[1]
    this.#emit(FRAME_END.slice())
  }

  close(): void {
    this.#closed = true
    running.delete(this)
    this.#small?.close()
  }

  async #endSmall(pieces: Exclude<Piece, Head>[]): Promise<void> {
    const encoder = (this.#small = new StreamEncoder(this.#settings, this.#emit))
    await encoder.write(this.#head.bytes.slice())
    for (const piece of pieces) {
      if (piece instanceof Uint8Array) await encoder.write(piece)
      else if (piece.kind === 'copy') {
        for await (const chunk of piece.file.decode(piece.segment)) await encoder.write(chunk)
      }
    }
    await encoder.end()
  }

  #begin(): void {
    const held = this.#held
    if (!held) return
    this.#held = undefined
    running.add(this)
    this.#emit(concat([FRAME_HEADER, ...rawBlocks(this.#head.bytes)]))
    for (const piece of held) this.#take(piece)
  }

  #take(piece: Exclude<Piece, Head>): void {
    if (piece instanceof Uint8Array) this.#raw.push(piece)
    else if (piece.kind === 'cut') this.#compress(() => this.#endSegment(piece.outline))
    else {
      const { file, segment } = piece
      this.#queue(
        () => file.blocks(segment),
        (blocks) => {
          this.#list(segment)
          this.#emit(blocks)
        },
      )
    }
  }

  #compress(then: () => void): void {
    const raw = takeAll(this.#raw)
    this.#queue(
      () => (raw.length === 0 ? raw : compressJoinable(raw, this.#settings.zstdLevel)),
      (blocks) => {
        if (blocks.length > 0) {
          this.#open.length += blocks.length
          this.#open.checksum = crc32(blocks, this.#open.checksum)
          this.#emit(blocks)
          free(raw)
        }
        then()
      },
    )
  }

  #endSegment(outline: Outline): void {
    this.#list({ ...outline, ...this.#open })
    this.#open = { length: 0, checksum: 0, flushed: false }
  }

  #list(segment: Segment): void {
    this.#indexWeight += weightOf(segment)
    if (this.#indexWeight <= MAX_INDEX_SIZE) this.#segments.push(segment)
  }

  /**
   * The memory plan gives each job one compressor, and each thread room for two jobs. So a job that is alone in its
   * thread works on two segments at once.
   */
  #queue(work: () => Uint8Array | Promise<Uint8Array>, use: (blocks: Uint8Array) => void): void {
    const [beforeLast, last] = this.#steps
    this.#canStart = running.size === 1 ? beforeLast : last
    const step = Promise.all([this.#canStart.then(work), last]).then(([blocks]) => {
      if (!this.#closed) use(blocks)
    })
    // A failure is thrown by a later `write`, or by `end`.
    step.catch(() => undefined)
    this.#steps = [last, step]
  }
}
