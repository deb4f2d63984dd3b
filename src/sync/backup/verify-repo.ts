// Reads all of one repo file in a folder.
import { NODE, readFileChunks } from '../../runtime/files/api.ts'
import { openIndexed } from '../../runtime/files/segmented-file.ts'
import { type JournaledFile, openCaughtUp } from '../../store/folder/caught-up.ts'
import { unknownSelection } from '../../store/folder/view.ts'
import { verifyCommit } from '../../format/account/signature.ts'
import { verified, workspaceFor } from '../../format/api.ts'
import { drain } from '../../format/bytes/input.ts'
import { openSource } from '../../format/changes/read.ts'
import { type Commit, requireAccount, requireCommit } from '../../format/repo/commit.ts'
import { Selection } from '../../format/repo/selection.ts'
import { Tally } from '../../format/repo/tally.ts'
import type { Signed } from './signature.ts'
import type { Checking, FileVerdict } from './verdict.ts'

export interface RepoFile extends Partial<JournaledFile> {
  did: string
  path: string
  collections: string[] | undefined
  /** Checks the signature, unless a key has been given. Resolves to undefined if there is none to check it under. */
  authenticate(this: void, commit: Commit): Promise<Signed | undefined>
  /** Is given the records, which are not proven unless the verdict is good. */
  onBatch?(this: void, batch: Uint8Array): void
}

export async function verdictOnRepo(
  { did, ending = '', journal, path: file, collections, authenticate, onBatch }: RepoFile,
  checking: Omit<Checking, 'warn'>,
): Promise<FileVerdict> {
  const { key, signal } = checking
  const workspace = workspaceFor(NODE, checking)
  try {
    if (!collections) throw new Error(unknownSelection(file).message)
    const selection = (): Selection => Selection.ofCollections(collections)
    const caughtUp = await openCaughtUp({ did, ending, path: file, journal }, selection(), workspace)
    // The index is what shows damage to the header of a segmented file.
    await openIndexed(file, workspace)
    const saved = await openSource(readFileChunks(file), workspace, NODE.decompress)
    requireAccount(requireCommit(saved.commit, 'a synced folder'), did)
    // The later version may need only part of the file.
    if (caughtUp) await drain(saved.entries(selection()))
    const archive = caughtUp ?? saved
    const commit = requireCommit(archive.commit, 'a synced folder')
    requireAccount(commit, did)
    const tally = new Tally()
    for await (const batch of archive.entries(selection())) {
      tally.add(batch)
      onBatch?.(batch)
    }
    if (key !== undefined) await verifyCommit(commit, key)
    const signed = key === undefined ? await authenticate(commit) : { key, from: 'from --key' }
    const found = verified(archive, signed?.key, tally)
    return { file, did, ok: true, kind: 'repo', verified: found, collections, keyFrom: signed?.from }
  } catch (error) {
    signal?.throwIfAborted()
    return { file, did, ok: false, kind: 'repo', error: error as Error }
  } finally {
    workspace.close()
  }
}
