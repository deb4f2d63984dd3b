import { ARRAY, BYTES, LETTER, MAP, NULL, putHead, UNSIGNED } from '../bytes/cbor.ts'
import { LINK_PREFIX, LINK_SIZE } from '../bytes/cid.ts'
import { sha256 } from '../bytes/digest.ts'

// A canonical MST node has one fixed layout, which is read and written directly, with no general CBOR codec:
//   { e: [ { k: bytes, p: int, t: link | null, v: link }, ... ], l: link | null }
export const E = 0x65
export const K = 0x6b
export const L = 0x6c
export const P = 0x70
export const T = 0x74
export const V = 0x76

/** An entry's size apart from its key suffix, at the least and at the most. */
export const MIN_ENTRY_SIZE = 12 + LINK_SIZE
export const MAX_ENTRY_OVERHEAD = 15 + 2 * LINK_SIZE

export const EMPTY_NODE = Uint8Array.of(MAP | 2, LETTER, E, ARRAY, LETTER, L, NULL)
export const EMPTY_ROOT = sha256(EMPTY_NODE)

export function hasField(bytes: Uint8Array, at: number, letter: number): boolean {
  return bytes[at] === LETTER && bytes[at + 1] === letter
}

export function isLinkAt(bytes: Uint8Array, at: number): boolean {
  let difference = 0
  for (let index = 0; index < 9; index++) difference |= bytes[at + index] ^ LINK_PREFIX[index]
  return difference === 0
}

// Each `put` returns the position after what it wrote.

export function putField(bytes: Uint8Array, at: number, letter: number): number {
  bytes[at] = LETTER
  bytes[at + 1] = letter
  return at + 2
}

/** Leaves the digest, which follows, to the caller. */
export function putLinkPrefix(bytes: Uint8Array, at: number): number {
  for (let index = 0; index < 9; index++) bytes[at + index] = LINK_PREFIX[index]
  return at + 9
}

/** The `k` and `p` fields, for a key that shares `shared` bytes with the one before it. */
export function putKey(
  bytes: Uint8Array,
  at: number,
  key: { bytes: Uint8Array; start: number; end: number },
  shared: number,
): number {
  const { bytes: from, start, end } = key
  at = putHead(bytes, putField(bytes, at, K), BYTES, end - start - shared)
  for (let index = start + shared; index < end; index++) bytes[at++] = from[index]
  return putHead(bytes, putField(bytes, at, P), UNSIGNED, shared)
}
