import { matchesAt } from '../bytes/buffers.ts'
import { abortable, type ByteSource, chunksOf, Input } from '../bytes/input.ts'
import { type Format, FORMATS } from '../codecs/formats.ts'
import { FormatError } from '../errors.ts'
import type { Archive } from '../repo/archive.ts'
import { withinRepoSize } from '../repo/limits.ts'
import type { Workspace } from '../spill/workspace.ts'
import { diagnose, diagnoseMangling, HEAD_SIZE } from './diagnose.ts'
import { looksLikeZstd } from '../zstd/frames.ts'

export type Compression = 'zstd' | 'gzip'
export type Decompress = (compression: Compression, input: Input) => AsyncIterable<Uint8Array>

/** Every archive is longer than this, so waiting for it never holds up one that is still arriving. */
const SNIFF_SIZE = 39
/** A `.zst` file may have been sent with a content coding on top, and saved that way. */
const MAX_LAYERS = 2

function compressionOf(head: Uint8Array): Compression | undefined {
  return looksLikeZstd(head) ? 'zstd' : matchesAt(head, 0, [0x1f, 0x8b]) ? 'gzip' : undefined
}

export interface Unwrapped {
  input: Input
  compression: Compression | undefined
}

/** Takes off whatever compression the bytes show, and holds the input to `maxRepoSize` at each layer. */
export async function unwrap(
  source: ByteSource,
  workspace: Workspace,
  decompress: Decompress,
): Promise<Unwrapped> {
  const bounded = (chunks: AsyncIterable<Uint8Array>): Input =>
    workspace.hold(
      new Input(withinRepoSize(abortable(chunks, workspace.signal), 'the input', workspace.limits)),
    )
  let input = bounded(chunksOf(source))
  let outermost: Compression | undefined
  for (let layer = 0; layer < MAX_LAYERS; layer++) {
    const compression = compressionOf(await input.peek(4))
    if (!compression) break
    outermost ??= compression
    input = bounded(decompress(compression, input))
  }
  return { input, compression: outermost }
}

/** The input's format, by its first bytes. Throws an error that says what the input is instead. */
export async function recognise(input: Input): Promise<Format> {
  const head = await input.peek(SNIFF_SIZE)
  const format = Object.values(FORMATS).find((each) => each.matches(head))
  if (!format) throw diagnose(await input.peek(HEAD_SIZE))
  return format
}

/** Reads an uncompressed archive of any format as far as its commit. */
export async function openArchive(input: Input, workspace: Workspace): Promise<Archive> {
  const format = await recognise(input)
  const head = input.bytes.slice(input.at, Math.min(input.end, input.at + HEAD_SIZE))
  try {
    return await format.open(input, workspace)
  } catch (error) {
    // The STAR magics are ASCII, and so outlive a trip through text.
    throw (error instanceof FormatError && diagnoseMangling(head)) || error
  }
}
