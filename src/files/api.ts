import { createReadStream } from 'node:fs'
import { tmpdir } from 'node:os'
import { decompress } from '../compression/decompress.ts'
import { packAll } from '../compression/packer.ts'
import { createApi, type Platform, type ReadOptions, type RepoApi } from '../format/api.ts'
import { BATCH_SIZE } from '../format/bytes/buffers.ts'
import { chunksOf } from '../format/bytes/input.ts'
import { checkOptions, READ_OPTIONS } from '../format/options.ts'
import type { FormatName } from '../format/repo/archive.ts'
import { Selection } from '../format/repo/selection.ts'
import { refuseSlicingInPlace, targetOf, writeAtomically } from './output-file.ts'
import { spillingScratch } from './spill.ts'

const scratch = spillingScratch(tmpdir())

/** Native decompression, and bounded memory by way of the system's temporary folder. */
export const NODE: Platform = { scratch: () => scratch, decompress }

export const { verifyRepo, verifySlice, readRecords, convertRepo, readStarGate }: RepoApi = createApi(NODE)

export interface ConvertFileOptions extends ReadOptions {
  /** By default the output's name decides: `.car`, `.star-lite` or `.star`, and then `.zst` or `.gz` if wanted. */
  to?: FormatName
}

/** The file is opened only when it is first read, so a caller that never reads has nothing to close. */
export async function* readFileChunks(path: string): AsyncGenerator<Uint8Array, void> {
  yield* createReadStream(path, { highWaterMark: BATCH_SIZE }) as AsyncIterable<Uint8Array>
}

/** Converts one file into another. If that fails, whatever was at `output` is still there. */
export async function convertFile(
  input: string,
  output: string,
  options: ConvertFileOptions = {},
): Promise<void> {
  checkOptions(options, ['to', ...READ_OPTIONS])
  const target = targetOf(output, options.to)
  refuseSlicingInPlace(input, output, Selection.ofCollections(options.collections))
  await writeAtomically(output, (send) =>
    packAll(chunksOf(convertRepo(readFileChunks(input), { ...options, to: target.format })), target, send),
  )
}
