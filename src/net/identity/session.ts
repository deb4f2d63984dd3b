import type { Ticket } from '../../runtime/concurrency/queue.ts'
import { GatewayError, hasCode, isAccountError } from '../../runtime/errors.ts'
import type { Identity } from '../../format/account/did-document.ts'
import type { Origin } from '../upstream/xrpc.ts'
import type { IdentityResolver } from './resolver.ts'

/** How new what is known of a DID is: from the cache, looked up for this operation, or looked up again during it. */
export type Recency = 'cached' | 'looked up' | 'refreshed'

export type FreshLookUp = 'not made' | 'made' | 'failed'

/** An account's identity for the length of one operation, which may resolve it afresh once. */
export class Session {
  identity: Identity
  recency: Recency
  /** How the one fresh look-up went, if it has been made. */
  lookUp: FreshLookUp = 'not made'
  /** In the gateway, that of the job which the operation belongs to. */
  ticket: Ticket | undefined
  readonly #resolver: IdentityResolver

  private constructor(resolver: IdentityResolver, identity: Identity, recency: Recency) {
    this.#resolver = resolver
    this.identity = identity
    this.recency = recency
  }

  static async open(resolver: IdentityResolver, did: string, afresh = false): Promise<Session> {
    const { identity, cached } = await resolver.resolve(did, afresh)
    return new Session(resolver, identity, cached ? 'cached' : 'looked up')
  }

  /** For an identity that was looked up some time ago. */
  static resume(resolver: IdentityResolver, identity: Identity): Session {
    return new Session(resolver, identity, 'cached')
  }

  /** The account's PDS, for a call that belongs to this operation. */
  get origin(): Origin {
    return { ...originOf(this.identity), ...this.ticket }
  }

  /** Updates `identity`. If the directory is down it stays as it was. */
  async refresh(): Promise<Identity> {
    if (this.recency === 'refreshed') return this.identity
    this.recency = 'refreshed'
    try {
      this.identity = (await this.#resolver.resolve(this.identity.did, true)).identity
      this.lookUp = 'made'
    } catch (error) {
      this.lookUp = 'failed'
      if (isAccountError(error)) throw error
    }
    return this.identity
  }
}

/** Whether the account has another PDS or key than before. */
export function hasMoved(before: Identity | undefined, now: Identity): boolean {
  return now.pds !== before?.pds || now.signingKey !== before?.signingKey
}

/** Whether a move or a new key would explain the failure, and a look-up could still show one. */
export function mayHaveMoved(error: unknown, recency: Recency): boolean {
  if (isAccountError(error) || hasCode(error, 'InvalidSignature')) return recency !== 'refreshed'
  return recency === 'cached' && error instanceof GatewayError && error.retryAt === undefined
}

export function originOf({ did, pds }: Identity): Origin {
  if (pds !== undefined) return { did, url: pds }
  const message = `the DID document of ${did} names no HTTP(S) PDS`
  throw new GatewayError('RepoNotFound', message, { witness: 'directory' })
}

export function signingKeyOf({ did, signingKey }: Identity): string {
  if (signingKey !== undefined) return signingKey
  throw new GatewayError('InvalidSignature', `the DID document of ${did} holds no k256 or p256 signing key`)
}
