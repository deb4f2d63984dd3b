import { crc32 } from 'node:zlib'
import type { Version } from './body.ts'

// Cache format 1. A file is its body, then any index of its segments, then this trailer as JSON, then a footer: the
// JSON's length and its CRC-32, both 32-bit little-endian, and the mark. Nothing is synced to disk, so the checksums
// are what guards against a power cut, as well as against later damage.
const MARK = 'SLG1'
const FOOTER_SIZE = 12

/** The body has a checksum for each stretch, so that a range can be checked without reading the rest. */
export const STRETCH_SIZE = 256 << 10

export interface Trailer extends Version {
  /** The file's own name, so that a file put in another's place is noticed. */
  name: string
  etag: string
  /** The ETag under which the body was sent while it grew, if that was another. */
  draftEtag?: string
  length: number
  /** The size of the index, which has a checksum of its own. */
  indexLength?: number
  checksums: number[]
}

export class Checksums {
  readonly values: number[] = []
  length = 0

  add(bytes: Uint8Array): this {
    for (let at = 0; at < bytes.length;) {
      const index = Math.floor(this.length / STRETCH_SIZE)
      const part = bytes.subarray(at, at + STRETCH_SIZE - (this.length % STRETCH_SIZE))
      this.values[index] = crc32(part, this.values[index] ?? 0)
      this.length += part.length
      at += part.length
    }
    return this
  }
}

export function encodeTrailer(trailer: Trailer): Buffer {
  const json = Buffer.from(JSON.stringify(trailer))
  const footer = Buffer.alloc(FOOTER_SIZE)
  footer.writeUInt32LE(json.length, 0)
  footer.writeUInt32LE(crc32(json), 4)
  footer.write(MARK, 8)
  return Buffer.concat([json, footer])
}

/** The size of the trailer with its footer, from the file's last bytes. */
export function trailerSize(tail: Buffer): number | undefined {
  if (tail.length < FOOTER_SIZE || tail.toString('latin1', tail.length - 4) !== MARK) return undefined
  return tail.readUInt32LE(tail.length - FOOTER_SIZE) + FOOTER_SIZE
}

export function decodeTrailer(bytes: Buffer): Trailer | undefined {
  const json = bytes.subarray(0, -FOOTER_SIZE)
  if (json.length === 0 || crc32(json) !== bytes.readUInt32LE(json.length + 4)) return undefined
  return JSON.parse(json.toString()) as Trailer
}
