import { Decompress as ZstdDecoder } from 'fzstd'
import type { Platform } from './api.ts'
import { chunksOf, type Input } from './bytes/input.ts'
import { toWebStream } from './bytes/web-stream.ts'
import { badCompression } from './errors.ts'
import { MAX_FILE_WINDOW, zstdFrames } from './zstd/frames.ts'
import { Scratch } from './spill/scratch.ts'

async function* unzstd(input: Input): AsyncGenerator<Uint8Array, void> {
  for await (const frame of zstdFrames(input, MAX_FILE_WINDOW)) {
    const decoded: Uint8Array[] = []
    const decoder = new ZstdDecoder((chunk) => decoded.push(chunk))
    for await (const chunk of frame.chunks) {
      corruptAs('zstd', () => void decoder.push(chunk))
      yield* decoded.splice(0)
    }
    corruptAs('zstd', () => void decoder.push(new Uint8Array(0), true))
    yield* decoded
  }
}

function corruptAs(compression: string, step: () => void): void {
  try {
    step()
  } catch (cause) {
    throw badCompression(compression, cause)
  }
}

async function* gunzip(input: Input): AsyncGenerator<Uint8Array, void> {
  const failures: unknown[] = []
  const source = toWebStream(input.rest(), (error) => failures.push(error)) as ReadableStream<BufferSource>
  try {
    yield* chunksOf(source.pipeThrough(new DecompressionStream('gzip')))
  } catch (cause) {
    throw failures.length > 0 ? failures[0] : badCompression('gzip', cause)
  }
}

/** For browsers: they have gzip built in but cannot be counted on for zstd, and they have no disk to spill to. */
export const PORTABLE: Platform = {
  scratch: () => new Scratch(),
  decompress: (compression, input) => (compression === 'zstd' ? unzstd(input) : gunzip(input)),
}
