import { decodeBody } from '../compression/decompress.ts'
import type { Config } from '../config/settings.ts'
import { NODE } from '../files/api.ts'
import { parseAccount } from '../format/account/parse.ts'
import { isUnderAnotherKey } from '../format/account/signature.ts'
import { checkCommit, workspaceFor } from '../format/api.ts'
import { quote } from '../format/bytes/text.ts'
import { ArgumentError } from '../format/errors.ts'
import { openArchive, unwrap } from '../format/recognise/open.ts'
import type { Archive } from '../format/repo/archive.ts'
import { withinRepoSize } from '../format/repo/limits.ts'
import { type Collections, normalizeCollections } from '../format/repo/selection.ts'
import { type IdentityOverrides, IdentityResolver } from '../identity/resolver.ts'
import { originOf, Session, signingKeyOf } from '../identity/session.ts'
import { LocalState } from '../state/local.ts'
import { HttpClient } from '../upstream/client.ts'
import { waitingOutPauses } from '../upstream/retry.ts'
import { SyncApi } from '../upstream/sync.ts'

export interface Fetched {
  /** Its workspace holds the connection, and has to be closed. */
  archive: Archive
  signedBy: string
}

/** Sees the body as it is sent, and its length if that is known. */
export type Watch = (body: AsyncIterable<Uint8Array>, length: number | undefined) => AsyncIterable<Uint8Array>

/** Fetches repos from a gateway or from their PDSes, and trusts neither: it resolves each key for itself. */
export class Fetcher {
  readonly #identities: IdentityResolver
  readonly #client: HttpClient
  readonly #config: Config
  readonly #gateway: string | undefined

  constructor(config: Config, gateway: string | undefined, overrides?: IdentityOverrides) {
    if (gateway !== undefined && !/^https?:$/.test(URL.parse(gateway)?.protocol ?? '')) {
      throw new ArgumentError(`the gateway must be an http:// or https:// URL, not ${quote(gateway, 100)}`)
    }
    const state = new LocalState()
    this.#config = config
    this.#gateway = gateway
    this.#client = new HttpClient({ ...config, maxQueue: Infinity }, state)
    this.#identities = new IdentityResolver(config.plcUrl, this.#client, state, overrides)
  }

  /** Reads as far as the commit, and checks its account and its signature. */
  open(account: string, collections: Collections = [], watch: Watch = (body) => body): Promise<Fetched> {
    return waitingOutPauses(async () => {
      const collection = normalizeCollections(collections)
      const did = await this.#identities.didOf(parseAccount(account))
      return (await Session.open(this.#identities, did)).run((session) =>
        this.#open(session, collection, watch),
      )
    })
  }

  async #open(session: Session, collection: string[], watch: Watch): Promise<Fetched> {
    const { identity } = session
    const { did } = identity
    const sync = new SyncApi(this.#client)
    const workspace = workspaceFor(NODE, this.#config)
    try {
      // A PDS knows nothing of slices, so from there the whole repo comes, and is cut here.
      const response = workspace.hold(
        await (this.#gateway === undefined
          ? sync.getRepo(originOf(identity))
          : sync.getRepo({ did, url: this.#gateway, trusted: true }, { collection })),
      )
      const body = watch(response.body(), Number(response.header('content-length')) || undefined)
      const decoded = decodeBody(withinRepoSize(body, 'the input', workspace.limits), response.coding)
      const archive = await openArchive((await unwrap(decoded, workspace, NODE.decompress)).input, workspace)
      let signedBy = signingKeyOf(identity)
      await checkCommit(archive.commit, { did, signingKey: signedBy }).catch(async (error: unknown) => {
        if (!(session.recency === 'cached' && isUnderAnotherKey(error))) throw error
        signedBy = signingKeyOf(await session.refresh())
        await checkCommit(archive.commit, { signingKey: signedBy })
      })
      return { archive, signedBy }
    } catch (error) {
      workspace.close()
      throw error
    }
  }

  /** The account's signing key, and the host that said so. */
  async currentKey(did: string): Promise<{ key: string; source: string }> {
    const { identity } = await waitingOutPauses(() => this.#identities.resolve(did, true))
    return { key: signingKeyOf(identity), source: this.#identities.sourceOf(did) }
  }

  close(): Promise<void> {
    return this.#client.close()
  }
}
