import type { Transform } from 'node:stream'
import {
  brotliDecompressSync,
  createBrotliDecompress,
  createGunzip,
  createZstdDecompress,
  gunzipSync,
  zstdDecompressSync,
} from 'node:zlib'
import { overloaded } from '../errors.ts'
import { concat } from '../../format/bytes/buffers.ts'
import { chunksOf, Input } from '../../format/bytes/input.ts'
import { badCompression } from '../../format/errors.ts'
import type { Decompress } from '../../format/recognise/open.ts'
import { type Frame, MAX_FILE_WINDOW, zstdFrames } from '../../format/zstd/frames.ts'
import { endOfTurn } from '../concurrency/turn.ts'
import type { Coding } from './compress.ts'

/** Four times what HTTP allows a zstd body. The decoder holds this much for as long as the download runs. */
const MAX_BODY_WINDOW = 32 << 20
const OPTIONS = { chunkSize: 128 << 10 }
/** Up to these sizes, a stream and its trips to another thread cost more than the decoding. */
const INLINE = { coded: 32 << 10, decoded: 256 << 10 }
/** After so many frames of one input, each waits for a turn of the event loop, or thousands would hold it up. */
const FRAMES_AT_ONCE = 2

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

type Decoder = (bytes: Uint8Array, options: { maxOutputLength: number; chunkSize: number }) => Uint8Array

/** Undefined if they are over the limit or damaged. A stream then says what is wrong, after it has given what is sound. */
function inOneCall(bytes: Uint8Array, decoder: Decoder, limit: number): Uint8Array | undefined {
  try {
    return decoder(bytes, { maxOutputLength: limit, chunkSize: Math.min(6 * bytes.length + 64, limit + 64) })
  } catch {
    return undefined
  }
}

/** Takes the content coding off a small body that is all there, where that can be done with no stream. */
export function decodeAtOnce(bytes: Uint8Array, coding: Coding, limit: number): Uint8Array | undefined {
  if (coding === 'identity') return bytes
  if (coding === 'zstd' || bytes.length > INLINE.coded) return undefined
  return inOneCall(
    bytes,
    coding === 'br' ? brotliDecompressSync : gunzipSync,
    Math.min(limit, INLINE.decoded),
  )
}

async function decodeFrame({
  sizeAtHand = Infinity,
  chunks,
}: Frame): Promise<AsyncIterable<Uint8Array> | Uint8Array[]> {
  if (sizeAtHand > INLINE.coded) return decode(chunks, createZstdDecompress(OPTIONS), 'zstd')
  const frame = concat(await Array.fromAsync(chunks))
  const bytes = inOneCall(frame, zstdDecompressSync, INLINE.decoded)
  return bytes ? [bytes] : decode(chunksOf(frame), createZstdDecompress(OPTIONS), 'zstd')
}

let wideWindows = Infinity

/** For a thread under a memory budget: one decoder at a time may have a window that is wider than HTTP allows. */
export function rationWideWindows(): void {
  wideWindows = 1
}

async function* unzstd(input: Input, maxWindow: number): AsyncGenerator<Uint8Array, void> {
  let frames = 0
  for await (const frame of zstdFrames(input, wideWindows === Infinity ? maxWindow : MAX_BODY_WINDOW)) {
    if (++frames > FRAMES_AT_ONCE) await endOfTurn()
    const { window, contentSize } = frame
    const wide = Number(window > MAX_BODY_WINDOW / 4)
    if (wide > wideWindows)
      throw overloaded(`there is no memory just now for a zstd window of ${window} bytes`)
    wideWindows -= wide
    try {
      let size = 0
      for await (const bytes of await decodeFrame(frame)) {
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
