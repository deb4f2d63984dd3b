// Whether an account has gone. The gateway, `get` and `sync` all ask here.
import { codeOf, GatewayError, isAccountError } from '../../runtime/errors.ts'
import type { Identity } from '../../format/account/did-document.ts'
import { isPassingStatus } from '../../format/account/status.ts'
import { isNoSuchName } from '../upstream/names.ts'
import { inactiveError, type Origin, statusOf, type Xrpc } from '../upstream/xrpc.ts'
import type { FreshLookUp } from './session.ts'

/** How long a PDS's word that an account is active stands at the gateway. Some say otherwise only in `getRepoStatus`. */
export const STATUS_LIFETIME = 5 * 60_000

/** What came of `getRepoStatus`. A status that is not active is its `inactiveError`. */
export type StatusAnswer = 'active' | GatewayError

/**
 * The PDS that served the held version, when the directory names another. Either the account has moved since, or the
 * directory is behind and names a PDS that the account has left.
 */
export interface Source {
  url: string
  /** The PDS that the directory names instead. */
  successor: string | undefined
  /** Undefined until it has been asked. Any error but an account error means that it gave no usable answer. */
  status?: StatusAnswer
  /** For a did:plc whose source gave no usable answer: what the directory's log shows of a move from there. */
  log?: 'shows the move' | 'lacks the move' | 'not kept' | 'unreadable'
}

/** What is known beside the failure. */
export interface Circumstances {
  /** There is a copy of the repo, which a wrong verdict would cost. */
  held: boolean
  lookUp: FreshLookUp
  /** Whether the PDS's `getRepoStatus` has been called during this operation, and has said that the account is active. */
  status: 'not asked' | 'active' | 'unclear'
  source?: Source
}

export type Verdict =
  /** `status` is the protocol's word, such as deactivated, suspended, takendown or deleted. */
  | { is: 'gone'; error: GatewayError; status: string }
  /**
   * Nothing shows that the account has gone. For one that is held, the error is never an account error. It `isDisputed`
   * if the PDS has said so, and may be one that the account has left.
   */
  | { is: 'failed'; error: GatewayError; isDisputed?: boolean }
  /** Find this out, and ask again. A new PDS, or a status that is not active, gives a new failure to judge. */
  | { is: 'open'; next: 'look up afresh' | 'getRepoStatus' }
  | { is: 'open'; next: 'ask the source'; source: Source }

/** `servedBy` is the URL of the PDS that served the held version, if that is known. */
export function sourceOf({ pds }: Identity, servedBy: string | undefined): Source | undefined {
  return servedBy === undefined || servedBy === pds ? undefined : { url: servedBy, successor: pds }
}

/** Calls `getRepoStatus`. A failure of the call is an answer too. */
export async function askStatus(xrpc: Xrpc, origin: Origin): Promise<StatusAnswer> {
  try {
    const status = await xrpc.getRepoStatus(origin)
    return status.active ? 'active' : inactiveError(status)
  } catch (error) {
    origin.signal?.throwIfAborted()
    if (!(error instanceof GatewayError)) throw error
    return error
  }
}

/** Why the word of the directory's PDS does not count against the source's, if it does not. */
export function objectionOf({ url, status, log }: Source): string | undefined {
  const source = `${new URL(url).host}, which served the held version,`
  if (status === 'active') return `${source} still calls the account active, so the directory may be behind`
  if (status && isAccountError(status) && isPassingStatus(statusOf(status)))
    return `${source} only calls the account ${statusOf(status)}, so the directory may be behind`
  // A did:web has no log, and no replica that could be behind.
  if (!status || isAccountError(status) || !log || log === 'shows the move') return undefined
  const silence = `${source} cannot be asked now (${status.message})`
  if (log === 'lacks the move')
    return `${silence}, and the directory's log does not show a move from there, so the directory may be behind`
  if (log === 'unreadable') return `${silence}, and the directory's log cannot be read now`
  return hasClosedDown(status) ? undefined : `${silence}, and the directory gives no log`
}

function hasClosedDown({ cause }: GatewayError): boolean {
  return codeOf(cause) === 'ECONNREFUSED' || isNoSuchName(cause)
}

function isServerFault({ upstreamStatus = 0, retryAt }: GatewayError): boolean {
  return upstreamStatus >= 500 && upstreamStatus !== 501 && retryAt === undefined
}

function unconfirmed(error: GatewayError, why: string): Verdict {
  const message = `${error.message}, ${why}`
  return { is: 'failed', error: new GatewayError('UpstreamFailure', message, { cause: error }) }
}

/** What a failed call about an account means. A status that is not active is judged as its `inactiveError`. */
export function judge(error: GatewayError, circumstances: Circumstances): Verdict {
  const { held, status } = circumstances
  const askStatus = { is: 'open', next: 'getRepoStatus' } as const
  const asItIs = { is: 'failed', error } as const
  if (!isAccountError(error))
    return held && isServerFault(error) && status === 'not asked' ? askStatus : asItIs
  switch (error.witness) {
    case 'tombstone':
    case 'operator':
      return { is: 'gone', error, status: statusOf(error) }
    case 'directory':
      return held ? unconfirmed(error, 'which does not show that the account has gone') : asItIs
    case 'pds':
      return judgeWordOfPds(error, circumstances)
    case 'gateway':
    case undefined:
      if (status === 'not asked') return askStatus
      if (status === 'active') return unconfirmed(error, "but the account's PDS says that it is active")
      // Whoever names a gateway may have no way to the PDS, and with nothing held they lose nothing by its word.
      if (error.witness === 'gateway' && !held) return asItIs
      return unconfirmed(error, "but the account's PDS has not confirmed that")
  }
}

/** The PDS that an account has left calls it deactivated, so its word counts only if it is still the account's. */
function judgeWordOfPds(error: GatewayError, { held, lookUp, source }: Circumstances): Verdict {
  if (lookUp === 'not made') return { is: 'open', next: 'look up afresh' }
  if (source && !source.status) return { is: 'open', next: 'ask the source', source }
  const objection = source && objectionOf(source)
  if (objection) {
    // This is no outage: the PDS may be right, so no stale copy may stand in for its answer.
    const details = { cause: error, upstream: 'refusing' } as const
    const dispute = new GatewayError('UpstreamFailure', `${error.message}, but ${objection}`, details)
    return { is: 'failed', error: dispute, isDisputed: true }
  }
  if (lookUp === 'made') return { is: 'gone', error, status: statusOf(error) }
  return held
    ? unconfirmed(error, 'but no look-up could show that this is still its PDS')
    : { is: 'failed', error }
}

/** `askedAt` is when the PDS last said that the account is active, if it ever has. A later time means that the clock was set back. */
export function isStatusDue(askedAt: number | undefined, lifetime: number, now: number): boolean {
  return askedAt === undefined || askedAt > now + 1000 || now - askedAt >= lifetime
}
