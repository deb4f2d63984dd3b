// Reads a repo as it arrives, for a caller that wants its records and no file.
import { decodeBody } from '../../runtime/compression/decompress.ts'
import { NODE } from '../../runtime/files/api.ts'
import { isUnderAnotherKey, verifyCommit } from '../../format/account/signature.ts'
import { workspaceFor } from '../../format/api.ts'
import { unlessAborted } from '../../format/bytes/input.ts'
import { openArchive, unwrap } from '../../format/recognise/open.ts'
import type { Archive } from '../../format/repo/archive.ts'
import { requireAccount, requireCommit } from '../../format/repo/commit.ts'
import { withinRepoSize } from '../../format/repo/limits.ts'
import type { Range } from '../../format/repo/range.ts'
import { type Session, signingKeyOf } from '../../net/identity/session.ts'
import type { Fetcher } from './fetcher.ts'

/** A repo that has been read as far as its commit, whose account and signature have held. */
export interface Opened {
  /** Its workspace holds the connection, and has to be closed. */
  archive: Archive
  did: string
  signedBy: string
}

export async function openRepo(
  fetcher: Fetcher,
  session: Session,
  collections: string[],
  range: Range | undefined,
  signal: AbortSignal | undefined,
): Promise<Opened> {
  const origin = fetcher.originOf(session.identity, signal)
  const workspace = workspaceFor(NODE, { ...fetcher.config, signal })
  try {
    // A PDS knows nothing of slices, so from there the whole repo comes, and is cut here.
    const collection = origin.trusted ? collections : []
    const response = workspace.hold(
      await (origin.trusted && range
        ? fetcher.xrpc.getRange(origin, collection, range)
        : fetcher.xrpc.getRepo(origin, { collection })),
    )
    const body = decodeBody(withinRepoSize(response.body(), 'the input', workspace.limits), response.coding)
    const archive = await openArchive((await unwrap(body, workspace, NODE.decompress)).input, workspace)
    const commit = requireCommit(archive.commit, 'a download')
    requireAccount(commit, origin.did)
    await verifyCommit(commit, signingKeyOf(session.identity)).catch(async (error: unknown) => {
      if (!(session.recency === 'cached' && isUnderAnotherKey(error))) throw error
      await verifyCommit(commit, signingKeyOf(await unlessAborted(session.refresh(), signal)))
    })
    return { archive, did: origin.did, signedBy: signingKeyOf(session.identity) }
  } catch (error) {
    workspace.close()
    throw error
  }
}
