// The records of a synced folder, and the library's way to it.
import { NODE, readFileChunks } from '../../runtime/files/api.ts'
import { openIndexed } from '../../runtime/files/segmented-file.ts'
import { verifyCommit } from '../../format/account/signature.ts'
import { type ReadOptions, recordsOf, workspaceFor } from '../../format/api.ts'
import type { Span } from '../../format/bytes/buffers.ts'
import { quote } from '../../format/bytes/text.ts'
import { openSource } from '../../format/changes/read.ts'
import { FormatError } from '../../format/errors.ts'
import { checkOptions } from '../../format/options.ts'
import { requireAccount, requireCommit } from '../../format/repo/commit.ts'
import { type Entries, filterEntries } from '../../format/repo/entries.ts'
import { entriesInRange, type Range } from '../../format/repo/range.ts'
import type { RepoRecord } from '../../format/repo/record.ts'
import { normalizeCollections, Selection } from '../../format/repo/selection.ts'
import { selectedArchive } from '../../format/segments/reader.ts'
import { openCaughtUp } from './caught-up.ts'
import { type FolderAccount, FolderView, type HeldPart } from './view.ts'

export type FolderOptions = Pick<ReadOptions, 'collections' | 'signal' | 'maxRepoSize' | 'maxRecordSize'>

/**
 * The part's records, or a narrower selection or a range of them, each proven by its hashes. A file that no run has checked has to be
 * signed by the account's key, if the folder knows that. A fault names the file.
 */
export async function* entriesOf(
  part: HeldPart,
  options: ReadOptions,
  selection = Selection.ofCollections(part.collections),
  range?: Range,
): Entries {
  const { did, path, except, signed, key } = part
  const workspace = workspaceFor(NODE, options)
  const passedOver = except.map((each) => Selection.ofCollections(each))
  const isWanted = (name: Span): boolean => !passedOver.some((each) => each.contains(name))
  try {
    const caughtUp = await openCaughtUp(part, selection, workspace)
    const indexed = caughtUp ? undefined : await openIndexed(path, workspace)
    const byIndex = selection.all && !range ? undefined : await selectedArchive(indexed, selection, range)
    const archive =
      caughtUp ?? byIndex?.archive ?? (await openSource(readFileChunks(path), workspace, NODE.decompress))
    const commit = requireCommit(archive.commit, 'a synced folder')
    requireAccount(commit, did)
    if (commit.cid !== signed && key !== null) await verifyCommit(commit, key)
    for await (const batch of entriesInRange(archive, byIndex?.keys ?? selection, range)) {
      const wanted = except.length === 0 ? batch : filterEntries(batch, isWanted)
      if (wanted.length > 0) yield wanted
    }
  } catch (cause) {
    throw cause instanceof FormatError
      ? new FormatError(cause.code, `${quote(path)}: ${cause.message}`, { cause })
      : cause
  } finally {
    workspace.close()
  }
}

/** Every record of the folder's active accounts, an account at a time. It throws at a file that is damaged. */
export async function* readFolder(
  folder: string,
  options: FolderOptions = {},
): AsyncGenerator<RepoRecord, void> {
  checkOptions(options, ['collections', 'maxRepoSize', 'maxRecordSize'])
  const wanted = normalizeCollections(options.collections)
  const view = await FolderView.open(folder, wanted)
  try {
    for (const { did } of view.activeAccounts()) {
      for (const part of await view.holdings.partsOf(did, wanted))
        yield* recordsOf(entriesOf(part, options), did, options.signal)
    }
  } finally {
    view.close()
  }
}

/** The folder's accounts, in the order of their DIDs. */
export async function inspectFolder(
  folder: string,
  options: Omit<FolderOptions, 'collections'> = {},
): Promise<{ accounts: FolderAccount[] }> {
  checkOptions(options, ['maxRepoSize', 'maxRecordSize'])
  const view = await FolderView.open(folder, [])
  try {
    return { accounts: await Array.fromAsync(view.describeAll(options)) }
  } finally {
    view.close()
  }
}
