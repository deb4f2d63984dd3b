import { createReadStream } from 'node:fs'
import { tmpdir } from 'node:os'
import { decompress } from '../compression/decompress.ts'
import { packAll } from '../compression/packer.ts'
import { createApi, type Platform, type ReadOptions, type RepoApi } from '../format/api.ts'
import { BATCH_SIZE } from '../format/bytes/buffers.ts'
import { type ByteSource, chunksOf } from '../format/bytes/input.ts'
import { checkOptions, READ_OPTIONS } from '../format/options.ts'
import type { FormatName } from '../format/repo/archive.ts'
import { Selection } from '../format/repo/selection.ts'
import { refuseSlicingInPlace, targetOf, writeAtomically } from './output-file.ts'
import { spillingScratch } from './spill.ts'

const scratch = spillingScratch(tmpdir())

/** Native decompression, and bounded memory by way of the system's temporary folder. */
export const NODE: Platform = { scratch: () => scratch, decompress }

export const { verifyRepo, verifySlice, readRecords, convertRepo, diffRepos, readStarGate }: RepoApi =
  createApi(NODE)

export interface ConvertFileOptions extends Omit<ReadOptions, 'base'> {
  /** An earlier version of the repo, or its path. With it the input may be a diff. */
  base?: ByteSource | string
  /** By default the output's name decides: `.car`, `.star-lite` or `.star`, and then `.zst` or `.gz` if wanted. */
  to?: FormatName
}

/** The file is opened only when it is first read, so a caller that never reads has nothing to close. */
export async function* readFileChunks(path: string, end?: number): AsyncGenerator<Uint8Array, void> {
  yield* createReadStream(path, { highWaterMark: BATCH_SIZE, end }) as AsyncIterable<Uint8Array>
}

/** Converts one file into another. If that fails, whatever was at `output` is still there. */
export async function convertFile(
  input: string,
  output: string,
  options: ConvertFileOptions = {},
): Promise<void> {
  checkOptions(options, ['to', ...READ_OPTIONS])
  const target = targetOf(output, options.to)
  const { base } = options
  for (const path of [input, base]) {
    if (typeof path === 'string')
      refuseSlicingInPlace(path, output, Selection.ofCollections(options.collections))
  }
  const settings = {
    ...options,
    to: target.format,
    base: typeof base === 'string' ? readFileChunks(base) : base,
  }
  await writeAtomically(output, (send) =>
    packAll(chunksOf(convertRepo(readFileChunks(input), settings)), target, send),
  )
}
