import { CID } from 'multiformats'
import { seeded } from './random.js'
import { blockOf } from './repo.js'

export const blobOf = (seed, size = 1000, codec = 0x55) =>
  blobFrom(seeded(seed).bytes(size), 'image/jpeg', codec)

/** A blob's bytes, its CID as text, and a link to it in the present form and in the old one. */
export function blobFrom(content, mimeType, codec = 0x55) {
  const { cid, bytes } = blockOf(Buffer.from(content), codec)
  return {
    bytes,
    cid: String(cid),
    link: { $type: 'blob', ref: cid, mimeType, size: bytes.length },
    old: { cid: String(cid), mimeType },
  }
}

function canonical(text) {
  try {
    return typeof text === 'string' ? [String(CID.decode(CID.parse(text).bytes))] : []
  } catch {
    return []
  }
}

/** The CIDs of the blobs that a decoded record links to, found the plain way. */
export function linksIn(value) {
  if (typeof value !== 'object' || value === null || value instanceof Uint8Array || value instanceof CID)
    return []
  const inside = Object.values(value).flatMap(linksIn)
  if (value.$type === 'blob' && value.ref instanceof CID) return [...inside, String(value.ref)]
  if (value.$type === 'blob')
    return [...inside, ...canonical(value.ref?.$link ?? value.ref?.['/'] ?? value.ref)]
  if (Object.keys(value).length !== 2 || typeof value.mimeType !== 'string') return inside
  return [...inside, ...canonical(value.cid)]
}
