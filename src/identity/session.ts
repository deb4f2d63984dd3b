import { hasCode, isAccountError, isOutage } from '../errors.ts'
import type { Identity } from './document.ts'
import type { IdentityResolver } from './resolver.ts'

/** An account's identity for the length of one operation, which may resolve it afresh once. */
export interface Session {
  identity: Identity
  /** Updates `identity`. If the directory is down it stays as it was. */
  refresh(this: void): Promise<Identity>
}

/**
 * Runs an operation against the account's PDS. If it fails in a way that a move would explain, the DID is resolved
 * afresh, and the operation runs once more if the document now names another PDS.
 */
export async function withIdentity<T>(
  resolver: IdentityResolver,
  did: string,
  operation: (session: Session) => Promise<T>,
): Promise<T> {
  const { identity: first, cached } = await resolver.resolve(did)
  let refreshed: Promise<Identity> | undefined
  const session: Session = {
    identity: first,
    refresh: () =>
      (refreshed ??= resolver.resolve(did, true).then(
        ({ identity }) => (session.identity = identity),
        (error: unknown) => {
          if (isAccountError(error)) throw error
          return first
        },
      )),
  }
  try {
    return await operation(session)
  } catch (error) {
    const unreachable =
      hasCode(error, 'ForbiddenUpstream') || (isOutage(error) && !hasCode(error, 'RateLimitExceeded'))
    if (!(isAccountError(error) || hasCode(error, 'InvalidSignature') || (cached && unreachable))) throw error
    const { pds } = await session.refresh()
    if (pds === first.pds && first.signingKey !== undefined) throw error
    return operation(session)
  }
}
