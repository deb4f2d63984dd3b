import { createReadStream, readFileSync, type Stats, statSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { decompress } from '../compression/decompress.ts'
import { packAll } from '../compression/packer.ts'
import {
  createApi,
  openChecked,
  type Platform,
  type ReadOptions,
  type RepoApi,
  workspaceFor,
} from '../../format/api.ts'
import { BATCH_SIZE } from '../../format/bytes/buffers.ts'
import type { ByteSource } from '../../format/bytes/input.ts'
import { blameBase } from '../../format/changes/base.ts'
import { checkOptions, READ_OPTIONS } from '../../format/options.ts'
import type { FormatName } from '../../format/repo/archive.ts'
import { Selection } from '../../format/repo/selection.ts'
import { readPipe } from './named-pipe.ts'
import { refuseSlicingInPlace, targetOf, writeAtomically } from './output-file.ts'
import { writePieces } from './pieces.ts'
import { openIndexed } from './segmented-file.ts'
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

/** A file of up to this size is read in less time than a stream's trips to another thread take. */
const INLINE_SIZE = 64 << 10

/** Whatever is wrong with the path shows when it is opened. */
function statsOf(path: string): Stats | undefined {
  try {
    return statSync(path)
  } catch {
    return undefined
  }
}

/** The file is opened only when it is first read, so a caller that never reads has nothing to close. */
export async function* readFileChunks(path: string, end?: number): AsyncGenerator<Uint8Array, void> {
  const stats = statsOf(path)
  if (stats?.isFile() && stats.size > 0 && stats.size <= INLINE_SIZE) {
    yield readFileSync(path).subarray(0, (end ?? Infinity) + 1)
    return
  }
  const isPipe = end === undefined && process.platform === 'linux' && stats?.isFIFO()
  yield* (
    isPipe ? readPipe(path) : createReadStream(path, { highWaterMark: BATCH_SIZE, end })
  ) as AsyncIterable<Uint8Array>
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
  const settings = { ...options, base: typeof base === 'string' ? readFileChunks(base) : base }
  await writeAtomically(output, async (send) => {
    const workspace = workspaceFor(NODE, settings)
    try {
      // The index is what shows damage to the header of a segmented file.
      await openIndexed(input, workspace)
      const indexed =
        typeof base === 'string' ? await openIndexed(base, workspace).catch(blameBase) : undefined
      const { archive, selection } = await openChecked(
        NODE,
        readFileChunks(input),
        settings,
        workspace,
        indexed,
      )
      await packAll(writePieces(archive, target, selection), target, send)
    } finally {
      workspace.close()
    }
  })
}
