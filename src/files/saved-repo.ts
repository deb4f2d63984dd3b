import { stat } from 'node:fs/promises'
import type { Coding } from '../compression/compress.ts'
import { type ReadOptions, workspaceFor } from '../format/api.ts'
import { isGapIn } from '../format/changes/base.ts'
import { FormatError } from '../format/errors.ts'
import { openArchive, unwrap } from '../format/recognise/open.ts'
import type { Archive, FormatName } from '../format/repo/archive.ts'
import type { Commit } from '../format/repo/commit.ts'
import { selectEntries } from '../format/repo/entries.ts'
import { Selection } from '../format/repo/selection.ts'
import { Tally } from '../format/repo/tally.ts'
import { NODE, readFileChunks } from './api.ts'

/** What a file's first bytes say. Nothing in it has been checked. */
export interface SavedRepo {
  commit: Commit
  format: FormatName
  coding: Coding
}

/** Opens a file for `use`. Undefined if it is not a file, or not a sound archive. */
async function reading<T>(
  path: string,
  options: ReadOptions,
  use: (archive: Archive, coding: Coding) => T | Promise<T>,
): Promise<T | undefined> {
  if (!(await stat(path).catch(() => undefined))?.isFile()) return undefined
  const workspace = workspaceFor(NODE, options)
  try {
    const { input, compression } = await unwrap(readFileChunks(path), workspace, NODE.decompress)
    return await use(await openArchive(input, workspace), compression ?? 'identity')
  } catch (error) {
    if (error instanceof FormatError) return undefined
    throw error
  } finally {
    workspace.close()
  }
}

export function savedRepoAt(path: string, options: ReadOptions): Promise<SavedRepo | undefined> {
  return reading(path, options, ({ commit, format }, coding) => commit && { commit, format, coding })
}

/** Reads all of a file. Gives its tally if it is sound, and holds the selected records and no others. */
export function tallyIfExactly(
  path: string,
  selection: Selection,
  options: ReadOptions,
): Promise<Tally | undefined> {
  return reading(path, options, async (archive) => {
    const tally = new Tally()
    for await (const batch of archive.entries(
      Selection.ALL,
      (node, slot) => !isGapIn(selection, node, slot),
    )) {
      if (selectEntries(batch, selection).length < batch.length) return undefined
      tally.add(batch)
    }
    return tally
  })
}
