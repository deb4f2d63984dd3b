import { decodeBody } from '../compression/decompress.ts'
import type { Config } from '../config/settings.ts'
import { NODE, readFileChunks } from '../files/api.ts'
import { parseAccount } from '../format/account/parse.ts'
import { isUnderAnotherKey, verifyCommit } from '../format/account/signature.ts'
import { workspaceFor } from '../format/api.ts'
import { unlessAborted } from '../format/bytes/input.ts'
import { quote } from '../format/bytes/text.ts'
import { asWhole, openPatched, type Patched } from '../format/changes/patch.ts'
import { baseOf } from '../format/changes/read.ts'
import { ArgumentError } from '../format/errors.ts'
import { openArchive, unwrap } from '../format/recognise/open.ts'
import { type Commit, requireAccount, requireCommit } from '../format/repo/commit.ts'
import { withinRepoSize } from '../format/repo/limits.ts'
import { type Collections, normalizeCollections } from '../format/repo/selection.ts'
import { type IdentityOverrides, IdentityResolver } from '../identity/resolver.ts'
import { originOf, Session, signingKeyOf } from '../identity/session.ts'
import { LocalState } from '../state/local.ts'
import { HttpClient } from '../upstream/client.ts'
import { DiffSupport } from '../upstream/diffs.ts'
import { waitingOutPauses } from '../upstream/retry.ts'
import { Xrpc } from '../upstream/xrpc.ts'

/** A repo that has been read as far as its commit, whose account and signature have held. */
export interface Fetched {
  /** Its workspace holds the connection, and has to be closed. */
  archive: Patched
  commit: Commit
  signedBy: string
  /** A gateway has said that its PDS does not vouch for it. */
  stale: boolean
}

export interface FetchOptions {
  collections?: Collections
  signal?: AbortSignal
  /** A file with an earlier version. Only the diff from its rev is asked for. */
  base?: { path: string; rev: string | undefined }
  /** Sees the body as it is sent, and its length if that is known. */
  watch?(this: void, body: AsyncIterable<Uint8Array>, length: number | undefined): AsyncIterable<Uint8Array>
}

/** An account's identity, and a way to learn of a new key if that may have come since. */
export type Account = Pick<Session, 'identity' | 'recency' | 'refresh'>

/** Fetches repos from a gateway or from their PDSes, and trusts neither: it resolves each key for itself. */
export class Fetcher {
  readonly identities: IdentityResolver
  readonly xrpc: Xrpc
  readonly diffs = new DiffSupport()
  readonly config: Config
  readonly gateway: string | undefined
  readonly #client: HttpClient

  constructor(config: Config, gateway: string | undefined, overrides?: IdentityOverrides) {
    if (gateway !== undefined && !/^https?:$/.test(URL.parse(gateway)?.protocol ?? '')) {
      throw new ArgumentError(`the gateway must be an http:// or https:// URL, not ${quote(gateway, 100)}`)
    }
    const state = new LocalState(2000)
    this.config = config
    this.gateway = gateway
    this.#client = new HttpClient({ ...config, maxQueue: Infinity }, state)
    this.xrpc = new Xrpc(this.#client)
    this.identities = new IdentityResolver(config.plcUrl, this.#client, state, overrides)
  }

  async resolve(account: string): Promise<Session> {
    return Session.open(this.identities, await this.identities.didOf(parseAccount(account)))
  }

  /** Runs an operation on an account. It follows a move, and waits out short pauses. */
  withAccount<T>(
    account: string,
    signal: AbortSignal | undefined,
    operation: (session: Session) => Promise<T>,
  ): Promise<T> {
    return waitingOutPauses(async () => {
      signal?.throwIfAborted()
      return (await unlessAborted(this.resolve(account), signal)).run((session) =>
        operation(session).catch((error: unknown) => {
          signal?.throwIfAborted()
          throw error
        }),
      )
    }, signal)
  }

  async open(
    account: Account,
    { collections, signal, base, watch = (body) => body }: FetchOptions,
  ): Promise<Fetched> {
    const { did, pds } = account.identity
    const workspace = workspaceFor(NODE, { ...this.config, signal })
    try {
      const origin =
        this.gateway === undefined
          ? originOf(account.identity)
          : { did, url: this.gateway, trusted: true, behind: pds }
      // A PDS knows nothing of slices, so from there the whole repo comes, and is cut here. So is a diff.
      const collection = this.gateway === undefined || base ? [] : normalizeCollections(collections)
      const response = workspace.hold(
        await this.xrpc.getRepo({ ...origin, signal }, { collection, since: base?.rev }),
      )
      const body = watch(response.body(), Number(response.header('content-length')) || undefined)
      const decoded = decodeBody(withinRepoSize(body, 'the input', workspace.limits), response.coding)
      const { input } = await unwrap(decoded, workspace, NODE.decompress)
      const archive = base
        ? await openPatched(input, workspace, baseOf(readFileChunks(base.path), workspace, NODE.decompress))
        : asWhole(await openArchive(input, workspace))
      const commit = requireCommit(archive.commit, 'a download')
      requireAccount(commit, did)
      await verifyCommit(commit, signingKeyOf(account.identity)).catch(async (error: unknown) => {
        if (!(account.recency === 'cached' && isUnderAnotherKey(error))) throw error
        await verifyCommit(commit, signingKeyOf(await unlessAborted(account.refresh(), signal)))
      })
      const stale = /detail=stale/.test(response.header('cache-status') ?? '')
      return { archive, commit, signedBy: signingKeyOf(account.identity), stale }
    } catch (error) {
      workspace.close()
      throw error
    }
  }

  /** The account's signing key, and the host that said so. */
  async currentKey(did: string): Promise<{ key: string; source: string }> {
    const { identity } = await waitingOutPauses(() => this.identities.resolve(did, true))
    return { key: signingKeyOf(identity), source: this.identities.sourceOf(did) }
  }

  close(): Promise<void> {
    return this.#client.close()
  }
}
