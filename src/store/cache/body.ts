import { hash } from 'node:crypto'
import { Readable } from 'node:stream'
import { chunksOf } from '../../format/bytes/input.ts'
import { discarded } from '../../runtime/memory/tuning.ts'

/** Both ends are included, as in HTTP. */
export interface ByteRange {
  start: number
  end: number
}

/** Which repo version a file was made from. */
export interface Version {
  did: string
  commit: string
  rev?: string
  /** The key under which the signature held. */
  signingKey: string
  pds: string
}

/** Bytes that can be served, finished or still growing. */
export interface Body {
  /** Differs whenever the bytes do, so that a resume never joins two different files. */
  readonly etag: string
  /** Another name for the same bytes, which clients were given while they grew. */
  readonly draftEtag?: string | undefined
  /** Undefined while it grows. Only a finished body can be read by range. */
  readonly length: number | undefined
  /** A stream fails, and never just ends, if the bytes turn out bad. It has to be consumed or destroyed. */
  read(range?: ByteRange, asStream?: boolean): Promise<Uint8Array | Readable>
}

export function etagOf(content: Uint8Array | string): string {
  return `"${hash('sha256', content).slice(0, 32)}"`
}

/** Bytes that are at hand. */
export class MemoryBody implements Body {
  readonly bytes: Uint8Array
  readonly etag: string

  constructor(bytes: Uint8Array, etag = etagOf(bytes)) {
    this.bytes = bytes
    this.etag = etag
  }

  get length(): number {
    return this.bytes.length
  }

  read(range?: ByteRange): Promise<Uint8Array> {
    return Promise.resolve(range ? this.bytes.subarray(range.start, range.end + 1) : this.bytes)
  }
}

/** The body is opened only when it is first read. */
export async function* chunksOfBody(body: Body): AsyncGenerator<Uint8Array, void> {
  yield* chunksOf(await body.read())
}

/** The file has been evicted or replaced, or was damaged and has been deleted. The caller should look it up again. */
export class Vanished extends Error {}

/** A stream over `next`, which gives null at the end. `release` is called once, however the stream ends. */
export function pullStream(next: () => Promise<Uint8Array | null>, release: () => void): Readable {
  const stream = new Readable({
    highWaterMark: 1,
    read() {
      next().then(
        (chunk) => {
          discarded(chunk?.length ?? 0)
          this.push(chunk)
        },
        (error: Error) => this.destroy(error),
      )
    },
    destroy(error, callback) {
      release()
      callback(error)
    },
  })
  return stream.on('error', () => undefined)
}
