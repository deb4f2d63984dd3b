// The one loop for an account that may have moved or gone. It makes the calls that `judge` asks for.
import { GatewayError, hasCode, isAccountError } from '../../runtime/errors.ts'
import type { Identity } from '../../format/account/did-document.ts'
import { unlessAborted } from '../../format/bytes/input.ts'
import { hasMoved, mayHaveMoved, type Session } from './session.ts'
import {
  type Source,
  type Circumstances,
  judge,
  sourceOf,
  type StatusAnswer,
  type Verdict,
} from './standing.ts'

/** What it takes to find out what a failure means. */
export interface Inquiry {
  /** There is a copy of the repo, which a wrong verdict would cost. */
  held: boolean
  /** The URL of the PDS that served the held version, if that is known. */
  servedBy?: string
  /** Asks `getRepoStatus` of the session's PDS. An account error that it throws counts as its answer. */
  askStatus(): Promise<StatusAnswer>
  askSource(source: Source): Promise<Source>
  /** The operation is itself `getRepoStatus`, so asking again would tell nothing. */
  isStatusCall?: boolean
  signal?: AbortSignal
}

interface Failure {
  verdict: Exclude<Verdict, { is: 'open' }>
  /** The error that was judged: the operation's, or a later one that says more. */
  cause: GatewayError
}

/** Runs an operation on an account, and once more if it fails and the account turns out to have another PDS or key. */
export async function followMoves<T>(
  session: Session,
  inquiry: Inquiry,
  operation: () => Promise<T>,
): Promise<{ value: T } | Failure> {
  for (;;) {
    const asked = session.identity
    try {
      return { value: await operation() }
    } catch (error) {
      inquiry.signal?.throwIfAborted()
      if (!(error instanceof GatewayError)) throw error
      const failure = await explain(session, inquiry, asked, error)
      if (failure) return failure
    }
  }
}

function asAccountError(fault: unknown): GatewayError {
  if (isAccountError(fault)) return fault as GatewayError
  throw fault
}

/** Undefined if the account has moved. A session looks its DID up afresh only once, so that happens only once. */
async function explain(
  session: Session,
  inquiry: Inquiry,
  asked: Identity,
  cause: GatewayError,
): Promise<Failure | undefined> {
  const { held, servedBy, signal } = inquiry
  let status: Circumstances['status'] = inquiry.isStatusCall ? 'unclear' : 'not asked'
  let source = sourceOf(asked, servedBy)
  const lookUpAfresh = (): Promise<unknown> =>
    unlessAborted(session.refresh(), signal).catch((fault: unknown) => (cause = asAccountError(fault)))
  if (mayHaveMoved(cause, session.recency)) await lookUpAfresh()
  while (!hasMoved(asked, session.identity)) {
    const verdict = judge(cause, { held, lookUp: session.lookUp, status, source })
    if (verdict.is !== 'open') return { verdict, cause }
    if (verdict.next === 'ask the source') source = await inquiry.askSource(verdict.source)
    else if (verdict.next === 'look up afresh') await lookUpAfresh()
    else {
      const answer = await inquiry.askStatus().catch(asAccountError)
      status = answer === 'active' ? answer : 'unclear'
      if (answer === 'active') continue
      if (isAccountError(answer)) cause = answer
      // The PDS has yet to be heard, so the account is worth another try.
      else if (isAccountError(cause) && hasCode(answer, 'RateLimitExceeded')) throw answer
    }
  }
  return undefined
}
