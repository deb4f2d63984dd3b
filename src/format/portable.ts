import { Z_BUF_ERROR, Z_NO_FLUSH, Z_OK, Z_STREAM_END, zlibInflate, zlibInflateInit2, ZStream } from 'pako'
import type { Platform } from './api.ts'
import { BATCH_SIZE } from './bytes/buffers.ts'
import { drain, type Input } from './bytes/input.ts'
import { badCompression } from './errors.ts'
import { Scratch } from './spill/scratch.ts'
import { unzstd } from './zstd/decoder.ts'

/** zlib's way to ask for the largest window, inside a gzip header and trailer. */
const GZIP_WINDOW_BITS = 15 + 16

/** Decodes one gzip member, and leaves what follows it in the input. */
async function* gunzipMember(input: Input): AsyncGenerator<Uint8Array, void> {
  const stream = new ZStream()
  zlibInflateInit2(stream, GZIP_WINDOW_BITS)
  const output = new Uint8Array(BATCH_SIZE)
  for (let status: number = Z_OK; status !== Z_STREAM_END;) {
    if (input.available === 0 && !(await input.fill())) throw badCompression('gzip', 'unexpected end of file')
    Object.assign(stream, { input: input.bytes, next_in: input.at, avail_in: input.available })
    Object.assign(stream, { output, next_out: 0, avail_out: output.length })
    status = zlibInflate(stream, Z_NO_FLUSH)
    if (status !== Z_OK && status !== Z_STREAM_END && status !== Z_BUF_ERROR)
      throw badCompression('gzip', stream.msg)
    input.at = stream.next_in
    yield output.slice(0, stream.next_out)
  }
}

/**
 * As Node does, this reads every member, and takes a zero byte after one for the start of padding. A browser's own
 * `DecompressionStream` refuses both.
 */
async function* gunzip(input: Input): AsyncGenerator<Uint8Array, void> {
  while ((await input.peek(1))[0] > 0) yield* gunzipMember(input)
  await drain(input.rest())
}

/** For browsers, which have no disk to spill to. */
export const PORTABLE: Platform = {
  scratch: () => new Scratch(),
  decompress: (compression, input) => (compression === 'zstd' ? unzstd(input) : gunzip(input)),
}
