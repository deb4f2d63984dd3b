import { CID } from 'multiformats/cid'
import { concat, matchesAt } from './buffers.ts'
import { isMap } from './cbor.ts'
import { type Digest, DIGEST_SIZE, digestAt, digestBytes, putDigest } from './digest.ts'
import { BASE32, putDigits } from './radix.ts'
import { decodeText } from './text.ts'

/** CIDv1, DAG-CBOR, SHA-256: the one kind of CID that a repo's tree may hold. */
export const CID_PREFIX = Uint8Array.of(0x01, 0x71, 0x12, 0x20)
export const CID_SIZE = CID_PREFIX.length + DIGEST_SIZE

/** How DAG-CBOR wraps such a CID: tag 42, 37 bytes, a zero, the CID. */
export const LINK_PREFIX = Uint8Array.of(0xd8, 0x2a, 0x58, 0x25, 0x00, ...CID_PREFIX)
export const LINK_SIZE = LINK_PREFIX.length + DIGEST_SIZE

/** A link to a blob differs only in its codec, which is "raw". */
const BLOB_LINK_PREFIX = LINK_PREFIX.map((byte) => (byte === 0x71 ? 0x55 : byte))

/** The letter b, then the CID in base32. */
export const CID_TEXT_SIZE = 1 + Math.ceil((CID_SIZE * 8) / 5)

/** Whether a link to a record or to a blob begins here. Either takes `LINK_SIZE` bytes. */
export function isCommonLinkAt(bytes: Uint8Array, at: number): boolean {
  return matchesAt(bytes, at, BLOB_LINK_PREFIX) || matchesAt(bytes, at, LINK_PREFIX)
}

export function cidBytes(digest: Digest): Uint8Array {
  return concat([CID_PREFIX, digestBytes(digest)])
}

export function linkBytes(digest: Digest): Uint8Array {
  return concat([LINK_PREFIX, digestBytes(digest)])
}

/** Writes the text of the CID that begins at `start`, and returns the position after it. */
export function putCid(from: Uint8Array, start: number, to: Uint8Array, at: number): number {
  to[at] = 0x62
  return putDigits(BASE32, from, start, start + CID_SIZE, to, at + 1)
}

// Every record's CID is formatted, so these two are made only once.
const scratchCid = concat([CID_PREFIX, new Uint8Array(DIGEST_SIZE)])
const scratchText = new Uint8Array(CID_TEXT_SIZE)

export function formatCid(digest: Digest): string {
  putDigest(digest, scratchCid, CID_PREFIX.length)
  putCid(scratchCid, 0, scratchText, 0)
  return decodeText(scratchText)
}

export function toCid(digest: Digest): CID {
  return CID.decode(cidBytes(digest))
}

/**
 * The CID that a decoded value is, if it is one. The decoder may have another copy of multiformats than ours, so its
 * class says nothing. And `CID.asCID` alone would take a map for a CID if its "/" equals its "bytes".
 */
export function asLink(value: unknown): CID | undefined {
  return (!isMap(value) && CID.asCID(value)) || undefined
}

/** The digest of a decoded link, if it is a CID of our kind. */
export function digestOfLink(value: unknown): Digest | undefined {
  const bytes = asLink(value)?.bytes
  return bytes?.length === CID_SIZE && matchesAt(bytes, 0, CID_PREFIX)
    ? digestAt(bytes, CID_PREFIX.length)
    : undefined
}

export function parseCid(text: string): CID | undefined {
  try {
    return text.length > 200 ? undefined : CID.parse(text)
  } catch {
    return undefined
  }
}
