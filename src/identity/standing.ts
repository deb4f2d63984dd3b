// Whether an account has gone. The gateway, `get` and `sync` all ask here, and docs/promises.md has the same rows.
import { GatewayError, isAccountError } from '../errors.ts'
import { statusOf } from '../upstream/xrpc.ts'
import type { FreshLookUp } from './session.ts'

/** How long a PDS's word that an account is active stands. Some say otherwise only in `getRepoStatus`. */
export const STATUS_LIFETIME = { gateway: 5 * 60_000, folder: 24 * 3_600_000 }

/** What is known beside the failure. */
export interface Circumstances {
  /** There is a copy of the repo, which a wrong verdict would cost. */
  held: boolean
  lookUp: FreshLookUp
  /** The PDS's `getRepoStatus` has been called in this round, whatever came of it. */
  statusAsked: boolean
}

export type Verdict =
  /** `status` is the protocol's word, such as deactivated, suspended, takendown or deleted. */
  | { is: 'gone'; error: GatewayError; status: string }
  /** Nothing shows that the account has gone. For one that is held, the error is never an account error. */
  | { is: 'failed'; error: GatewayError }
  /** Find this out, and ask again. A new PDS, or a status that is not active, gives a new failure to judge. */
  | { is: 'open'; next: 'look up afresh' | 'getRepoStatus' }

function isServerFault({ upstreamStatus = 0, retryAt }: GatewayError): boolean {
  return upstreamStatus >= 500 && upstreamStatus !== 501 && retryAt === undefined
}

function unconfirmed(error: GatewayError, held: boolean, why: string): Verdict {
  if (!held) return { is: 'failed', error }
  const message = `${error.message}, ${why}`
  return { is: 'failed', error: new GatewayError('UpstreamFailure', message, { cause: error }) }
}

/** What a failed call about an account means. A status that is not active is judged as its `inactiveError`. */
export function judge(error: GatewayError, { held, lookUp, statusAsked }: Circumstances): Verdict {
  const askStatus = { is: 'open', next: 'getRepoStatus' } as const
  if (!isAccountError(error))
    return held && isServerFault(error) && !statusAsked ? askStatus : { is: 'failed', error }
  switch (error.witness) {
    case 'tombstone':
      return { is: 'gone', error, status: statusOf(error) }
    case 'directory':
      return unconfirmed(error, held, 'which does not show that the account has gone')
    case 'pds':
      // The PDS that an account has left calls it deactivated.
      if (lookUp === 'not made') return { is: 'open', next: 'look up afresh' }
      if (lookUp === 'made') return { is: 'gone', error, status: statusOf(error) }
      return unconfirmed(error, held, 'but no look-up could show that this is still its PDS')
    case undefined:
      return statusAsked
        ? unconfirmed(error, held, "but the account's PDS has not confirmed that")
        : askStatus
  }
}

/** `askedAt` is when the PDS last said that the account is active, if it ever has. A later time means that the clock was set back. */
export function isStatusDue(askedAt: number | undefined, lifetime: number, now: number): boolean {
  return askedAt === undefined || askedAt > now + 1000 || now - askedAt >= lifetime
}
