// Finds out what `standing.ts` needs to know of an account's source, the PDS that served its held version.
import { GatewayError, isAccountError } from '../../runtime/errors.ts'
import type { Identity } from '../../format/account/did-document.ts'
import { pdsOf } from '../../format/account/plc-log.ts'
import { isPassingStatus } from '../../format/account/status.ts'
import { unlessAborted } from '../../format/bytes/input.ts'
import { compareRevs } from '../../format/repo/rev.ts'
import { boundedCache } from '../state/local.ts'
import { upstreamFailure } from '../upstream/response.ts'
import { inactiveError, type Origin, statusOf, type Xrpc } from '../upstream/xrpc.ts'
import type { Logs } from './logs.ts'
import type { Source, StatusAnswer } from './standing.ts'

/** A host that has timed out is not asked again for this long, as each of its accounts would wait as long. */
const SILENCE_MEMORY = 5 * 60_000

/** Whether the directory has said that it gives no log. One that has failed may have a log that objects. */
function showsNoLog(error: unknown): boolean {
  return error instanceof GatewayError && [400, 404, 501].includes(error.upstreamStatus ?? 0)
}

/** The directory's PDS, if that is not the one that served the held version. */
function newPdsOf(
  { did, pds }: Identity,
  servedBy: string | undefined,
  signal?: AbortSignal,
): Origin | undefined {
  return pds === undefined || servedBy === undefined || pds === servedBy
    ? undefined
    : { did, url: pds, signal }
}

export class Sources {
  readonly #xrpc: Xrpc
  readonly #logs: Logs
  readonly #silences = boundedCache<GatewayError>(1000)

  constructor(xrpc: Xrpc, logs: Logs) {
    this.#xrpc = xrpc
    this.#logs = logs
  }

  /** Gives the source with its answer, and with what the directory's log shows if that answer is of no use. */
  async ask(did: string, source: Source, signal?: AbortSignal): Promise<Source> {
    const status = await this.#statusAt({ did, url: source.url, signal })
    if (status === 'active' || isAccountError(status) || !did.startsWith('did:plc:'))
      return { ...source, status }
    return { ...source, status, log: await unlessAborted(this.#readLog(did, source), signal) }
  }

  /**
   * Whether the directory names a new PDS, which calls the account active at this rev or a later one, and so is its source from now on.
   * For a version that has come on the word of a gateway or a list. It costs calls only after a move.
   */
  async confirmsMove(
    identity: Identity,
    servedBy: string | undefined,
    rev: string | undefined,
    signal?: AbortSignal,
  ): Promise<boolean> {
    const origin = newPdsOf(identity, servedBy, signal)
    if (!origin || rev === undefined || (await this.#statusAt(origin)) !== 'active') return false
    const latest = await this.#call(origin, () => this.#xrpc.getLatestCommit(origin))
    return !(latest instanceof GatewayError) && compareRevs(latest.rev, rev) >= 0
  }

  /**
   * Whether the directory names a new PDS, and the source says that the account has gone. If a later version has come all
   * the same, the source did not serve it, and its word must not be the last if the directory falls back to it.
   */
  async hasLeft(identity: Identity, servedBy: string | undefined, signal?: AbortSignal): Promise<boolean> {
    if (servedBy === undefined || !newPdsOf(identity, servedBy)) return false
    const status = await this.#statusAt({ did: identity.did, url: servedBy, signal })
    return status !== 'active' && isAccountError(status) && !isPassingStatus(statusOf(status))
  }

  /**
   * Whether the directory names a new PDS, whose `getRepoStatus` calls the account active or is missing. For one that has
   * just confirmed the held commit, which a PDS that the account has left may do too.
   */
  async isActiveAtNewPds(
    identity: Identity,
    servedBy: string | undefined,
    signal?: AbortSignal,
  ): Promise<boolean> {
    const origin = newPdsOf(identity, servedBy, signal)
    if (!origin) return false
    const status = await this.#call(origin, () => this.#xrpc.getRepoStatus(origin))
    return status instanceof GatewayError ? status.code === 'MethodNotImplemented' : status.active
  }

  async #statusAt(origin: Origin): Promise<StatusAnswer> {
    const status = await this.#call(origin, () => this.#xrpc.getRepoStatus(origin))
    if (!(status instanceof GatewayError)) return status.active ? 'active' : inactiveError(status)
    if (status.code !== 'MethodNotImplemented') return status
    const latest = await this.#call(origin, () => this.#xrpc.getLatestCommit(origin))
    return latest instanceof GatewayError ? latest : 'active'
  }

  /** A failure is an answer too. An account error is given only if it is the host's own word. */
  async #call<T>({ url, signal }: Origin, call: () => Promise<T>): Promise<T | GatewayError> {
    try {
      return this.#silences.get(url) ?? (await call())
    } catch (error) {
      signal?.throwIfAborted()
      if (!(error instanceof GatewayError)) throw error
      if (error.upstreamStatus === 504 || error.code === 'UpstreamTimeout')
        this.#silences.set(url, error, { ttl: SILENCE_MEMORY })
      return isAccountError(error) && error.witness !== 'pds' ? upstreamFailure(error.message) : error
    }
  }

  /** The log is believed as the directory's documents are, with no audit. */
  async #readLog(did: string, { url, successor }: Source): Promise<Source['log']> {
    const log = await this.#logs
      .whole(did)
      .catch((error: unknown) => (showsNoLog(error) ? 'not kept' : 'unreadable'))
    if (typeof log === 'string') return log
    const hosts = log.map(pdsOf)
    // A log that ends at another PDS than the document names shows that one of the two is behind.
    return hosts.at(-1) === successor && hosts.includes(url) ? 'shows the move' : 'lacks the move'
  }
}
