import { PassThrough, type Transform } from 'node:stream'
import { promisify } from 'node:util'
import zlib from 'node:zlib'

/** In order of preference. */
export const CODINGS = ['zstd', 'br', 'gzip', 'identity'] as const
export type Coding = (typeof CODINGS)[number]

export interface CompressSettings {
  coding: Coding
  zstdLevel: number
}

/** 8 MiB is the most that a browser has to accept. A level's own window passes it from level 20 on. */
const MAX_WINDOW_LOG = 23
const LEVELS_OWN = 0
export const DEFAULT_ZSTD_LEVEL = 6
const BROTLI_QUALITY = 4
/** Up to this size, handing the work to another thread costs more than doing it. */
const INLINE_SIZE = 32 << 10
const CHUNK_SIZE = 256 << 10

const { constants } = zlib

export function zstdOptions(
  level: number,
  windowLog = level < 20 ? LEVELS_OWN : MAX_WINDOW_LOG,
): zlib.ZstdOptions {
  return {
    chunkSize: CHUNK_SIZE,
    params: {
      [constants.ZSTD_c_compressionLevel]: level,
      [constants.ZSTD_c_windowLog]: windowLog,
      [constants.ZSTD_c_checksumFlag]: 1,
    },
  }
}

function brotliOptions(sizeHint = 0): zlib.BrotliOptions {
  return {
    params: {
      [constants.BROTLI_PARAM_QUALITY]: BROTLI_QUALITY,
      [constants.BROTLI_PARAM_SIZE_HINT]: sizeHint,
    },
  }
}

export function createCompressor({ coding, zstdLevel }: CompressSettings): Transform & Partial<zlib.Zlib> {
  if (coding === 'identity') return new PassThrough()
  if (coding === 'zstd') return zlib.createZstdCompress(zstdOptions(zstdLevel))
  if (coding === 'gzip') return zlib.createGzip({ chunkSize: CHUNK_SIZE })
  return zlib.createBrotliCompress({ ...brotliOptions(), chunkSize: CHUNK_SIZE })
}

const optionsByLevel: zlib.ZstdOptions[] = []
/** A job that finds its repo unchanged has no output, and a rerun has one such for each account. */
let emptyFrame: Uint8Array | undefined
const zstd = promisify(zlib.zstdCompress)
const brotli = promisify(zlib.brotliCompress)
const gzip = promisify(zlib.gzip)

export async function compressWhole(
  bytes: Uint8Array,
  { coding, zstdLevel }: CompressSettings,
): Promise<Uint8Array> {
  if (coding === 'identity') return bytes
  if (coding === 'br') return brotli(bytes, brotliOptions(bytes.length))
  if (coding === 'gzip') return gzip(bytes)
  if (bytes.length === 0)
    return new Uint8Array((emptyFrame ??= zlib.zstdCompressSync(bytes, zstdOptions(zstdLevel))))
  // Told the size, zstd shrinks its tables and its window to fit.
  const { params } = (optionsByLevel[zstdLevel] ??= zstdOptions(zstdLevel))
  const options = { params, pledgedSrcSize: bytes.length, chunkSize: (bytes.length >> 1) + 1024 }
  return bytes.length <= INLINE_SIZE ? zlib.zstdCompressSync(bytes, options) : zstd(bytes, options)
}
