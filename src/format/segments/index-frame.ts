// The index as a skippable zstd frame. docs/formats.md specifies it.
import { encode } from '@ipld/dag-cbor'
import { concat, matchesAt } from '../bytes/buffers.ts'
import { decodeMap, isMap } from '../bytes/cbor.ts'
import { type Digest, DIGEST_SIZE, digestAt, digestBytes, isDigestAt, sha256 } from '../bytes/digest.ts'
import { decodeText, encodeText } from '../bytes/text.ts'
import { FormatError } from '../errors.ts'
import { MAX_KEY_SIZE } from '../repo/limits.ts'
import type { CollectionSize } from '../repo/tally.ts'
import { noteIndex, recallIndex } from './recent-indexes.ts'
import type { Outline, Segment, SegmentIndex, TopKey } from './segment.ts'

export const INDEX_MAGIC = 0x184d2a5b
const MARK = encodeText('SLX1')
const HEADER_SIZE = 8
/** The frame's last bytes: its size again, and the mark. */
export const INDEX_TAIL_SIZE = 8
/** The index of 4 GiB of ordinary records fits. One that mined keys have swollen is not written. */
export const MAX_INDEX_SIZE = 4 << 20

function uint32(value: number): Uint8Array {
  return Uint8Array.of(value, value >>> 8, value >>> 16, value >>> 24)
}

function uint32At(bytes: Uint8Array, at: number): number {
  return new DataView(bytes.buffer, bytes.byteOffset).getUint32(at, true)
}

function linkBytes(digest: Digest | undefined): Uint8Array | null {
  return digest === undefined ? null : digestBytes(digest)
}

/** No less than the bytes that a segment adds to the index. */
export function weightOf({ keys, collections }: Outline): number {
  const ofKeys = keys.reduce((total, { key }) => total + key.length + 2 * DIGEST_SIZE + 8, 0)
  return collections.reduce((total, [name]) => total + 3 * name.length + 14, ofKeys + 128)
}

export function encodeIndex(index: SegmentIndex): Uint8Array {
  const { recipe, head, segments } = index
  const body = encode({
    recipe,
    head: digestBytes(head),
    segments: segments.map((segment) => ({
      length: segment.length,
      checksum: segment.checksum,
      flushed: segment.flushed,
      size: segment.size,
      largest: segment.largestRecord,
      keys: segment.keys.map(({ before, key, value }) => [linkBytes(before), key, digestBytes(value)]),
      after: linkBytes(segment.after),
      collections: segment.collections.map(([name, { records, bytes }]) => [
        encodeText(name),
        records,
        bytes,
      ]),
    })),
  })
  const size = uint32(body.length + DIGEST_SIZE + INDEX_TAIL_SIZE)
  const digest = sha256(body)
  noteIndex(digest, index, body.length)
  return concat([uint32(INDEX_MAGIC), size, body, digestBytes(digest), size, MARK])
}

/** The size of the index frame that a file ends in, from the file's last bytes. Undefined if it ends in none. */
export function indexSize(tail: Uint8Array): number | undefined {
  const at = tail.length - INDEX_TAIL_SIZE
  if (at < 0 || !matchesAt(tail, at + 4, MARK)) return undefined
  const size = HEADER_SIZE + uint32At(tail, at)
  return size <= MAX_INDEX_SIZE ? size : undefined
}

function malformed(what: string): FormatError {
  return new FormatError('Malformed', `the index of segments has a bad ${what}`)
}

function listOf(value: unknown, what: string): unknown[] {
  if (!Array.isArray(value)) throw malformed(what)
  return value
}

function countOf(value: unknown, what: string): number {
  if (typeof value !== 'number' || value >>> 0 !== value) throw malformed(what)
  return value
}

function bytesOf(value: unknown, what: string, least: number, most: number): Uint8Array {
  if (!(value instanceof Uint8Array) || value.length < least || value.length > most) throw malformed(what)
  return value
}

function digestOf(value: unknown): Digest {
  return digestAt(bytesOf(value, 'digest', DIGEST_SIZE, DIGEST_SIZE), 0)
}

function linkOf(value: unknown): Digest | undefined {
  return value === null ? undefined : digestOf(value)
}

function topKeyOf(item: unknown): TopKey {
  const [before, key, value] = listOf(item, 'key')
  return { before: linkOf(before), key: bytesOf(key, 'key', 1, MAX_KEY_SIZE), value: digestOf(value) }
}

function collectionOf(item: unknown): [string, CollectionSize] {
  const [name, records, bytes] = listOf(item, 'collection')
  return [
    decodeText(bytesOf(name, 'collection', 0, MAX_KEY_SIZE)),
    { records: countOf(records, 'count'), bytes: countOf(bytes, 'count') },
  ]
}

function segmentOf(item: unknown, isLast: boolean): Segment {
  if (!isMap(item) || typeof item.flushed !== 'boolean') throw malformed('segment')
  const keys = listOf(item.keys, 'list of keys').map(topKeyOf)
  const after = linkOf(item.after)
  const endsInCut = keys.length > 0 && after === undefined
  if (!endsInCut && !(isLast && after !== undefined)) throw malformed('cut')
  return {
    length: countOf(item.length, 'length'),
    checksum: countOf(item.checksum, 'checksum'),
    flushed: item.flushed,
    size: countOf(item.size, 'size'),
    largestRecord: countOf(item.largest, 'size'),
    keys,
    after,
    collections: listOf(item.collections, 'list of collections').map(collectionOf),
  }
}

/** Checks a whole index frame's checksum and shape. Whether it is true of the repo is for `IndexedRepo` to show. */
export function parseIndex(frame: Uint8Array): SegmentIndex {
  const end = frame.length - INDEX_TAIL_SIZE - DIGEST_SIZE
  if (
    end < HEADER_SIZE ||
    indexSize(frame) !== frame.length ||
    uint32At(frame, 0) !== INDEX_MAGIC ||
    uint32At(frame, 4) !== frame.length - HEADER_SIZE
  ) {
    throw malformed('frame')
  }
  const body = frame.subarray(HEADER_SIZE, end)
  const digest = sha256(body)
  if (!isDigestAt(digest, frame, end)) throw malformed('checksum')
  const index = recallIndex(digest) ?? parseBody(body)
  noteIndex(digest, index, body.length)
  return index
}

function parseBody(body: Uint8Array): SegmentIndex {
  const { recipe, head, segments } = decodeMap(body, 'Malformed', 'the index of segments')
  if (typeof recipe !== 'string') throw malformed('recipe')
  const items = listOf(segments, 'list of segments')
  return {
    recipe,
    head: digestOf(head),
    segments: items.map((item, place) => segmentOf(item, place === items.length - 1)),
  }
}
