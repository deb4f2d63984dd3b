import { drain, type Input } from '../bytes/input.ts'
import { FormatError, truncated } from '../errors.ts'
import { BLOCK_HEADER_SIZE, littleEndian, RLE } from './layout.ts'

const FRAME_MAGIC = 0xfd2fb528
const SKIPPABLE_MAGIC = 0x184d2a50
/** The `zstd` command's own default limit for decoding. */
export const MAX_FILE_WINDOW = 128 << 20
export const CHECKSUM_SIZE = 4
const WHAT = 'a zstd frame'

function isSkippable(magic: number): boolean {
  return magic >>> 4 === SKIPPABLE_MAGIC >>> 4
}

export function looksLikeZstd(head: Uint8Array): boolean {
  const magic = littleEndian(head, 0, 4)
  return magic === FRAME_MAGIC || isSkippable(magic)
}

export interface Frame {
  headerSize: number
  /** The memory that its decoder needs. */
  window: number
  /** What it says that it decodes to, if it says. */
  contentSize: number | undefined
  hasChecksum: boolean
  needsDictionary: boolean
  /** Its size after its header, if all of it has arrived already. */
  sizeAtHand: number | undefined
  /** All of its bytes, from the magic on. */
  chunks: AsyncIterable<Uint8Array>
}

async function readFrame(input: Input, maxWindow: number): Promise<Frame> {
  const head = await input.read(5, WHAT)
  const flags = head[4]
  const singleSegment = (flags & 0x20) !== 0
  const hasChecksum = (flags & 4) !== 0
  const windowBytes = singleSegment ? 0 : 1
  const dictionaryBytes = [0, 1, 2, 4][flags & 3]
  const sizeBytes = [singleSegment ? 1 : 0, 2, 4, 8][flags >> 6]
  const rest = await input.read(windowBytes + dictionaryBytes + sizeBytes, WHAT)
  const size = littleEndian(rest, windowBytes + dictionaryBytes, sizeBytes) + (sizeBytes === 2 ? 256 : 0)
  const window = singleSegment ? size : 2 ** (10 + (rest[0] >> 3)) * (1 + (rest[0] & 7) / 8)
  if (window > maxWindow) {
    throw new FormatError(
      'LimitExceeded',
      `a zstd window of ${window} bytes is over the limit of ${maxWindow}`,
    )
  }
  return {
    headerSize: head.length + rest.length,
    window,
    contentSize: sizeBytes > 0 ? size : undefined,
    hasChecksum,
    needsDictionary: littleEndian(rest, windowBytes, dictionaryBytes) !== 0,
    sizeAtHand: sizeAtHand(input, hasChecksum),
    chunks: blocks(input, hasChecksum, [head, rest]),
  }
}

/** Reads the header of the next block, and leaves it in the input. `length` is that of the whole block. */
export async function peekBlock(input: Input): Promise<{ isLast: boolean; length: number }> {
  const bytes = await input.peek(BLOCK_HEADER_SIZE)
  if (bytes.length < BLOCK_HEADER_SIZE) throw truncated(`inside ${WHAT}`)
  return blockAt(bytes, 0)
}

function blockAt(bytes: Uint8Array, at: number): { isLast: boolean; length: number } {
  const header = littleEndian(bytes, at, BLOCK_HEADER_SIZE)
  return {
    isLast: (header & 1) === 1,
    length: BLOCK_HEADER_SIZE + (((header >> 1) & 3) === RLE ? 1 : header >> 3),
  }
}

function sizeAtHand({ bytes, at, available }: Input, hasChecksum: boolean): number | undefined {
  for (let size = 0; size + BLOCK_HEADER_SIZE <= available;) {
    const { isLast, length } = blockAt(bytes, at + size)
    size += length + (isLast && hasChecksum ? CHECKSUM_SIZE : 0)
    if (isLast) return size <= available ? size : undefined
  }
  return undefined
}

async function* blocks(
  input: Input,
  hasChecksum: boolean,
  header: Uint8Array[],
): AsyncGenerator<Uint8Array, void> {
  yield* header
  for (;;) {
    const { isLast, length } = await peekBlock(input)
    yield* input.take(length + (isLast && hasChecksum ? CHECKSUM_SIZE : 0), WHAT)
    if (isLast) return
  }
}

/**
 * Splits a zstd stream into its frames, without decoding them, and drops the skippable ones. Node's decoder stops
 * silently after one frame, so each gets a decoder of its own. Read each frame to its end before the next.
 */
export async function* zstdFrames(input: Input, maxWindow: number): AsyncGenerator<Frame, void> {
  for (let head = await input.peek(4); head.length > 0; head = await input.peek(4)) {
    if (head.length < 4) throw truncated(`inside ${WHAT}`)
    const magic = littleEndian(head, 0, 4)
    if (magic === FRAME_MAGIC) yield await readFrame(input, maxWindow)
    else if (isSkippable(magic)) await drain(input.take(littleEndian(await input.read(8, WHAT), 4, 4), WHAT))
    else throw new FormatError('BadCompression', 'the zstd stream holds bytes that are not a zstd frame')
  }
}
