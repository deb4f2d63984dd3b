import { decompress } from '../compression/decompress.ts'
import type { Send } from '../compression/packer.ts'
import { readFileChunks } from '../files/api.ts'
import type { Pace } from '../format/bytes/input.ts'
import { changeLines, changesBetween } from '../format/changes/compare.ts'
import { baseOf, openSource } from '../format/changes/read.ts'
import { Selection } from '../format/repo/selection.ts'
import type { Workspace } from '../format/spill/workspace.ts'
import { discarded } from '../memory/tuning.ts'
import type { FileResults, FileWork } from './task.ts'

/** Compares two saved files. No line is proven until this has resolved. */
export async function listChanges(
  { path, collections, old, list }: Extract<FileWork, { kind: 'changes' }>,
  workspace: Workspace,
  pace: Pace,
  send: Send,
): Promise<FileResults['changes']> {
  const selection = Selection.ofCollections(collections)
  const archive = await openSource(pace(readFileChunks(path)), workspace, decompress)
  const before =
    old === undefined
      ? []
      : baseOf(pace(readFileChunks(old)), workspace, decompress, selection).entries(archive.commit)
  const after = archive.entries(selection)
  let lost = 0
  for await (const changes of changesBetween(before, after, archive.commit, list === 'restate')) {
    for (const { action } of changes) lost += Number(action !== 'create')
    const listed = list === 'deletes' ? changes.filter(({ action }) => action === 'delete') : changes
    if (list === 'none' || listed.length === 0) continue
    const lines = changeLines(listed)
    await send(lines)
    discarded(lines.length)
  }
  return { lost }
}
