import type { Transform } from 'node:stream'
import { createBrotliDecompress, createGunzip, createZstdDecompress } from 'node:zlib'
import { overloaded } from '../errors.ts'
import { Input } from '../../format/bytes/input.ts'
import { badCompression } from '../../format/errors.ts'
import type { Decompress } from '../../format/recognise/open.ts'
import { MAX_FILE_WINDOW, zstdFrames } from '../../format/zstd/frames.ts'
import type { Coding } from './compress.ts'

/** Four times what HTTP allows a zstd body. The decoder holds this much for as long as the download runs. */
const MAX_BODY_WINDOW = 32 << 20
const OPTIONS = { chunkSize: 128 << 10 }

/** Output is pulled, so a bomb expands no faster than its reader can refuse it. */
async function* decode(
  chunks: AsyncIterable<Uint8Array>,
  decoder: Transform,
  coding: Coding,
): AsyncGenerator<Uint8Array, void> {
  const sourceErrors: unknown[] = []
  const feed = async (): Promise<void> => {
    for await (const chunk of chunks) {
      await new Promise((resolve) => decoder.write(chunk, resolve))
      if (decoder.destroyed) return
    }
    decoder.end()
  }
  feed().catch((error: Error) => {
    sourceErrors.push(error)
    decoder.destroy(error)
  })
  try {
    yield* decoder as AsyncIterable<Uint8Array>
  } catch (cause) {
    throw sourceErrors.length > 0 ? sourceErrors[0] : badCompression(coding, cause)
  }
}

let wideWindows = Infinity

/** For a thread under a memory budget: one decoder at a time may have a window that is wider than HTTP allows. */
export function rationWideWindows(): void {
  wideWindows = 1
}

async function* unzstd(input: Input, maxWindow: number): AsyncGenerator<Uint8Array, void> {
  for await (const { window, contentSize, chunks } of zstdFrames(
    input,
    wideWindows === Infinity ? maxWindow : MAX_BODY_WINDOW,
  )) {
    const wide = Number(window > MAX_BODY_WINDOW / 4)
    if (wide > wideWindows)
      throw overloaded(`there is no memory just now for a zstd window of ${window} bytes`)
    wideWindows -= wide
    try {
      let size = 0
      for await (const bytes of decode(chunks, createZstdDecompress(OPTIONS), 'zstd')) {
        size += bytes.length
        yield bytes
      }
      // libzstd does not check this if the frame's last block is empty.
      if (contentSize !== undefined && size !== contentSize)
        throw badCompression(
          'zstd',
          new Error(`a frame holds ${size} bytes, and its header says ${contentSize}`),
        )
    } finally {
      wideWindows += wide
    }
  }
}

/** Takes off an HTTP content coding. */
export function decodeBody(chunks: AsyncIterable<Uint8Array>, coding: Coding): AsyncIterable<Uint8Array> {
  if (coding === 'identity') return chunks
  if (coding === 'zstd') return unzstd(new Input(chunks), MAX_BODY_WINDOW)
  return decode(chunks, coding === 'br' ? createBrotliDecompress(OPTIONS) : createGunzip(OPTIONS), coding)
}

export const decompress: Decompress = (compression, input) =>
  compression === 'zstd' ? unzstd(input, MAX_FILE_WINDOW) : decodeBody(input.rest(), compression)
