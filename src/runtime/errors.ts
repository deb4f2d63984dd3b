import { systemClock } from './clock.ts'

const ACCOUNT_ERRORS = ['RepoNotFound', 'RepoTakendown', 'RepoSuspended', 'RepoDeactivated'] as const
const OUTAGES = ['UpstreamFailure', 'UpstreamTimeout', 'RateLimitExceeded'] as const
const BAD_DATA = ['InvalidRepo', 'InvalidSignature', 'RepoTooLarge'] as const

export type AccountErrorCode = (typeof ACCOUNT_ERRORS)[number]

/** The `error` of an XRPC error body. */
export type GatewayErrorCode =
  | AccountErrorCode
  | (typeof OUTAGES)[number]
  | (typeof BAD_DATA)[number]
  | 'InvalidRequest'
  | 'NotAcceptable'
  | 'NotFound'
  | 'RecordNotFound'
  | 'BlockNotFound'
  | 'RangeNotSatisfiable'
  | 'ForbiddenUpstream'
  | 'LoopDetected'
  | 'NotEnoughResources'
  | 'MethodNotImplemented'
  | 'InternalServerError'

interface Details extends ErrorOptions {
  /** When to try again, in the wall clock's epoch milliseconds. */
  retryAt?: number
  /** The fault is transient, so a second try may well work. */
  passing?: boolean
  upstream?: UpstreamState
  /** The upstream's HTTP status. */
  status?: number
  witness?: Witness
  /** What `getRepoStatus` called the account. */
  accountStatus?: string
}

/**
 * Whose word an account error is: that of the PDS that was asked, the directory's tombstone, or any other answer of
 * a directory or a did:web site, a gateway or mirror that the user has named, or the operator's own, by a block or through the relay. It is absent for any other host, such
 * as one that a PDS redirects only some calls to.
 */
export type Witness = 'pds' | 'tombstone' | 'directory' | 'gateway' | 'operator'

/** What a failure shows of the upstream: that it is plainly down (no connection, 503), or is up and has said no. */
type UpstreamState = 'down' | 'refusing'

/** A fetch that failed. The message names the cause and the DID, key, CID, host or limit involved. */
export class GatewayError extends Error {
  override readonly name = 'GatewayError'
  readonly code: GatewayErrorCode
  readonly retryAt: number | undefined
  readonly passing: boolean
  /** @internal */
  readonly upstream: UpstreamState | undefined
  /** @internal */
  readonly upstreamStatus: number | undefined
  /** @internal */
  readonly witness: Witness | undefined
  /** @internal */
  readonly accountStatus: string | undefined
  /** @internal The host that failed, if the one that was asked had redirected to it. */
  redirectedTo: string | undefined

  constructor(code: GatewayErrorCode, message: string, details: Details = {}) {
    super(message, details)
    this.code = code
    this.retryAt = details.retryAt
    this.passing = details.passing ?? false
    this.upstream = details.upstream
    this.upstreamStatus = details.status
    this.witness = details.witness
    this.accountStatus = details.accountStatus
  }
}

export function hasCode(error: unknown, ...codes: readonly GatewayErrorCode[]): error is GatewayError {
  return error instanceof GatewayError && codes.includes(error.code)
}

export function isAccountErrorCode(code: string): code is AccountErrorCode {
  return ACCOUNT_ERRORS.includes(code as AccountErrorCode)
}

/** Someone has said that the account is missing or inactive. `identity/standing.ts` decides whether that counts. */
export function isAccountError(error: unknown): boolean {
  return hasCode(error, ...ACCOUNT_ERRORS)
}

/** The account exists, or did, and its PDS has stopped serving it. */
export function isInactive(error: unknown): boolean {
  return isAccountError(error) && !hasCode(error, 'RepoNotFound')
}

/** No answer, a 5xx, a 408, a 429, or an answer that is not XRPC. */
export function isOutage(error: unknown): boolean {
  return hasCode(error, ...OUTAGES) && error.upstream !== 'refusing'
}

/** The PDS answered with a repo that cannot be served. */
export function isBadData(error: unknown): boolean {
  return hasCode(error, ...BAD_DATA)
}

export function overloaded(reason: string, cause?: unknown): GatewayError {
  return new GatewayError('NotEnoughResources', reason, { retryAt: systemClock.wall() + 5000, cause })
}

export function shuttingDown(): GatewayError {
  return overloaded('the gateway is shutting down')
}

/** The `code` of a system or library error, such as `ENOSPC`. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code
  return typeof code === 'string' ? code : undefined
}

/** Turns a failed file operation into a 503 that names the cause but no path. Other errors are left as they are. */
export function asDiskError(error: unknown): unknown {
  if (!(error instanceof Error && 'syscall' in error)) return error
  const code = codeOf(error)
  const full = code === 'ENOSPC' || code === 'EDQUOT'
  return overloaded(`the cache disk ${full ? 'is full' : 'cannot be used'} (${code})`, error)
}

export function rethrowAsDiskError(error: unknown): never {
  throw asDiskError(error)
}
