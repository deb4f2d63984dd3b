import { WHOLE_TIME } from '../runtime/compression/packer.ts'
import { GatewayError } from '../runtime/errors.ts'
import type { Identity } from '../format/account/did-document.ts'
import { type Session, signingKeyOf } from '../net/identity/session.ts'
import type { Version } from '../store/cache/body.ts'
import type { StoredFile } from '../store/cache/stored-file.ts'
import { DiffSupport, mayFallBack } from '../net/upstream/diffs.ts'
import type { UpstreamResponse } from '../net/upstream/response.ts'
import type { Xrpc } from '../net/upstream/xrpc.ts'
import type { Check } from '../runtime/workers/task.ts'
import type { Converter, Download } from './converter.ts'
import type { Metrics } from './metrics.ts'

/** A repo from its PDS. It has to be stored or closed. */
export interface Export extends Download {
  /** It is a diff, and has been applied to the held snapshot. */
  patched: boolean
}

/** The answer to a request for a diff had the base's own commit, so there is nothing to store. */
export interface Unchanged {
  version: Version
}

/** What makes a worker check a snapshot for the account, from a diff over `base` if there is one. */
export function snapshotCheck(identity: Identity, base?: StoredFile): Check {
  const author = { did: identity.did, signingKey: signingKeyOf(identity) }
  return {
    kind: 'snapshot',
    author,
    base: base && {
      path: base.path,
      length: base.length,
      indexEnd: base.indexEnd,
      commit: base.trailer.commit,
    },
  }
}

/** Begins the download of an account's repo from its PDS: as a diff where that works, and else whole. */
export class Downloader {
  readonly #mirrorUrl: string | undefined
  readonly #xrpc: Xrpc
  readonly #converter: Converter
  readonly #outcomes: Metrics['diffs']
  readonly #support = new DiffSupport()
  readonly #fromMirror = new Set<string>()

  constructor(xrpc: Xrpc, converter: Converter, outcomes: Metrics['diffs'], mirrorUrl: string | undefined) {
    this.#mirrorUrl = mirrorUrl
    this.#xrpc = xrpc
    this.#converter = converter
    this.#outcomes = outcomes
  }

  get hasMirror(): boolean {
    return this.#mirrorUrl !== undefined
  }

  /** Whether the account's download from the mirror is under way. */
  isFetchingFromMirror(did: string): boolean {
    return this.#fromMirror.has(did)
  }

  /** `base` is the held snapshot, if a diff from it could do. */
  async begin(session: Session, base: StoredFile | undefined): Promise<Export | Unchanged> {
    const { url } = session.origin
    if (base?.trailer.rev === undefined || !this.#support.isWorthAsking(url)) return this.#fetch(session)
    try {
      const download = await this.#fetch(session, base)
      const unchanged = download.version.commit === base.trailer.commit
      this.#outcomes.inc({ outcome: unchanged ? 'unchanged' : download.patched ? 'patched' : 'whole' })
      this.#support.succeeded(url)
      if (!unchanged) return download
      await download.conversion.close()
      return { version: download.version }
    } catch (error) {
      const isRefusal = error instanceof GatewayError && error.upstreamStatus !== undefined
      this.#outcomes.inc({ outcome: isRefusal ? 'refused' : 'failed' })
      if (!mayFallBack(error)) throw error
      const download = await this.#fetch(session)
      this.#support.failed(url, base.trailer.rev, error)
      return download
    }
  }

  /** Gives the mirror's copy to `keep`, which has to read it to its end. */
  async fromMirror<T>(session: Session, keep: (copy: Download) => Promise<T>): Promise<T> {
    const { did, pds } = session.identity
    const call = (): Promise<UpstreamResponse> =>
      this.#xrpc.getRepo({
        did,
        url: String(this.#mirrorUrl),
        trusted: true,
        behind: pds,
        isMirror: true,
        ...session.ticket,
      })
    this.#fromMirror.add(did)
    try {
      return await keep(await this.#open(session, undefined, call, Infinity))
    } finally {
      this.#fromMirror.delete(did)
    }
  }

  #fetch(session: Session, base?: StoredFile): Promise<Export> {
    const call = (): Promise<UpstreamResponse> =>
      this.#xrpc.getRepo(session.origin, { since: base?.trailer.rev })
    return this.#open(session, base, call, WHOLE_TIME)
  }

  async #open(
    session: Session,
    base: StoredFile | undefined,
    call: () => Promise<UpstreamResponse>,
    hold: number,
  ): Promise<Export> {
    const check = snapshotCheck(session.identity, base)
    const { conversion, version, patched } = await this.#converter.download(
      session,
      check,
      call,
      'zstd',
      hold,
    )
    if (version) return { conversion, version, patched }
    return conversion.fail(
      new GatewayError('InvalidRepo', `the repo of ${session.identity.did} has no commit`),
    )
  }
}
