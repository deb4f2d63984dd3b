// Makes the calls that the rule for an account that has gone asks for, around one operation.
import { GatewayError, hasCode, isAccountError, isInactive } from '../../runtime/errors.ts'
import { unlessAborted } from '../../format/bytes/input.ts'
import { mayHaveMoved, originOf, type Session } from '../../net/identity/session.ts'
import { type Circumstances, judge, sourceOf, type Verdict } from '../../net/identity/standing.ts'
import { inactiveError, type Origin, type RepoStatus } from '../../net/upstream/xrpc.ts'
import { hostOf } from '../../format/account/did-document.ts'
import type { Fetcher } from './fetcher.ts'

export type Gone = Extract<Verdict, { is: 'gone' }>

export interface Active<T> {
  is: 'active'
  value: T
  /** `getRepoStatus` has said so, or the host has no such method. */
  statusChecked: boolean
}

export interface VisitOptions {
  held: boolean
  /** The URL of the PDS that served the held version, if that is known. */
  servedBy?: string
  /**
   * Whether `getRepoStatus` comes first. If that fails a `due` call is left for next time. A `needed` one, for an account
   * that was inactive, has to be answered: its PDS may be one that goes on exporting it.
   */
  status: 'spared' | 'due' | 'needed'
  /** A `due` call that times out fails the visit, as the caller will come back, and the next call would time out too. */
  leavesIfSilent?: boolean
  /** Passes over the gateway. */
  direct?: boolean
  signal?: AbortSignal
}

/** What a failure to resolve the DID means. Throws unless the account has gone. */
export function judgeLookUp(error: unknown, held: boolean): Gone {
  if (!(error instanceof GatewayError)) throw error
  const verdict = judge(error, { held, lookUp: 'failed', status: 'unclear' })
  if (verdict.is === 'gone') return verdict
  throw verdict.is === 'failed' ? verdict.error : error
}

/** Throws if the host says that the account is not active. */
function requireActive(status: RepoStatus): void {
  if (!status.active) throw inactiveError(status)
}

async function checkStatus(
  fetcher: Fetcher,
  origin: Origin,
  { status: need, leavesIfSilent }: VisitOptions,
): Promise<boolean> {
  if (need === 'spared') return false
  let status: RepoStatus
  try {
    status = await fetcher.xrpc.getRepoStatus(origin)
  } catch (error) {
    if (!(error instanceof GatewayError)) throw error
    if (error.code === 'MethodNotImplemented') return true
    // Some hosts do not find in one call what they serve in another, so of a repo that is "not found" getRepo decides.
    if (need === 'needed' || isInactive(error) || (leavesIfSilent && error.code === 'UpstreamTimeout'))
      throw error
    return false
  }
  requireActive(status)
  return true
}

/** What the failure means, or undefined if the account turns out to have another PDS or key. */
async function explain(
  fetcher: Fetcher,
  session: Session,
  failure: GatewayError,
  { held, servedBy, signal }: VisitOptions,
  asked: Session['identity'],
): Promise<Exclude<Verdict, { is: 'open' }> | undefined> {
  let error = failure
  let status: Circumstances['status'] = 'not asked'
  let source = sourceOf(asked, servedBy)
  const lookUpAfresh = (): Promise<unknown> =>
    unlessAborted(session.refresh(), signal).catch((fault: unknown) => {
      if (!isAccountError(fault)) throw fault
      error = fault as GatewayError
    })
  if (mayHaveMoved(error, session.recency)) await lookUpAfresh()
  for (;;) {
    if (session.identity.pds !== asked.pds || session.identity.signingKey !== asked.signingKey)
      return undefined
    const verdict = judge(error, { held, lookUp: session.lookUp, status, source })
    if (verdict.is !== 'open') return verdict
    if (verdict.next === 'look up afresh') {
      await lookUpAfresh()
      continue
    }
    if (verdict.next === 'ask the source') {
      source = await fetcher.sources.ask(asked.did, verdict.source, signal)
      continue
    }
    status = 'unclear'
    try {
      requireActive(await fetcher.xrpc.getRepoStatus({ ...originOf(session.identity), signal }))
      status = 'active'
    } catch (fault) {
      signal?.throwIfAborted()
      if (isAccountError(fault)) error = fault as GatewayError
      // The PDS has yet to be heard, so the account is worth another try.
      else if (isAccountError(error) && hasCode(fault, 'RateLimitExceeded')) throw fault
    }
  }
}

/** Runs an operation on an account, and once more if it has moved. A failure that is thrown never means that it has gone. */
export async function visit<T>(
  fetcher: Fetcher,
  session: Session,
  options: VisitOptions,
  operation: () => Promise<T>,
): Promise<Active<T> | Gone> {
  const { signal } = options
  for (;;) {
    const asked = session.identity
    try {
      const statusChecked = await checkStatus(
        fetcher,
        fetcher.originOf(asked, signal, options.direct),
        options,
      )
      return { is: 'active', value: await operation(), statusChecked }
    } catch (error) {
      signal?.throwIfAborted()
      if (!(error instanceof GatewayError)) throw error
      const verdict = await explain(fetcher, session, error, options, asked)
      if (verdict?.is === 'gone') return verdict
      if (verdict) throw verdict.error
    }
  }
}

/** Runs an operation on one account, with the patience of a person who is waiting. An account that has gone is an error. */
export async function withAccount<T>(
  fetcher: Fetcher,
  did: string,
  options: VisitOptions & { mayRepeat?: () => boolean },
  operation: (session: Session) => Promise<T>,
): Promise<T> {
  const { held, signal, mayRepeat } = options
  const resolve = (): Promise<Session> =>
    fetcher.resolve(did, signal).catch((error: unknown) => Promise.reject(judgeLookUp(error, held).error))
  let session: Session | undefined = await resolve()
  const call = { host: hostOf(session.identity), subject: did, kind: 'download', mayRepeat } as const
  const attempt = async (): ReturnType<typeof visit<T>> => {
    const current = session ?? (await resolve())
    session = undefined
    return visit(fetcher, current, options, () => operation(current))
  }
  const visited = await fetcher.patience.persist(call, attempt, signal)
  if (visited.is === 'gone') throw visited.error
  return visited.value
}
