// Compresses a segment to zstd blocks that decode alike behind any others.
//
// A decoder carries three repeat offsets from block to block. A new frame's encoder takes them to be 1, 4 and 8, but
// behind another segment they are whatever that left. A match that uses one would then give wrong bytes with no error.
// So the matches are read back, up to the one by which the segment has replaced all three.
import { promisify } from 'node:util'
import zlib from 'node:zlib'
import { concat, free } from '../../format/bytes/buffers.ts'
import { badCompression } from '../../format/errors.ts'
import { REPEAT_LAST_BYTE, REPEATED_BYTES, type Sequence, sequencesOf } from '../../format/zstd/sequences.ts'
import {
  blockOf,
  blocksIn,
  COMPRESSED,
  FRAME_END,
  FRAME_HEADER,
  rawBlocks,
  WINDOW_LOG,
} from '../../format/zstd/layout.ts'

const { constants } = zlib
const zstdCompress = promisify(zlib.zstdCompress)
const zstdDecompress = promisify(zlib.zstdDecompress)

/** In place of a repeat offset: one that the segment has set itself. */
const OWN = 0
/** The level of each try. Lower levels use no inherited offset but 1, which can always be mended. */
const TRIES = [Infinity, Infinity, Infinity, 6, 6]
/** After a match that cannot be mended, this much is stored raw. */
const STEP = 64

/** The first match that uses an offset which the blocks have not set, and what their encoder took that to be. */
function firstInherited(blocks: Uint8Array, offsets: number[]): (Sequence & { offset: number }) | undefined {
  for (const sequence of sequencesOf(blocks)) {
    const { offsetValue, literals } = sequence
    if (offsetValue > 3) {
      offsets = [OWN, offsets[0], offsets[1]]
    } else {
      // With no literals the names shift by one, and the last means the newest offset less one.
      const named = offsetValue - (literals === 0 ? 0 : 1)
      const used = offsets[named % 3]
      if (used !== OWN) return { ...sequence, offset: named === 3 ? used - 1 : used }
      offsets = [OWN, ...offsets.toSpliced(Math.min(named, 2), 1)]
    }
    if (offsets.every((offset) => offset === OWN)) break
  }
  return undefined
}

/** The blocks of a frame of these bytes, none of them marked as the last. */
async function compressAlone(bytes: Uint8Array, level: number): Promise<Uint8Array> {
  const frame = await zstdCompress(bytes, {
    pledgedSrcSize: bytes.length,
    // With room for any outcome, zstd works in one call and straight from the input.
    chunkSize: bytes.length + (bytes.length >> 7) + 1024,
    params: {
      [constants.ZSTD_c_compressionLevel]: level,
      [constants.ZSTD_c_windowLog]: WINDOW_LOG,
      [constants.ZSTD_c_contentSizeFlag]: 0,
    },
  })
  const blocks = new Uint8Array(frame.subarray(FRAME_HEADER.length))
  if (frame.buffer.byteLength > Buffer.poolSize) free(new Uint8Array(frame.buffer))
  for (const { at } of blocksIn(blocks)) blocks[at] &= ~1
  return blocks
}

export async function compressJoinable(bytes: Uint8Array, level: number): Promise<Uint8Array> {
  const leadIn: Uint8Array[] = []
  const offsets = [1, 4, 8]
  let rest = bytes
  for (const highestLevel of TRIES) {
    const blocks = await compressAlone(rest, Math.min(level, highestLevel))
    const match = firstInherited(blocks, offsets)
    if (!match) return leadIn.length === 0 ? blocks : concat([...leadIn, blocks])
    if (match.offset === 1) {
      // A run of one byte. A block that spells out its offset makes the next encoder's guess of 1 true.
      leadIn.push(...rawBlocks(rest.subarray(0, match.at)), blockOf(COMPRESSED, REPEAT_LAST_BYTE))
      offsets[0] = OWN
      rest = rest.subarray(match.at + REPEATED_BYTES)
    } else {
      leadIn.push(...rawBlocks(rest.subarray(0, match.at + STEP)))
      rest = rest.subarray(match.at + STEP)
    }
  }
  return concat([...leadIn, ...rawBlocks(rest)])
}

/** Decodes a segment on its own. It has to give exactly `size` bytes. */
export async function decodeJoinable(blocks: Uint8Array, size: number): Promise<Uint8Array> {
  try {
    const options = { maxOutputLength: size, chunkSize: size + 64 }
    const bytes = await zstdDecompress(concat([FRAME_HEADER, blocks, FRAME_END]), options)
    if (bytes.length !== size) throw new Error('a segment is shorter than its index says')
    return bytes
  } catch (cause) {
    throw badCompression('zstd', cause)
  }
}
