// The parts of a zstd frame (RFC 8878) that we read or write ourselves.
import { concat } from '../bytes/buffers.ts'

export const RAW = 0
export const RLE = 1
export const COMPRESSED = 2
export const BLOCK_HEADER_SIZE = 3
export const MAX_BLOCK_SIZE = 128 << 10

/** 2 MiB, which spans any segment of ordinary records, at every level. */
export const WINDOW_LOG = 21
/** The magic, then no content size, no checksum and no dictionary, then the window. */
export const FRAME_HEADER = Uint8Array.of(0x28, 0xb5, 0x2f, 0xfd, 0, (WINDOW_LOG - 10) << 3)
/** An empty raw block that is marked as the last. */
export const FRAME_END = Uint8Array.of(1, 0, 0)

export function littleEndian(bytes: Uint8Array, at: number, count: number): number {
  let value = 0
  for (let index = count - 1; index >= 0; index--) value = value * 256 + bytes[at + index]
  return value
}

export interface Block {
  type: number
  /** Where its header stands. */
  at: number
  /** The size in its header, which for a run is what it decodes to. */
  size: number
  content: Uint8Array
}

/** Steps through blocks that lie end to end. */
export function* blocksIn(bytes: Uint8Array): Generator<Block, void> {
  for (let at = 0; at < bytes.length;) {
    const header = littleEndian(bytes, at, BLOCK_HEADER_SIZE)
    const [type, size] = [(header >> 1) & 3, header >> 3]
    const start = at + BLOCK_HEADER_SIZE
    const end = start + (type === RLE ? 1 : size)
    yield { type, at, size, content: bytes.subarray(start, end) }
    at = end
  }
}

export function blockOf(type: number, content: Uint8Array): Uint8Array {
  const header = (content.length << 3) | (type << 1)
  return concat([Uint8Array.of(header, header >> 8, header >> 16), content])
}

/** The bytes as they are. Such blocks leave a decoder's state alone. */
export function rawBlocks(bytes: Uint8Array): Uint8Array[] {
  const blocks: Uint8Array[] = []
  for (let at = 0; at < bytes.length; at += MAX_BLOCK_SIZE) {
    blocks.push(blockOf(RAW, bytes.subarray(at, at + MAX_BLOCK_SIZE)))
  }
  return blocks
}
