import type { Digest } from '../bytes/digest.ts'
import type { CollectionSize } from '../repo/tally.ts'

/** A segment holds from this many bytes of STAR-lite to twice as many. A body of up to twice this is not segmented. */
export const SEGMENT_SIZE = 1 << 20

/**
 * A key in the top of the tree, which is the root and the nodes on the way from it to each cut. All other records lie
 * in the subtrees between such keys, and no subtree spans a cut.
 */
export interface TopKey {
  /** The subtree between this key and the top key before it. */
  before: Digest | undefined
  key: Uint8Array
  value: Digest
}

/** What a segment holds. */
export interface Outline {
  /** In every segment but the last, the last of these is its cut. */
  keys: TopKey[]
  /** In the last segment alone, the subtree after its last top key. */
  after: Digest | undefined
  /** Its bytes of STAR-lite. */
  size: number
  largestRecord: number
  collections: [string, CollectionSize][]
}

export interface Segment extends Outline {
  /** Its bytes of zstd blocks, and their CRC-32. */
  length: number
  checksum: number
  /** It was compressed piece by piece as it arrived, so its bytes are not those that the recipe gives. */
  flushed: boolean
}

export interface SegmentIndex {
  /** All that decides the bytes, apart from the repo. Segments are copied only between files of one recipe. */
  recipe: string
  /** The SHA-256 of the STAR-lite header, which ties the index to one commit. */
  head: Digest
  segments: Segment[]
}

/** A segmented archive. The core does no I/O and has no zstd of its own: whoever runs it supplies this. */
export interface SegmentFile {
  readonly index: SegmentIndex
  /** The STAR-lite header. */
  readonly head: Uint8Array
  /** Whether these segments' checksums hold. */
  isSound(segments: readonly Segment[]): Promise<boolean>
  /** A segment's zstd blocks. Throws unless its checksum holds. */
  blocks(segment: Segment): Uint8Array
  /** A segment's STAR-lite. Throws unless its checksum holds. */
  decode(segment: Segment): AsyncIterable<Uint8Array>
}

/** Begins STAR-lite that is written in segments. */
export interface Head {
  kind: 'head'
  length: number
  bytes: Uint8Array
  segmentSize: number
  recipe: string
}

/** Ends the segment that the bytes before it make. */
export interface Cut {
  kind: 'cut'
  length: 0
  outline: Outline
}

/** Stands for a whole segment of an earlier version. */
export interface Copy {
  kind: 'copy'
  length: number
  file: SegmentFile
  segment: Segment
}

/** A piece of output on its way to be compressed. Its `length` is the bytes that it adds when that is decoded. */
export type Piece = Uint8Array | Head | Cut | Copy

/** The key that a segment was cut after. The last segment's is never asked for. */
export function cutOf({ keys }: Outline): TopKey {
  return keys[keys.length - 1]
}
