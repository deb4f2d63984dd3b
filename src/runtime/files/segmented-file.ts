// Reads a `.star-lite.zst` by its index.
import { closeSync, fstatSync, openSync, readSync, statSync } from 'node:fs'
import { Readable } from 'node:stream'
import { crc32 } from 'node:zlib'
import { decodeJoinable } from '../compression/joinable.ts'
import {
  BLOCK_HEADER_SIZE,
  blocksIn,
  FRAME_END,
  FRAME_HEADER,
  RAW,
  rawBlocks,
} from '../../format/zstd/layout.ts'
import { concat, free, matchesAt } from '../../format/bytes/buffers.ts'
import { sha256 } from '../../format/bytes/digest.ts'
import { chunksOf, type Pace } from '../../format/bytes/input.ts'
import { badCompression, FormatError } from '../../format/errors.ts'
import { type Limits, MAX_COMMIT_SIZE } from '../../format/repo/limits.ts'
import { INDEX_TAIL_SIZE, indexSize, parseIndex } from '../../format/segments/index-frame.ts'
import { IndexedRepo } from '../../format/segments/indexed-repo.ts'
import {
  type Segment,
  SEGMENT_SIZE,
  type SegmentFile,
  type SegmentIndex,
} from '../../format/segments/segment.ts'
import type { Workspace } from '../../format/spill/workspace.ts'

/** More than a STAR-lite header, or an entry, has beside its commit or its record. */
const FRAMING = 1024
const HEAD_START = FRAME_HEADER.length + BLOCK_HEADER_SIZE
/** For bytes that are read only to be checked. It fits the processor's cache, and keeps nothing between calls. */
const WINDOW = new Uint8Array(128 << 10)

/** An open file. It stays good if its path is given to another file or deleted. */
class Descriptor {
  #fd: number | undefined

  constructor(path: string) {
    this.#fd = openSync(path, 'r')
  }

