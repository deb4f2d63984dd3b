// Finds out what a saved file holds.
import { statSync } from 'node:fs'
import type { Coding } from '../compression/compress.ts'
import { codeOf } from '../errors.ts'
import { type ReadOptions, type Verified, verified, workspaceFor } from '../../format/api.ts'
import { drain, type Input, type Pace } from '../../format/bytes/input.ts'
import { isGapIn } from '../../format/changes/base.ts'
import { FormatError } from '../../format/errors.ts'
import { looksLikeDamagedArchive } from '../../format/recognise/diagnose.ts'
import { openArchive, unwrap } from '../../format/recognise/open.ts'
import type { Archive, FormatName } from '../../format/repo/archive.ts'
import type { Commit } from '../../format/repo/commit.ts'
import { selectEntries } from '../../format/repo/entries.ts'
import { Selection } from '../../format/repo/selection.ts'
import { Tally } from '../../format/repo/tally.ts'
import type { Workspace } from '../../format/spill/workspace.ts'
import { NODE, readFileChunks } from './api.ts'
import { beginsAsSegments, openIndexed } from './segmented-file.ts'

/** A saved file, and the collections that it is read for. None means the whole repo. */
export interface Part {
  path: string
  collections: string[]
}

/** What a file holds of a selection. Every hash has held, and the signature has not been looked at. */
export interface Contents extends Verified {
  /** The selection's names that have no records, and other collections that were seen. */
  empty: string[]
  others: string[]
}

/** What stands at a path. A `foreign` file is no archive at all. */
export type Examined =
  | { is: 'absent' }
  | { is: 'foreign' }
  | { is: 'damaged'; reason: string; commit: Contents['commit'] }
  | { is: 'sound'; contents: Contents; coding: Coding; lacksSome: boolean; holdsMore: boolean }

/** What a file's first bytes say. Nothing in it has been checked. */
export interface Heading {
  commit: Commit
  format: FormatName
  coding: Coding
}

export function contentsOf(
  archive: Pick<Archive, 'format' | 'commit' | 'root'>,
  tally: Tally,
  selection: Selection,
): Contents {
  const others = [...selection.watchOthers()]
  return { ...verified(archive, undefined, tally), empty: selection.empty, others }
}

/** A text that changes whenever the file does. Undefined if there is no file. */
export function stampOf(path: string): string | undefined {
  try {
    const stats = statSync(path, { throwIfNoEntry: false })
    return stats?.isFile() ? `${stats.size} ${stats.mtimeMs} ${stats.ctimeMs}` : undefined
  } catch (error) {
    if (codeOf(error) === 'ENOTDIR') return undefined
    throw error
  }
}

/** NaN for no stamp. */
export function modifiedAtIn(stamp: string | null): number {
  return Number(stamp?.split(' ')[1])
}

/** Undefined unless the file begins like a signed archive. */
export async function headingOf(path: string, options: ReadOptions = {}): Promise<Heading | undefined> {
  if (stampOf(path) === undefined) return undefined
  const workspace = workspaceFor(NODE, options)
  try {
    const { input, compression } = await unwrap(readFileChunks(path), workspace, NODE.decompress)
    const { commit, format } = await openArchive(input, workspace)
    return commit && { commit, format, coding: compression ?? 'identity' }
  } catch (error) {
    if (error instanceof FormatError) return undefined
    throw error
  } finally {
    workspace.close()
  }
}

/** Damage under compression can garble an archive's first bytes, and then shows only in the checksum at the end. */
async function isForeign({ code }: FormatError, input: Input, isCompressed: boolean): Promise<boolean> {
  if (input.total === 0) return !isCompressed
  if (code !== 'NotAnArchive' && code !== 'UnknownFormat') return false
  if (looksLikeDamagedArchive(await input.peek(32))) return false
  return (
    !isCompressed ||
    drain(input.rest()).then(
      () => true,
      () => false,
    )
  )
}

/** Reads all of a file. */
export async function examine(
  { path, collections }: Part,
  workspace: Workspace,
  pace: Pace,
): Promise<Examined> {
  if (stampOf(path) === undefined) return { is: 'absent' }
  const selection = Selection.ofCollections(collections)
  selection.watchOthers()
  const tally = new Tally()
  let unwrapped: Awaited<ReturnType<typeof unwrap>> | undefined
  let archive: Archive | undefined
  try {
    // The index is what shows damage to the header of a segmented file.
    await openIndexed(path, workspace)
    unwrapped = await unwrap(pace(readFileChunks(path)), workspace, NODE.decompress)
    archive = await openArchive(unwrapped.input, workspace)
    let lacksSome = false
    let holdsMore = false
    const entries = archive.entries(Selection.ALL, (node, slot) => {
      lacksSome ||= isGapIn(selection, node, slot)
      return true
    })
    for await (const batch of entries) {
      const selected = selectEntries(batch, selection)
      holdsMore ||= selected.length < batch.length
      tally.add(selected)
    }
    const coding = unwrapped.compression ?? 'identity'
    return { is: 'sound', contents: contentsOf(archive, tally, selection), coding, lacksSome, holdsMore }
  } catch (error) {
    if (!(error instanceof FormatError)) throw error
    if (
      unwrapped &&
      !archive &&
      !beginsAsSegments(path) &&
      (await isForeign(error, unwrapped.input, unwrapped.compression !== undefined))
    )
      return { is: 'foreign' }
    const commit = archive && verified(archive, undefined, tally).commit
    return { is: 'damaged', reason: error.message, commit }
  }
}
