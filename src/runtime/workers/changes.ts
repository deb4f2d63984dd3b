import { decompress } from '../compression/decompress.ts'
import type { Send } from '../compression/packer.ts'
import { readFileChunks } from '../files/api.ts'
import { openIndexed } from '../files/segmented-file.ts'
import type { Pace } from '../../format/bytes/input.ts'
import { type Change, changeLines, changesBetween, createdLines } from '../../format/changes/compare.ts'
import { baseOf, openSource } from '../../format/changes/read.ts'
import type { Commit } from '../../format/repo/commit.ts'
import { type Entries, selectEntries } from '../../format/repo/entries.ts'
import { Selection } from '../../format/repo/selection.ts'
import { unsharedEntries } from '../../format/segments/reader.ts'
import type { Workspace } from '../../format/spill/workspace.ts'
import { discarded } from '../memory/tuning.ts'
import type { FileResults, FileWork } from './task.ts'

type Comparison = Extract<FileWork, { kind: 'changes' }>

/** The records of two files that have to be compared, and the newer one's commit. */
interface Sides {
  before: Entries | Uint8Array[]
  after: Entries
  commit: Commit | undefined
}

async function* selected(entries: Entries, selection: Selection): Entries {
  for await (const batch of entries) yield selectEntries(batch, selection)
}

/** Of two versions with indexes, only the segments that differ. */
async function unsharedSides(
  { path, old, list }: Comparison,
  selection: Selection,
  workspace: Workspace,
  pace: Pace,
): Promise<Sides | undefined> {
  if (old === undefined || list === 'restate') return undefined
  const after = await openIndexed(path, workspace, { pace })
  const before = after && (await openIndexed(old, workspace, { pace }))
  if (!after || !before || before.commit?.did !== after.commit?.did) return undefined
  // A wrong checksum in an index is no reason to fail where a full pass would not.
  for (const { file, segments } of [before, after]) if (!(await file.isSound(segments))) return undefined
  return {
    before: selected(unsharedEntries(before, after), selection),
    after: selected(unsharedEntries(after, before), selection),
    commit: after.commit,
  }
}

async function wholeSides(
  { path, old }: Comparison,
  selection: Selection,
  workspace: Workspace,
  pace: Pace,
): Promise<Sides> {
  const archive = await openSource(pace(readFileChunks(path)), workspace, decompress)
  const { commit } = archive
  const before =
    old === undefined
      ? []
      : baseOf(pace(readFileChunks(old)), workspace, decompress, { compared: selection }).entries(commit)
  return { before, after: archive.entries(selection), commit }
}

/** Compares two saved files, and gives each batch of changes to `take`. None is proven until this has resolved. */
export async function compareFiles(
  work: Comparison,
  workspace: Workspace,
  pace: Pace,
  take: (changes: Change[]) => Promise<void>,
): Promise<FileResults['changes']> {
  const selection = Selection.ofCollections(work.collections)
  const { before, after, commit } =
    (await unsharedSides(work, selection, workspace, pace)) ??
    (await wholeSides(work, selection, workspace, pace))
  let lost = 0
  for await (const changes of changesBetween(before, after, commit, work.list === 'restate')) {
    for (const { action } of changes) lost += Number(action !== 'create')
    await take(changes)
  }
  return { lost }
}

async function listRecords(
  work: Comparison,
  workspace: Workspace,
  pace: Pace,
  send: Send,
): Promise<FileResults['changes']> {
  const { after, commit } = await wholeSides(work, Selection.ofCollections(work.collections), workspace, pace)
  for await (const batch of after) {
    if (batch.length === 0) continue
    const lines = createdLines(batch, commit)
    await send(lines)
    discarded(lines.length)
  }
  return { lost: 0 }
}

export function listChanges(
  work: Comparison,
  workspace: Workspace,
  pace: Pace,
  send: Send,
): Promise<FileResults['changes']> {
  const { list } = work
  if (work.old === undefined && list === 'all') return listRecords(work, workspace, pace, send)
  return compareFiles(work, workspace, pace, async (changes) => {
    const listed = list === 'deletes' ? changes.filter(({ action }) => action === 'delete') : changes
    if (list === 'none' || listed.length === 0) return
    const lines = changeLines(listed)
    await send(lines)
    discarded(lines.length)
  })
}
