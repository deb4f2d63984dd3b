// A backup's blobs. Each is hashed whole before any of it is sent, and a checksum then guards each stretch that is.
import { createReadStream } from 'node:fs'
import { open } from 'node:fs/promises'
import type { Readable } from 'node:stream'
import { crc32 } from 'node:zlib'
import { LRUCache } from 'lru-cache'
import { quote } from '../../format/bytes/text.ts'
import { GatewayError } from '../../runtime/errors.ts'
import { stampOf } from '../../runtime/files/saved-repo.ts'
import { BlobCheck, isCheckable } from '../../store/backup/blob.ts'
import type { Layout } from '../../store/backup/layout.ts'
import { type Body, type ByteRange, pullStream } from '../../store/cache/body.ts'
import { Checksums, STRETCH_SIZE } from '../../store/cache/trailer.ts'
import { mediaTypeOf } from './media-types.ts'

/** A video is asked for in many ranges, and is hashed only for the first. */
const REMEMBERED = 1000

function changed(path: string): GatewayError {
  return new GatewayError('InvalidRepo', `${quote(path)} does not match its CID, so it is not served`)
}

/** A file that has been seen to be the blob. */
class CheckedBlob implements Body {
  readonly etag: string
  /** Undefined unless it may be shown inline. */
  readonly mediaType: string | undefined
  readonly #path: string
  readonly #checksums: Checksums

  static async of(path: string, cid: string): Promise<CheckedBlob> {
    const [check, checksums] = [new BlobCheck(cid), new Checksums()]
    let mediaType: string | undefined
    for await (const chunk of createReadStream(path, {
      highWaterMark: STRETCH_SIZE,
    }) as AsyncIterable<Buffer>) {
      if (check.size === 0) mediaType = mediaTypeOf(chunk)
      check.add(chunk)
      checksums.add(chunk)
    }
    if (!check.holds()) throw changed(path)
    return new CheckedBlob(path, cid, checksums, mediaType)
  }

  private constructor(path: string, cid: string, checksums: Checksums, mediaType: string | undefined) {
    this.etag = `"${cid}"`
    this.mediaType = mediaType
    this.#path = path
    this.#checksums = checksums
  }

  get length(): number {
    return this.#checksums.length
  }

  async read({ start, end }: ByteRange = { start: 0, end: this.length - 1 }): Promise<Readable> {
    const handle = await open(this.#path)
    let next = Math.floor(start / STRETCH_SIZE)
    const readStretch = async (): Promise<Uint8Array | null> => {
      const [index, at] = [next, STRETCH_SIZE * next++]
      if (at > end) return null
      const { buffer, bytesRead } = await handle.read(
        Buffer.allocUnsafeSlow(STRETCH_SIZE),
        0,
        STRETCH_SIZE,
        at,
      )
      const stretch = buffer.subarray(0, bytesRead)
      if (crc32(stretch) !== this.#checksums.values[index]) throw changed(this.#path)
      return stretch.subarray(Math.max(start - at, 0), end + 1 - at)
    }
    return pullStream(readStretch, () => void handle.close().catch(() => undefined))
  }
}

export class Blobs {
  readonly #layout: Layout | undefined
  /** By the file's path and its stamp. */
  readonly #checked = new LRUCache<string, Promise<CheckedBlob>>({ max: REMEMBERED })

  /** `layout` is there for a backup. */
  constructor(layout: Layout | undefined) {
    this.#layout = layout
  }

  async open(did: string, cid: string): Promise<CheckedBlob> {
    if (!this.#layout)
      throw new GatewayError('NotFound', 'a synced folder has no blobs: "star-lite backup" saves them')
    const path = this.#layout.blobOf(did, cid)
    const stamp = isCheckable(cid) ? stampOf(path) : undefined
    if (stamp === undefined)
      throw new GatewayError('NotFound', `the backup has no blob ${quote(cid, 120)} of ${did}`)
    const name = `${path} ${stamp}`
    const checking = this.#checked.get(name) ?? CheckedBlob.of(path, cid)
    this.#checked.set(name, checking)
    checking.catch(() => this.#checked.delete(name))
    return checking
  }
}
