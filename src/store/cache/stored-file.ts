import { type Stats, statSync } from 'node:fs'
import { type FileHandle, open } from 'node:fs/promises'
import type { Readable } from 'node:stream'
import { crc32 } from 'node:zlib'
import type { LRUCache } from 'lru-cache'
import { WHOLE_SIZE } from '../../runtime/compression/packer.ts'
import { asDiskError, codeOf } from '../../runtime/errors.ts'
import { type Body, type ByteRange, pullStream, Vanished } from './body.ts'
import type { Entry } from './catalog.ts'
import { decodeTrailer, STRETCH_SIZE, type Trailer, trailerSize } from './trailer.ts'

/** This much is checked before the first byte is sent, so that damage in it costs a refetch and not a failure. */
const CHECK_AHEAD = 64 << 20
const TAIL_SIZE = 4096

export interface FileOwner {
  /** Small bodies that have passed their checksums. */
  hot: LRUCache<StoredFile, Uint8Array>
  /** Deletes a file that is damaged or gone. */
  discard(entry: Entry): Promise<void>
}

export function isLost(error: unknown): boolean {
  return error instanceof Vanished || codeOf(error) === 'ENOENT' || codeOf(error) === 'EIO'
}

async function readAt(handle: FileHandle, into: Buffer, position: number): Promise<Buffer> {
  for (let done = 0; done < into.length;) {
    const { bytesRead } = await handle.read(into, done, into.length - done, position + done)
    if (bytesRead === 0) throw new Vanished('a cached file is cut short')
    done += bytesRead
  }
  return into
}

/** Throws `Vanished` if the file does not end in a sound trailer, with that name if one is given. */
export async function readTrailer(path: string, name?: string): Promise<{ trailer: Trailer; stats: Stats }> {
  const handle = await open(path)
  try {
    const stats = await handle.stat()
    const last = (size: number): Promise<Buffer> =>
      readAt(handle, Buffer.allocUnsafe(size), stats.size - size)
    const tail = await last(Math.min(stats.size, TAIL_SIZE))
    const size = trailerSize(tail) ?? Infinity
    const trailer =
      size > Math.min(stats.size, 16 << 20)
        ? undefined
        : decodeTrailer(size <= tail.length ? tail.subarray(-size) : await last(size))
    if (
      !trailer ||
      trailer.name !== (name ?? trailer.name) ||
      trailer.length + (trailer.indexLength ?? 0) + size !== stats.size
    )
      throw new Vanished('a cached file is damaged')
    return { trailer, stats }
  } finally {
    await handle.close()
  }
}

/** A finished file in the cache. No byte leaves it without having passed its checksum. */
export class StoredFile implements Body {
  readonly entry: Entry
  readonly trailer: Trailer
  readonly path: string
  /** For a snapshot, when its PDS last confirmed it. On disk this is the modification time. */
  checkedAt: number
  /** When its use was last written down, as the access time. */
  notedAt: number
  readonly #owner: FileOwner
  #stats: Stats
  #loading: Promise<Uint8Array> | undefined

  constructor(entry: Entry, path: string, trailer: Trailer, stats: Stats, owner: FileOwner) {
    this.entry = entry
    this.path = path
    this.trailer = trailer
    this.checkedAt = stats.mtimeMs
    this.notedAt = 0
    this.#stats = stats
    this.#owner = owner
  }

  get etag(): string {
    return this.trailer.etag
  }

  get draftEtag(): string | undefined {
    return this.trailer.draftEtag
  }

  /** Where the index that follows the body ends, if there is one. */
  get indexEnd(): number | undefined {
    const { length, indexLength } = this.trailer
    return indexLength === undefined ? undefined : length + indexLength
  }

  get length(): number {
    return this.trailer.length
  }

  /** Whether the file on disk is still the one that was read. One `stat` costs less than a trip to another thread. */
  isUnchanged(): boolean {
    const now = statSync(this.path, { throwIfNoEntry: false })
    const then = this.#stats
    return now?.ino === then.ino && now.size === then.size && now.ctimeMs === then.ctimeMs
  }

  /** Takes the file as it now is, after a change of our own. */
  restat(): void {
    this.#stats = statSync(this.path)
  }

  async read(
    { start, end }: ByteRange = { start: 0, end: this.length - 1 },
    asStream = false,
  ): Promise<Uint8Array | Readable> {
    if (asStream || this.length > WHOLE_SIZE) return this.#guarded(() => this.#stream(start, end + 1))
    const whole =
      this.#owner.hot.get(this) ??
      (await (this.#loading ??= this.#guarded(() => this.#load()).finally(() => (this.#loading = undefined))))
    return whole.subarray(start, end + 1)
  }

  async #load(): Promise<Uint8Array> {
    const handle = await open(this.path)
    try {
      const whole = await this.#stretches(handle, 0, Buffer.allocUnsafeSlow(this.length))
      this.#owner.hot.set(this, whole)
      return whole
    } finally {
      await handle.close()
    }
  }

  async #stream(start: number, end: number): Promise<Readable> {
    const handle = await open(this.path)
    const close = (): void => void handle.close().catch(() => undefined)
    let position = start - (start % STRETCH_SIZE)
    try {
      const buffer = Buffer.allocUnsafeSlow(STRETCH_SIZE)
      for (let at = position; at < Math.min(end, position + CHECK_AHEAD); at += buffer.length) {
        await this.#stretches(handle, at, buffer)
      }
    } catch (error) {
      close()
      throw error
    }
    return pullStream(async () => {
      if (position >= end) return null
      const at = position
      position += STRETCH_SIZE
      const stretch = await this.#guarded(() =>
        this.#stretches(handle, at, Buffer.allocUnsafeSlow(STRETCH_SIZE)),
      )
      return stretch.subarray(Math.max(start - at, 0), end - at)
    }, close)
  }

  /** Fills the buffer with whole stretches from `position`, or with as much as the body has, and checks them. */
  async #stretches(handle: FileHandle, position: number, buffer: Buffer): Promise<Buffer> {
    const bytes = await readAt(handle, buffer.subarray(0, this.length - position), position)
    for (let at = 0; at < bytes.length; at += STRETCH_SIZE) {
      if (
        crc32(bytes.subarray(at, at + STRETCH_SIZE)) !==
        this.trailer.checksums[(position + at) / STRETCH_SIZE]
      ) {
        throw new Vanished('a cached file is damaged')
      }
    }
    return bytes
  }

  async #guarded<T>(step: () => Promise<T>): Promise<T> {
    try {
      return await step()
    } catch (error) {
      if (!isLost(error)) throw asDiskError(error)
      await this.#owner.discard(this.entry)
      throw new Vanished(`a cached file of ${this.trailer.did} is damaged or gone`, { cause: error })
    }
  }
}
