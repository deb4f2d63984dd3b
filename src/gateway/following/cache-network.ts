// The engine's network for the cache, which makes no call: only a request has the gateway ask a directory or a PDS.
import type { CommitProof, StreamCommit } from '../../engine/commit.ts'
import type { LookUpResult } from '../../engine/machine/messages.ts'
import type { Network } from '../../engine/network.ts'
import { formatCid } from '../../format/bytes/cid.ts'
import { DEFAULT_LIMITS } from '../../format/repo/limits.ts'
import { openSigned } from '../../net/firehose/commit-event.ts'
import type { Pool } from '../../runtime/workers/pool.ts'
import { SignatureBatches } from '../../runtime/workers/signatures.ts'
import type { Accounts } from '../accounts.ts'

export class CacheNetwork implements Network {
  readonly hasGateway = false
  readonly #accounts: Accounts
  readonly #signatures: SignatureBatches

  constructor(accounts: Accounts, pool: Pool) {
    this.#accounts = accounts
    this.#signatures = new SignatureBatches((checks, signal) =>
      pool.read({ work: { kind: 'signatures', checks }, limits: DEFAULT_LIMITS }, signal),
    )
  }

  directoryOf(): string {
    return 'the cache'
  }

  widthOf(): number {
    return 1
  }

  /** A commit is checked under the snapshot's key. The freshness rule sees to it that the DID still has that before it is served. */
  async lookUp(did: string): Promise<LookUpResult> {
    const held = await this.#accounts.held(did).catch(() => undefined)
    if (held) return { is: 'found', identity: { did, pds: held.pds, signingKey: held.signingKey } }
    const error = new Error('it has no snapshot')
    return { is: 'failed', error, message: error.message, isUnknown: false }
  }

  visit(): never {
    throw new Error("the cache's accounts are visited only by its requests")
  }

  /** The cache lists no changes, so it takes the commits of older hosts too, whose operations cannot be undone. */
  async prove(
    did: string,
    { event, claims }: StreamCommit,
    signingKey: string,
  ): Promise<CommitProof | undefined> {
    const signed = await openSigned(event, { did, signingKey }, DEFAULT_LIMITS, this.#signatures.holds)
    if (!signed) return undefined
    const { commit, blocks, body } = signed
    const chain = { root: formatCid(commit.root), previousRoot: undefined, since: event.since }
    return {
      cid: commit.cid,
      rev: commit.rev,
      ...chain,
      hasRecords: true,
      operations: claims.operations,
      blocks,
      body,
    }
  }
}