  get size(): number {
    return fstatSync(this.#open).size
  }

  /** As many of the bytes as the file has. */
  read(position: number, length: number): Uint8Array {
    return this.readInto(new Uint8Array(Buffer.allocUnsafeSlow(length).buffer), position)
  }

  readInto(buffer: Uint8Array, position: number): Uint8Array {
    return buffer.subarray(0, readSync(this.#open, buffer, 0, buffer.length, position))
  }

  close(): void {
    if (this.#fd !== undefined) closeSync(this.#fd)
    this.#fd = undefined
  }

  get #open(): number {
    if (this.#fd === undefined) throw new Error('a file was read after its job had ended')
    return this.#fd
  }
}

class SegmentsOnDisk implements SegmentFile {
  readonly index: SegmentIndex
  readonly head: Uint8Array
  readonly #descriptor: Descriptor
  readonly #pace: Pace
  readonly #offsets = new Map<Segment, number>()

  constructor(descriptor: Descriptor, index: SegmentIndex, head: Uint8Array, pace: Pace) {
    this.#descriptor = descriptor
    this.index = index
    this.head = head
    this.#pace = pace
    let offset = HEAD_START + head.length
    for (const segment of index.segments) {
      this.#offsets.set(segment, offset)
      offset += segment.length
    }
  }

  async isSound(segments: readonly Segment[]): Promise<boolean> {
    for await (const segment of this.#pace(Readable.from(segments) as AsyncIterable<Segment>))
      if (!this.#holdsChecksum(segment)) return false
    return true
  }

  blocks(segment: Segment): Uint8Array {
    const blocks = this.#descriptor.read(this.#offsets.get(segment) ?? 0, segment.length)
    if (blocks.length !== segment.length || crc32(blocks) !== segment.checksum) {
      throw badCompression('zstd', 'a segment fails its checksum')
    }
    return blocks
  }

  async *decode(segment: Segment): AsyncGenerator<Uint8Array, void> {
    const blocks = this.blocks(segment)
    const bytes = await decodeJoinable(blocks, segment.size)
    free(blocks)
    yield* this.#pace(chunksOf(bytes))
  }

  #holdsChecksum(segment: Segment): boolean {
    const offset = this.#offsets.get(segment) ?? 0
    let checksum = 0
    for (let at = 0; at < segment.length; at += WINDOW.length) {
      const part = WINDOW.subarray(0, segment.length - at)
      if (this.#descriptor.readInto(part, offset + at).length < part.length) return false
      checksum = crc32(part, checksum)
    }
    return checksum === segment.checksum
  }
}

function indexIn(frame: Uint8Array): SegmentIndex | undefined {
  try {
    return parseIndex(frame)
  } catch (error) {
    if (error instanceof FormatError) return undefined
    throw error
  }
}

/** Undefined unless the file is laid out as its index says, so that a checksum covers every byte that is not fixed. */
function readLayout(
  descriptor: Descriptor,
  end: number,
  { maxRecordSize }: Limits,
): { index: SegmentIndex; head: Uint8Array } | undefined {
  if (end < INDEX_TAIL_SIZE) return undefined
  const size = indexSize(descriptor.read(end - INDEX_TAIL_SIZE, INDEX_TAIL_SIZE))
  const blocksEnd = end - (size ?? Infinity) - FRAME_END.length
  if (blocksEnd < 0) return undefined
  const ending = descriptor.read(blocksEnd, end - blocksEnd)
  const index = indexIn(ending.subarray(FRAME_END.length))
  if (!index || !matchesAt(ending, 0, FRAME_END)) return undefined

  const largest = 2 * SEGMENT_SIZE + maxRecordSize + FRAMING
  if (index.segments.some((segment) => segment.size > largest || segment.length > 2 * largest))
    return undefined
  const headEnd = index.segments.reduce((left, { length }) => left - length, blocksEnd)
  if (headEnd <= HEAD_START || headEnd > MAX_COMMIT_SIZE + FRAMING) return undefined
  const start = descriptor.read(0, headEnd)
  const head = start.subarray(HEAD_START)
  return matchesAt(start, 0, concat([FRAME_HEADER, ...rawBlocks(head)])) ? { index, head } : undefined
}

/** Whatever keeps a file from being opened is left for the full pass to report. A pipe can be opened only once. */
function openIfFile(path: string): Descriptor | undefined {
  try {
    return statSync(path).isFile() ? new Descriptor(path) : undefined
  } catch {
    return undefined
  }
}

/** Whether a file begins as segments do. Such a frame has no checksum to show that what it decodes to is as written. */
export function beginsAsSegments(path: string): boolean {
  const descriptor = openIfFile(path)
  if (!descriptor) return false
  try {
    const start = descriptor.read(0, HEAD_START)
    if (start.length < HEAD_START || !matchesAt(start, 0, FRAME_HEADER)) return false
    const [{ type, size }] = blocksIn(start.subarray(FRAME_HEADER.length))
    const isLast = (start[FRAME_HEADER.length] & 1) === 1
    return type === RAW && !isLast && size <= MAX_COMMIT_SIZE + FRAMING
  } finally {
    descriptor.close()
  }
}

export interface IndexOptions {
  /** Where the index ends, if the file goes on. */
  end?: number | undefined
  pace?: Pace
}

/**
 * Opens a file by its index, until the workspace closes. It gives undefined for a file with no index, or with one that
 * is damaged or untrue: a full pass then does the job, or says what is wrong. It throws only for a damaged header,
 * which that pass could miss, since the frame has no checksum and the root does not cover the commit.
 */
export async function openIndexed(
  path: string,
  workspace: Workspace,
  { end, pace = (chunks) => chunks }: IndexOptions = {},
): Promise<IndexedRepo | undefined> {
  const descriptor = openIfFile(path)
  if (!descriptor) return undefined
  workspace.hold(descriptor)
  const layout = readLayout(descriptor, end ?? descriptor.size, workspace.limits)
  if (!layout) return void descriptor.close()
  const { index, head } = layout
  let repo: IndexedRepo | undefined
  try {
    repo = await IndexedRepo.open(new SegmentsOnDisk(descriptor, index, head, pace), workspace)
  } catch (error) {
    if (!(error instanceof FormatError)) throw error
    // The index may be another version's.
    if (error.code === 'RootMismatch') return undefined
  }
  if (sha256(head) !== index.head) throw badCompression('zstd', 'the header fails its checksum')
  return repo
}
