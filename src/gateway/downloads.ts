import { WHOLE_TIME } from '../compression/packer.ts'
import type { GatewayError } from '../errors.ts'
import type { Identity } from '../format/account/did-document.ts'
import { originOf, type Session, signingKeyOf } from '../identity/session.ts'
import type { StoredFile } from '../snapshot/stored-file.ts'
import { DiffSupport, mayFallBack } from '../upstream/diffs.ts'
import type { UpstreamResponse } from '../upstream/response.ts'
import type { Xrpc } from '../upstream/xrpc.ts'
import type { Check } from '../workers/task.ts'
import type { Converter, Download } from './converter.ts'
import type { Metrics } from './metrics.ts'

/** What makes a worker check a snapshot for the account, from a diff over `base` if there is one. */
export function snapshotCheck(identity: Identity, base?: StoredFile): Check {
  const author = { did: identity.did, signingKey: signingKeyOf(identity) }
  return {
    kind: 'snapshot',
    author,
    base: base && { path: base.path, length: base.length, commit: base.trailer.commit },
  }
}

/** Begins the download of an account's repo from its PDS: as a diff where that works, and else whole. */
export class Downloads {
  readonly mirrorUrl: string | undefined
  readonly #sync: Xrpc
  readonly #converter: Converter
  readonly #outcomes: Metrics['diffs']
  readonly #support = new DiffSupport()

  constructor(sync: Xrpc, converter: Converter, outcomes: Metrics['diffs'], mirrorUrl: string | undefined) {
    this.mirrorUrl = mirrorUrl
    this.#sync = sync
    this.#converter = converter
    this.#outcomes = outcomes
  }

  /** `base` is the held snapshot, if a diff from it could do. */
  async begin(session: Session, base: StoredFile | undefined): Promise<Download> {
    const { url } = originOf(session.identity)
    if (base?.trailer.rev === undefined || !this.#support.isWorthAsking(url)) return this.#fetch(session)
    try {
      const download = await this.#fetch(session, base)
      const unchanged = download.version?.commit === base.trailer.commit
      this.#outcomes.inc({ outcome: unchanged ? 'unchanged' : download.patched ? 'patched' : 'whole' })
      this.#support.succeeded(url)
      return download
    } catch (error) {
      const status = (error as GatewayError).upstreamStatus
      this.#outcomes.inc({ outcome: status === undefined ? 'failed' : 'refused' })
      if (!mayFallBack(error)) throw error
      const download = await this.#fetch(session)
      this.#support.failed(url, base.trailer.rev, error)
      return download
    }
  }

  fromMirror(session: Session): Promise<Download> {
    const { did, pds } = session.identity
    const call = (): Promise<UpstreamResponse> =>
      this.#sync.getRepo({ did, url: String(this.mirrorUrl), trusted: true, behind: pds, isMirror: true })
    return this.#converter.download(session, snapshotCheck(session.identity), call, 'zstd', Infinity)
  }

  #fetch(session: Session, base?: StoredFile): Promise<Download> {
    const call = (): Promise<UpstreamResponse> =>
      this.#sync.getRepo(originOf(session.identity), { since: base?.trailer.rev })
    return this.#converter.download(session, snapshotCheck(session.identity, base), call, 'zstd', WHOLE_TIME)
  }
}
