// One operation on an account, with the calls that tell whether the account is active, has moved or has gone.
import { GatewayError, isInactive } from '../../runtime/errors.ts'
import { followMoves, type Inquiry } from '../../net/identity/moves.ts'
import { originOf, type Session } from '../../net/identity/session.ts'
import { askStatus, judge, type Verdict } from '../../net/identity/standing.ts'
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

/** Throws if the account is not active. Resolves to whether the question has been settled. */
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
  if (!status.active) throw inactiveError(status)
  return true
}

/** Runs an operation on an account, and once more if it has moved. A failure that is thrown never means that it has gone. */
export async function visit<T>(
  fetcher: Fetcher,
  session: Session,
  options: VisitOptions,
  operation: () => Promise<T>,
): Promise<Active<T> | Gone> {
  const { xrpc } = fetcher
  const { held, servedBy, direct, signal } = options
  const inquiry: Inquiry = {
    held,
    servedBy,
    signal,
    askSource: (source) => fetcher.sources.ask(session.identity.did, source, signal),
    askStatus: async () => askStatus(xrpc, { ...originOf(session.identity), signal }),
  }
  const outcome = await followMoves(session, inquiry, async () => {
    const origin = fetcher.originOf(session.identity, signal, direct)
    const statusChecked = await checkStatus(fetcher, origin, options)
    return { is: 'active', value: await operation(), statusChecked } as const
  })
  if ('value' in outcome) return outcome.value
  if (outcome.verdict.is === 'gone') return outcome.verdict
  throw outcome.verdict.error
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
