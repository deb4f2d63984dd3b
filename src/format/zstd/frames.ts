import { drain, type Input } from '../bytes/input.ts'
import { FormatError, truncated } from '../errors.ts'

const FRAME_MAGIC = 0xfd2fb528
const SKIPPABLE_MAGIC = 0x184d2a50
/** The `zstd` command's own default limit for decoding. */
export const MAX_FILE_WINDOW = 128 << 20
const WHAT = 'a zstd frame'

function littleEndian(bytes: Uint8Array): number {
  return bytes.reduceRight((value, byte) => value * 256 + byte, 0)
}

function isSkippable(magic: number): boolean {
  return magic >>> 4 === SKIPPABLE_MAGIC >>> 4
}

export function looksLikeZstd(head: Uint8Array): boolean {
  const magic = littleEndian(head.subarray(0, 4))
  return magic === FRAME_MAGIC || isSkippable(magic)
}

export interface Frame {
  /** The memory that its decoder needs. */
  window: number
  chunks: AsyncIterable<Uint8Array>
}

async function readFrame(input: Input, maxWindow: number): Promise<Frame> {
  const head = await input.read(5, WHAT)
  const flags = head[4]
  const singleSegment = (flags & 0x20) !== 0
  const sizeBytes = [singleSegment ? 1 : 0, 2, 4, 8][flags >> 6]
  const rest = await input.read((singleSegment ? 0 : 1) + [0, 1, 2, 4][flags & 3] + sizeBytes, WHAT)
  const window = singleSegment
    ? littleEndian(rest.subarray(rest.length - sizeBytes))
    : 2 ** (10 + (rest[0] >> 3)) * (1 + (rest[0] & 7) / 8)
  if (window > maxWindow) {
    throw new FormatError(
      'LimitExceeded',
      `a zstd window of ${window} bytes is over the limit of ${maxWindow}`,
    )
  }
  return { window, chunks: blocks(input, flags, [head, rest]) }
}

async function* blocks(input: Input, flags: number, header: Uint8Array[]): AsyncGenerator<Uint8Array, void> {
  yield* header
  for (let last = false; !last;) {
    if ((await input.peek(3)).length < 3) throw truncated(`inside ${WHAT}`)
    const block = littleEndian(await input.peek(3))
    last = (block & 1) === 1
    const runLength = (block & 6) === 2
    yield* input.take(3 + (runLength ? 1 : block >> 3) + (last && flags & 4 ? 4 : 0), WHAT)
  }
}

/**
 * Splits a zstd stream into its frames, without decoding them, and drops the skippable ones. Node's decoder stops
 * silently after one frame, so each gets a decoder of its own. Read each frame to its end before the next.
 */
export async function* zstdFrames(input: Input, maxWindow: number): AsyncGenerator<Frame, void> {
  for (let head = await input.peek(4); head.length > 0; head = await input.peek(4)) {
    if (head.length < 4) throw truncated(`inside ${WHAT}`)
    const magic = littleEndian(head)
    if (magic === FRAME_MAGIC) yield await readFrame(input, maxWindow)
    else if (isSkippable(magic))
      await drain(input.take(littleEndian((await input.read(8, WHAT)).subarray(4)), WHAT))
    else throw new FormatError('BadCompression', 'the zstd stream holds bytes that are not a zstd frame')
  }
}
