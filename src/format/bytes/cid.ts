import { base32 } from 'multiformats/bases/base32'
import { CID } from 'multiformats/cid'
import { concat, matchesAt } from './buffers.ts'
import { type Digest, DIGEST_SIZE, digestAt, digestBytes } from './digest.ts'

/** CIDv1, DAG-CBOR, SHA-256: the one kind of CID that a repo's tree may hold. */
export const CID_PREFIX = Uint8Array.of(0x01, 0x71, 0x12, 0x20)
export const CID_SIZE = CID_PREFIX.length + DIGEST_SIZE

/** How DAG-CBOR wraps such a CID: tag 42, 37 bytes, a zero, the CID. */
export const LINK_PREFIX = Uint8Array.of(0xd8, 0x2a, 0x58, 0x25, 0x00, ...CID_PREFIX)
export const LINK_SIZE = LINK_PREFIX.length + DIGEST_SIZE

export function cidBytes(digest: Digest): Uint8Array {
  return concat([CID_PREFIX, digestBytes(digest)])
}

export function linkBytes(digest: Digest): Uint8Array {
  return concat([LINK_PREFIX, digestBytes(digest)])
}

export function formatCid(digest: Digest): string {
  return base32.encode(cidBytes(digest))
}

export function toCid(digest: Digest): CID {
  return CID.decode(cidBytes(digest))
}

/** The digest of a decoded link, if it is a CID of our kind. */
export function digestOfLink(value: unknown): Digest | undefined {
  const bytes = CID.asCID(value)?.bytes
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
