// Opens an account's file at the version that its journal leads to, without writing it.
import { Input } from '../../format/bytes/input.ts'
import { openPatched } from '../../format/changes/patch.ts'
import { baseOf } from '../../format/changes/read.ts'
import { FormatError } from '../../format/errors.ts'
import type { Archive } from '../../format/repo/archive.ts'
import { compareRevs } from '../../format/repo/rev.ts'
import type { Selection } from '../../format/repo/selection.ts'
import type { Workspace } from '../../format/spill/workspace.ts'
import { NODE, readFileChunks } from '../../runtime/files/api.ts'
import { openIndexed } from '../../runtime/files/segmented-file.ts'
import type { JournalReader } from './journal-reader.ts'

/** An account's file, and the journal that may have later commits for it. */
export interface JournaledFile {
  did: string
  ending: string
  path: string
  journal: JournalReader | undefined
}

/** Undefined if the file, as it is from now on, lacks no commit that had been delivered when this was called. */
export async function openCaughtUp(
  { did, ending, path, journal }: JournaledFile,
  selection: Selection,
  workspace: Workspace,
): Promise<Archive | undefined> {
  const pending = journal?.diffFor(did, ending, workspace)
  if (!pending) return undefined
  const indexed = await openIndexed(path, workspace)
  // The walk hashes whatever it takes from the base, so no segment is trusted for its checksum alone.
  const base = baseOf(readFileChunks(path), workspace, NODE.decompress, { indexed, isVerified: true })
  if (compareRevs((await base.commit())?.rev, pending.rev) >= 0) return undefined
  try {
    const archive = await openPatched(new Input(pending.diff), workspace, base)
    await archive.complete(selection)
    return archive
  } catch (cause) {
    if (!(cause instanceof FormatError)) throw cause
    const message = `its live commits up to rev ${pending.rev} cannot be applied, which the next sync mends: ${cause.message}`
    throw new FormatError(cause.code, message, { cause })
  }
}
