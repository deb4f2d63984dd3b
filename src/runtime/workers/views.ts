// What is made from a snapshot.
import { openIndexed } from '../files/segmented-file.ts'
import { chunksOf, Input, type Pace } from '../../format/bytes/input.ts'
import { encodeText } from '../../format/bytes/text.ts'
import { writeArchive } from '../../format/codecs/formats.ts'
import { writeStarGate } from '../../format/codecs/stargate/writer.ts'
import { FormatError } from '../../format/errors.ts'
import { openArchive } from '../../format/recognise/open.ts'
import type { Archive } from '../../format/repo/archive.ts'
import { withinRepoSize } from '../../format/repo/limits.ts'
import { listedRecord, writePage } from '../../format/repo/listing.ts'
import { entriesInRange, keysOf, selectRange } from '../../format/repo/range.ts'
import { recordLines } from '../../format/repo/record-lines.ts'
import { recordsIn } from '../../format/repo/record.ts'
import { Selection } from '../../format/repo/selection.ts'
import { tallyOf } from '../../format/repo/tally.ts'
import { selectedArchive } from '../../format/segments/reader.ts'
import { Shelf } from '../../format/spill/spool.ts'
import type { Workspace } from '../../format/spill/workspace.ts'
import { countsOf, summarize } from './summary.ts'
import type { SnapshotFile, Task, View } from './task.ts'

const KINDS: string[] = ['archive', 'json', 'record', 'stargate', 'summary'] satisfies View['kind'][]

export function isView(work: Task['work']): work is View {
  return KINDS.includes(work.kind)
}

/** Whether the view is a whole repo's own snapshot, in any coding. */
export function isSnapshotItself(view: Task['work']): boolean {
  return (
    view.kind === 'archive' && view.format === 'star-lite' && view.collections.length === 0 && !view.range
  )
}

function selectionOf(view: View): Selection {
  return 'path' in view ? Selection.ofPath(view.path) : Selection.ofCollections(view.collections)
}

async function* writeJson(
  view: Extract<View, { kind: 'json' | 'record' }>,
  archive: Archive,
  keys: Selection,
): AsyncGenerator<Uint8Array, void> {
  const did = archive.commit?.did
  if (view.kind === 'record') {
    const [batch] = await Array.fromAsync(entriesInRange(archive, keys))
    const [record] = batch ? recordsIn(batch, did) : []
    yield encodeText(record ? listedRecord(record) : 'null')
    return
  }
  const entries = entriesInRange(archive, keys, view.range)
  if (view.shape === 'page') return yield* writePage(entries, did)
  for await (const batch of entries) yield recordLines(batch, did)
}

/** For a slice of a range, `keys` have to be exactly those of the range. */
async function* write(
  view: View,
  archive: Archive,
  keys: Selection,
  { output, limits }: Task,
  pace: Pace,
): AsyncGenerator<Uint8Array, void> {
  switch (view.kind) {
    case 'archive':
      return yield* writeArchive(archive, view.format, keys)
    case 'json':
    case 'record':
      return yield* withinRepoSize(writeJson(view, archive, keys), 'the output', limits)
    case 'stargate':
      return yield* withinRepoSize(writeStarGate(archive, view, view.withMessages), 'the output', limits)
    case 'summary': {
      const summary = view.withSizes
        ? await summarize(archive, output.zstdLevel, pace)
        : countsOf(archive.root, await tallyOf(archive.entries(keys)))
      yield encodeText(JSON.stringify(summary))
    }
  }
}

/** Makes the view in a pass over all of the snapshot. */
export async function* writeView(
  view: View,
  input: Input,
  task: Task,
  workspace: Workspace,
  pace: Pace,
): AsyncGenerator<Uint8Array, void> {
  const [selection, range] = [selectionOf(view), (view.kind === 'archive' && view.range) || {}]
  if (range.limit === undefined)
    return yield* write(view, await openArchive(input, workspace), keysOf(selection, range), task, pace)
  // Where a slice ends decides what its first node links to, so that takes a pass of its own.
  const held = new Shelf(workspace.spool())
  for await (const chunk of input.rest()) held.add(chunk)
  const open = (): Promise<Archive> => openArchive(new Input(pace(chunksOf(held.copies()))), workspace)
  const keys = await selectRange(await open(), selection, range)
  yield* write(view, await open(), keys, task, pace)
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
  const found = await selectedArchive(repo, selectionOf(view), 'range' in view ? view.range : undefined)
  if (!found) throw new FormatError('Malformed', 'the snapshot cannot be read by its index')
  yield* write(view, found.archive, found.keys, task, pace)
}
