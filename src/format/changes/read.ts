import type { ByteSource } from '../bytes/input.ts'
import { provenEntries } from '../codecs/star-lite/writer.ts'
import { type Decompress, openArchive, unwrap } from '../recognise/open.ts'
import type { Archive } from '../repo/archive.ts'
import type { Selection } from '../repo/selection.ts'
import { counting, Tally } from '../repo/tally.ts'
import type { Workspace } from '../spill/workspace.ts'
import { Base, type BaseOptions } from './base.ts'
import { type Change, changesBetween } from './compare.ts'
import type { Patched } from './patch.ts'

/** Opens an archive of any format and compression. */
export async function openSource(
  source: ByteSource,
  workspace: Workspace,
  decompress: Decompress,
): Promise<Archive> {
  return openArchive((await unwrap(source, workspace, decompress)).input, workspace)
}

export function baseOf(
  source: ByteSource,
  workspace: Workspace,
  decompress: Decompress,
  options?: BaseOptions,
): Base {
  return new Base(() => openSource(source, workspace, decompress), workspace, options)
}

/** What has changed from the base, which has to have been made to compare this selection. */
export async function* changesSince(
  base: Base,
  next: Patched,
  selection: Selection,
  tally = new Tally(),
  restate = false,
): AsyncGenerator<Change[], void> {
  await next.complete(selection)
  yield* changesBetween(
    base.entries(next.commit),
    provenEntries(counting(next, tally), selection),
    next.commit,
    restate,
  )
}
