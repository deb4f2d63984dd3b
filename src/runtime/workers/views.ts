// What is made from a snapshot.
import { openIndexed } from '../files/segmented-file.ts'
import type { Pace } from '../../format/bytes/input.ts'
import { encodeText } from '../../format/bytes/text.ts'
import { writeArchive } from '../../format/codecs/formats.ts'
import { writeStarGate } from '../../format/codecs/stargate/writer.ts'
import { FormatError } from '../../format/errors.ts'
import type { Archive } from '../../format/repo/archive.ts'
import { withinRepoSize } from '../../format/repo/limits.ts'
import { Selection } from '../../format/repo/selection.ts'
import { tallyOf } from '../../format/repo/tally.ts'
import { selectedArchive } from '../../format/segments/reader.ts'
import type { Workspace } from '../../format/spill/workspace.ts'
import { countsOf, summarize } from './summary.ts'
import type { SnapshotFile, Task, View } from './task.ts'

export function isView(work: Task['work']): work is View {
  return work.kind === 'archive' || work.kind === 'stargate' || work.kind === 'summary'
}

function selectionOf(view: View): Selection {
  if (view.kind === 'summary') return Selection.ALL
  return view.kind === 'archive' ? Selection.ofCollections(view.collections) : Selection.ofPath(view.path)
}

export async function* writeView(
  view: View,
  archive: Archive,
  { output, limits }: Task,
  pace: Pace,
): AsyncGenerator<Uint8Array, void> {
  switch (view.kind) {
    case 'archive':
      return yield* writeArchive(archive, view.format, selectionOf(view))
    case 'stargate':
      return yield* withinRepoSize(writeStarGate(archive, view, view.withMessages), 'the output', limits)
    case 'summary': {
      const summary = view.withSizes
        ? await summarize(archive, output.zstdLevel, pace)
        : countsOf(archive.root, await tallyOf(archive.entries(Selection.ALL)))
      yield encodeText(JSON.stringify(summary))
    }
  }
}

/** Fails before any output if the index, or a segment that the view needs, is damaged or gone. */
export async function* writeViewByIndex(
  view: View,
  { path, indexEnd }: SnapshotFile,
  task: Task,
  workspace: Workspace,
  pace: Pace,
): AsyncGenerator<Uint8Array, void> {
  const repo = await openIndexed(path, workspace, { end: indexEnd, pace })
  if (repo && view.kind === 'summary') {
    yield encodeText(JSON.stringify(countsOf(repo.root, repo.tally)))
    return
  }
  const archive = await selectedArchive(repo, selectionOf(view))
  if (!archive) throw new FormatError('Malformed', 'the snapshot cannot be read by its index')
  yield* writeView(view, archive, task, pace)
}
