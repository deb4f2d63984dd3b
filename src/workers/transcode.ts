import { decodeBody, decompress } from '../compression/decompress.ts'
import { codeOf } from '../errors.ts'
import { readFileChunks } from '../files/api.ts'
import { type Contents, contentsOf } from '../files/saved-repo.ts'
import type { Input, Pace } from '../format/bytes/input.ts'
import { encodeText } from '../format/bytes/text.ts'
import { asWhole, openPatched } from '../format/changes/patch.ts'
import { baseOf } from '../format/changes/read.ts'
import { checkBlocks, checkDiff } from '../format/codecs/car/loose.ts'
import { writeCar } from '../format/codecs/car/writer.ts'
import { writeArchive } from '../format/codecs/formats.ts'
import { writeStarGate } from '../format/codecs/stargate/writer.ts'
import { FormatError } from '../format/errors.ts'
import { openArchive, recognise, unwrap } from '../format/recognise/open.ts'
import { type Commit, requireCommit } from '../format/repo/commit.ts'
import { withinRepoSize } from '../format/repo/limits.ts'
import { Selection } from '../format/repo/selection.ts'
import { counting, Tally } from '../format/repo/tally.ts'
import type { Workspace } from '../format/spill/workspace.ts'
import { summarize } from './summary.ts'
import type { Author, Save, Task } from './task.ts'

export interface Surroundings {
  workspace: Workspace
  pace: Pace
  /** Takes what the task has found, for the main thread. */
  conclude(this: void, result: Contents): void
  /** Tells the main thread of the commit, before any output. */
  report(this: void, commit: Commit, author: Author, patched?: boolean): Promise<void>
}

/** A base that has gone from the disk is one more way for a diff to fail. */
async function* readBase({
  path,
  length,
}: {
  path: string
  length?: number
}): AsyncGenerator<Uint8Array, void> {
  try {
    yield* readFileChunks(path, length === undefined ? undefined : length - 1)
  } catch (cause) {
    throw new FormatError('Truncated', `the file cannot be read (${codeOf(cause)})`)
  }
}

async function* save(
  work: Save,
  input: Input,
  { workspace, pace, report, conclude }: Surroundings,
): AsyncGenerator<Uint8Array, void> {
  const selection = Selection.ofCollections(work.collections)
  selection.watchOthers()
  const archive =
    work.base === undefined
      ? asWhole(await openArchive(input, workspace))
      : await openPatched(
          input,
          workspace,
          baseOf(pace(readBase({ path: work.base })), workspace, decompress),
        )
  const commit = requireCommit(archive.commit, 'a download')
  if (commit.cid === work.unless) return report(commit, work.author)
  await report(commit, work.author, work.base !== undefined && (await archive.complete(selection)))
  const tally = new Tally()
  yield* writeArchive(counting(archive, tally), work.format, selection)
  conclude(contentsOf({ ...archive, format: work.format }, tally, selection))
}

/** A task's output, before it is compressed. */
export async function* transcode(
  { work, inputCoding, output, limits }: Task,
  body: AsyncIterable<Uint8Array>,
  surroundings: Surroundings,
): AsyncGenerator<Uint8Array, void> {
  const { workspace, pace, report } = surroundings
  const decoded = decodeBody(withinRepoSize(body, 'the input', limits), inputCoding)
  // The snapshot was verified when it was made, and its checksums as it was read: only the coding changes.
  if (work.kind === 'archive' && work.format === 'star-lite' && work.collections.length === 0) {
    yield* decoded
    return
  }

  const { input } = await unwrap(decoded, workspace, decompress)
  if (work.kind === 'save') return yield* save(work, input, surroundings)
  if (work.kind === 'diff' || work.kind === 'blocks') {
    await recognise(input)
    if (work.kind === 'blocks') return yield* checkBlocks(input, workspace, work.cids)
    return yield* checkDiff(input, workspace, (commit) => report(commit, work.author))
  }

  if (work.kind === 'snapshot' && work.base) {
    const base = baseOf(pace(readBase(work.base)), workspace, decompress)
    const next = await openPatched(input, workspace, base)
    const commit = requireCommit(next.commit, 'the gateway')
    // If it is the held commit, that is all that the main thread wants to know.
    const unchanged = commit.cid === work.base.commit
    await report(commit, work.author, !unchanged && (await next.complete(Selection.ALL)))
    if (!unchanged) yield* writeArchive(next, 'star-lite', Selection.ALL)
    return
  }

  const archive = await openArchive(input, workspace)
  if ('author' in work) await report(requireCommit(archive.commit, 'the gateway'), work.author)
  switch (work.kind) {
    case 'snapshot':
      return yield* writeArchive(archive, 'star-lite', Selection.ALL)
    case 'reachable':
      return yield* writeCar(archive, Selection.ALL, () => true)
    case 'proof':
      return yield* writeArchive(archive, 'car', Selection.ofPath(work.path))
    case 'archive':
      return yield* writeArchive(archive, work.format, Selection.ofCollections(work.collections))
    case 'stargate':
      return yield* withinRepoSize(writeStarGate(archive, work, work.withMessages), 'the output', limits)
    case 'summary':
      yield encodeText(JSON.stringify(await summarize(archive, output.zstdLevel, pace)))
  }
}
