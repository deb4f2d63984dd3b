import { decodeBody, decompress } from '../compression/decompress.ts'
import { codeOf } from '../errors.ts'
import { readFileChunks } from '../files/api.ts'
import { isSegmented, writePieces } from '../files/pieces.ts'
import { contentsOf } from '../files/saved-repo.ts'
import { openIndexed } from '../files/segmented-file.ts'
import { concat } from '../../format/bytes/buffers.ts'
import type { Input, Pace } from '../../format/bytes/input.ts'
import { blameBase } from '../../format/changes/base.ts'
import { createdLines } from '../../format/changes/compare.ts'
import { asWhole, openPatched, type Patched } from '../../format/changes/patch.ts'
import { baseOf } from '../../format/changes/read.ts'
import { beginsWithRoot } from '../../format/codecs/car/header.ts'
import { checkBlocks, checkDiff } from '../../format/codecs/car/loose.ts'
import { writeCar } from '../../format/codecs/car/writer.ts'
import { writeArchive } from '../../format/codecs/formats.ts'
import { FormatError } from '../../format/errors.ts'
import { openArchive, recognise, unwrap } from '../../format/recognise/open.ts'
import { type Commit, requireCommit } from '../../format/repo/commit.ts'
import { withinRepoSize } from '../../format/repo/limits.ts'
import { Selection } from '../../format/repo/selection.ts'
import { Tally } from '../../format/repo/tally.ts'
import type { Piece } from '../../format/segments/segment.ts'
import type { Workspace } from '../../format/spill/workspace.ts'
import type { Author, Save, Saved, SavedBase, Task } from './task.ts'
import { isSnapshotItself, isView, writeView, writeViewByIndex } from './views.ts'

/** The most bytes of records whose change lines come with their file. Those of a larger one are read from it later. */
const MAX_LISTED = 128 << 10

export interface Surroundings {
  workspace: Workspace
  pace: Pace
  /** Takes what the task has found, for the main thread. */
  conclude(this: void, result: Saved): void
  /** Tells the main thread of the commit, before any output. */
  report(this: void, commit: Commit, author: Author, patched?: boolean): Promise<void>
  /** The same for a commit that the input has only named, and whose signature has held before. */
  reportHeld(this: void, commit: Pick<Commit, 'cid' | 'rev'>): void
}

/** A base that has gone from the disk is one more way for a diff to fail. */
async function* readBase(path: string, length?: number): AsyncGenerator<Uint8Array, void> {
  try {
    yield* readFileChunks(path, length === undefined ? undefined : length - 1)
  } catch (cause) {
    throw new FormatError('Truncated', `the file cannot be read (${codeOf(cause)})`)
  }
}

/** Opens a diff over a user's file, or over a server's copy. */
async function openOver(base: SavedBase, input: Input, { workspace, pace }: Surroundings): Promise<Patched> {
  if ('bytes' in base)
    return openPatched(input, workspace, baseOf(base.bytes, workspace, decompress, { isVerified: true }))
  const { path, length, indexEnd, isVerified } = base
  const indexed = await openIndexed(path, workspace, { end: indexEnd, pace }).catch(blameBase)
  return openPatched(
    input,
    workspace,
    baseOf(pace(readBase(path, length)), workspace, decompress, { indexed, isVerified }),
  )
}

async function* save(
  work: Save,
  { output }: Task,
  input: Input,
  surroundings: Surroundings,
): AsyncGenerator<Piece, void> {
  const { workspace, report, reportHeld, conclude } = surroundings
  const { unless } = work
  if (unless?.isSigned && (await beginsWithRoot(input, unless.cid))) return reportHeld(unless)
  const selection = Selection.ofCollections(work.collections)
  selection.watchOthers()
  const archive =
    work.base === undefined
      ? asWhole(await openArchive(input, workspace))
      : await openOver(work.base, input, surroundings)
  const commit = requireCommit(archive.commit, 'a download')
  if (commit.cid === unless?.cid) return report(commit, work.author)
  await report(commit, work.author, work.base !== undefined && (await archive.complete(selection)))
  const tally = new Tally()
  const target = { ...output, format: work.format }
  // Where the pieces are the records themselves, a small repo's changes come from the same walk.
  let listed: Uint8Array[] | undefined =
    work.listsRecords && !work.base && isSegmented(target, selection) ? [] : undefined
  let size = 0
  for await (const piece of writePieces(archive, target, selection, tally)) {
    if ((size += piece.length) > MAX_LISTED) listed = undefined
    if (piece instanceof Uint8Array) listed?.push(createdLines(piece, commit))
    yield piece
  }
  const created = listed && (listed.length === 1 ? listed[0] : concat(listed))
  conclude({
    ...contentsOf({ ...archive, format: work.format }, tally, selection),
    ...(created && { created }),
  })
}

/** A task's output, before it is compressed. */
export async function* transcode(
  task: Task,
  body: AsyncIterable<Uint8Array>,
  surroundings: Surroundings,
): AsyncGenerator<Piece, void> {
  const { work, from, inputCoding, output, limits } = task
  const { workspace, pace, report } = surroundings
  if (from && isView(work)) return yield* writeViewByIndex(work, from, task, workspace, pace)
  const decoded = decodeBody(withinRepoSize(body, 'the input', limits), inputCoding)
  // The snapshot was verified when it was made, and its checksums as it was read: only the coding changes.
  if (isSnapshotItself(work)) {
    yield* decoded
    return
  }

  const { input } = await unwrap(decoded, workspace, decompress)
  if (isView(work)) return yield* writeView(work, input, task, workspace, pace)
  if (work.kind === 'save') return yield* save(work, task, input, surroundings)
  if (work.kind === 'diff' || work.kind === 'blocks') {
    await recognise(input)
    if (work.kind === 'blocks') return yield* checkBlocks(input, workspace, work.cids)
    return yield* checkDiff(input, workspace, (commit) => report(commit, work.author))
  }

  const snapshot = { ...output, format: 'star-lite' } as const
  if (work.kind === 'snapshot' && work.base) {
    const next = await openOver({ ...work.base, isVerified: true }, input, surroundings)
    const commit = requireCommit(next.commit, 'the gateway')
    // If it is the held commit, that is all that the main thread wants to know.
    const unchanged = commit.cid === work.base.commit
    await report(commit, work.author, !unchanged && (await next.complete(Selection.ALL)))
    if (!unchanged) yield* writePieces(next, snapshot, Selection.ALL)
    return
  }

  const archive = await openArchive(input, workspace)
  await report(requireCommit(archive.commit, 'the gateway'), work.author)
  switch (work.kind) {
    case 'snapshot':
      return yield* writePieces(archive, snapshot, Selection.ALL)
    case 'reachable':
      return yield* writeCar(archive, Selection.ALL, () => true)
    case 'proof':
      return yield* writeArchive(archive, 'car', Selection.ofPath(work.path))
  }
}
