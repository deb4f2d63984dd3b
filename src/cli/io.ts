import { statSync } from 'node:fs'
import { stat } from 'node:fs/promises'
import { packAll } from '../runtime/compression/packer.ts'
import type { Config } from '../runtime/config/settings.ts'
import { NODE, readFileChunks } from '../runtime/files/api.ts'
import { type Target, writeAtomically } from '../runtime/files/output-file.ts'
import { openIndexed } from '../runtime/files/segmented-file.ts'
import { workspaceFor } from '../format/api.ts'
import { formatSize, printable } from '../format/bytes/text.ts'
import type { Base } from '../format/changes/base.ts'
import { asWhole, openPatched, type Patched } from '../format/changes/patch.ts'
import { ArgumentError } from '../format/errors.ts'
import { type Compression, openArchive, unwrap } from '../format/recognise/open.ts'
import type { Selection } from '../format/repo/selection.ts'
import type { IndexedRepo } from '../format/segments/indexed-repo.ts'
import type { Piece } from '../format/segments/segment.ts'
import type { Workspace } from '../format/spill/workspace.ts'
import type { Progress } from './progress.ts'
import { InputError } from './report.ts'

export const STANDARD_STREAM = '-'

export interface OpenFile {
  archive: Patched
  /** The same file by its index, if it has a true one. */
  indexed: IndexedRepo | undefined
  compression: Compression | undefined
  /** Bytes read so far: of the file, and after decompression. */
  sizes(this: void): { file: number; decoded: number }
}

export function isFolder(path: string): boolean {
  try {
    return path !== STANDARD_STREAM && statSync(path).isDirectory()
  } catch {
    return false
  }
}

/** A file or standard input, opened when it is first read. */
export async function* chunksOfFile(path: string): AsyncGenerator<Uint8Array, void> {
  try {
    yield* path === STANDARD_STREAM ? process.stdin : readFileChunks(path)
  } catch (error) {
    throw InputError.of(path, error, false)
  }
}

/** Opens a file or standard input for `use`. Its faults come out under its name. With `baseIn` it may be a diff. */
export async function readingFile<T>(
  path: string,
  config: Config,
  progress: Progress,
  use: (file: OpenFile) => Promise<T>,
  baseIn?: (workspace: Workspace) => Base | Promise<Base>,
): Promise<T> {
  const stdin = path === STANDARD_STREAM
  if (stdin && process.stdin.isTTY)
    throw new ArgumentError('"-" reads standard input, but that is a terminal')
  const workspace = workspaceFor(NODE, config)
  let size = 0
  const counted = async function* (): AsyncGenerator<Uint8Array, void> {
    const total = stdin ? undefined : (await stat(path)).size
    for await (const chunk of progress.watch<Uint8Array>(
      stdin ? process.stdin : readFileChunks(path),
      'reading',
      total,
    )) {
      size += chunk.length
      yield chunk
    }
  }
  let opened = false
  try {
    const indexed = stdin ? undefined : await openIndexed(path, workspace)
    const { input, compression } = await unwrap(counted(), workspace, NODE.decompress)
    const archive = baseIn
      ? await openPatched(input, workspace, await baseIn(workspace))
      : asWhole(await openArchive(input, workspace))
    opened = true
    return await use({ archive, indexed, compression, sizes: () => ({ file: size, decoded: input.total }) })
  } catch (error) {
    throw InputError.of(stdin ? 'standard input' : path, error, opened)
  } finally {
    progress.clear()
    workspace.close()
    if (stdin) process.stdin.destroy()
  }
}

export function print(output: Uint8Array | string): Promise<void> {
  // A failed write is an error event on the stream, which `main` handles.
  return new Promise((resolve) => process.stdout.write(output, () => resolve()))
}

export function refuseTerminal(path: string | undefined): void {
  if (path === STANDARD_STREAM && process.stdout.isTTY) {
    throw new ArgumentError('binary output is not sent to a terminal: name a file, or pipe it')
  }
}

/** What has to be said of a STAR-lite slice, which has no commit. */
export function unsignedNote(selection: Selection, { format }: Target): string {
  return selection.all || format !== 'star-lite'
    ? ''
    : '\nThe saved slice is unsigned: as STAR-lite it has no commit, and proves no authorship. Save it as .star or .car to keep the proof.'
}

/** Writes the archive to a file or to standard output. Returns a line for the user. */
export async function save(
  output: AsyncIterable<Piece>,
  path: string,
  target: Target,
  progress: Progress,
): Promise<string> {
  const chunks = progress.watch(output, 'writing')
  let size = 0
  const write = (send: (bytes: Uint8Array) => Promise<void>): Promise<void> =>
    packAll(chunks, target, (bytes) => {
      size += bytes.length
      return send(bytes)
    })
  await (path === STANDARD_STREAM ? write(print) : writeAtomically(path, write))
  return `wrote ${path === STANDARD_STREAM ? 'standard output' : printable(path)} (${formatSize(size)})`
}

export function refuseTwoStandardInputs(first: string, second: string | undefined): void {
  if (first === STANDARD_STREAM && second === first)
    throw new ArgumentError('only one input can be standard input')
}
