import { randomUUID } from 'node:crypto'
import type { Moderation } from '../engine/moderation/moderation.ts'
import type { Ticket } from '../runtime/concurrency/queue.ts'
import { systemClock } from '../runtime/clock.ts'
import type { Agenda } from '../runtime/concurrency/agenda.ts'
import { GatewayError, isAccountError, isOutage } from '../runtime/errors.ts'
import type { Identity } from '../format/account/did-document.ts'
import type { IdentityResolver } from '../net/identity/resolver.ts'
import type { Sources } from '../net/identity/sources.ts'
import { Session } from '../net/identity/session.ts'
import {
  isStatusDue,
  judge,
  type Source,
  STATUS_LIFETIME,
  type StatusAnswer,
  type Verdict,
} from '../net/identity/standing.ts'
import type { Version } from '../store/cache/body.ts'
import type { Store } from '../store/cache/store.ts'
import type { Entry } from '../store/followed/entry.ts'
import type { FollowedStore } from '../store/followed/store.ts'
import { isBelowFloor } from './following/keeper.ts'
import { boundedCache, type SharedState } from '../net/state/local.ts'
import { inactiveError, type RepoStatus, type Xrpc } from '../net/upstream/xrpc.ts'

/** The `checkedAt` of a snapshot that no longer counts as confirmed. It can still be revalidated. */
export const REVOKED = 0
const INACTIVE_TTL = 30 * 86_400_000
/** How many accounts' last status checks are remembered. A forgotten one costs one more getRepoStatus. */
const STATUSES_KEPT = 5000
/** How long after a failed getRepoStatus the routine call is due again. */
const STATUS_RETRY = 60_000

/** All that is known of an account without a call. */
export interface Known {
  /** What its DID document said, if that was within the last few minutes. */
  identity: Identity | undefined
  /** It has been seen to be inactive or missing, and not to be active since. */
  inactive: boolean
  /** It is time to ask its PDS whether it is active. */
  statusDue: boolean
}

export function isDisputed(verdict: Verdict | undefined): boolean {
  return verdict?.is === 'failed' && verdict.isDisputed === true
}

/**
 * Whether to delete the account's cached files. They can be fetched again, so any PDS's account error is enough, even
 * before it is confirmed, unless the PDS that served them disputes it. Such a snapshot is the only note of its source.
 */
export function isGroundsToDrop(error: GatewayError, verdict?: Verdict): boolean {
  if (isDisputed(verdict)) return false
  return isAccountError(error) && ['pds', 'tombstone', 'operator'].includes(error.witness ?? '')
}

/** What the gateway has learnt of accounts, by whichever route, and what that means for their files. */
export class Accounts {
  /** Told of an account whose files have been deleted because it has gone. */
  onDropped: ((did: string) => void) | undefined
  /** Told of each look-up. */
  onResolved: ((identity: Identity) => void) | undefined
  readonly #moderation: Moderation
  readonly #followed: FollowedStore | undefined
  readonly #state: SharedState
  readonly #store: Store
  readonly #identities: IdentityResolver
  readonly #sources: Sources
  readonly #xrpc: Xrpc
  readonly #agenda: Agenda
  readonly #statuses = boundedCache<{ askedAt: number }>(STATUSES_KEPT)

  constructor(
    state: SharedState,
    store: Store,
    identities: IdentityResolver,
    sources: Sources,
    xrpc: Xrpc,
    agenda: Agenda,
    moderation: Moderation,
    followed: FollowedStore | undefined,
  ) {
    this.#moderation = moderation
    this.#followed = followed
    this.#state = state
    this.#store = store
    this.#identities = identities
    this.#sources = sources
    this.#xrpc = xrpc
    this.#agenda = agenda
    identities.onResolved = async (identity) => {
      await this.revokeIfKeyChanged(identity).catch(() => undefined)
      this.onResolved?.(identity)
    }
    identities.onUnresolved = (did, error) => this.lookUpFailed(did, error)
  }

  async known(did: string): Promise<Known> {
    const [identity, mark] = await Promise.all([this.#identities.peek(did), this.#state.get('inactive', did)])
    const statusDue = isStatusDue(this.#statuses.peek(did)?.askedAt, STATUS_LIFETIME, systemClock.now())
    const inactive = mark !== undefined || this.#moderation.statusOf(identity ?? { did }) !== undefined
    return { identity, inactive, statusDue }
  }

  /** What the firehose has shown of the account, if it is followed. */
  entryOf(did: string): Entry | undefined {
    return this.#followed?.get(did)
  }

  /** Throws if the version may hold a record whose delete had been proven when the entry was read. */
  requireAbove(entry: Entry | undefined, version: Version): void {
    if (!isBelowFloor(entry, version)) return
    const message = `${version.did} has deleted a record at rev ${entry?.floor}, and its PDS has not given a version that late`
    throw new GatewayError('UpstreamFailure', message, { passing: true })
  }

  /** Whether the PDS that served this version is blocked. The account may have left it since. */
  isFromBlockedHost({ did, pds }: Version): boolean {
    return this.#moderation.blocks?.has({ did, pds }) ?? false
  }

  /** The version in the cache, if there is one. */
  async held(did: string): Promise<Version | undefined> {
    return (await this.#store.peek(did))?.trailer
  }

  /** False if the account is known to be inactive, or to have another key than this version's. */
  async allows({ did, signingKey }: Version): Promise<boolean> {
    const { identity, inactive } = await this.known(did)
    return !inactive && (!identity || identity.signingKey === signingKey)
  }

  /** A commit can arrive long after its call was made. If the DID's document has expired meanwhile, it is looked up. */
  async isUnderCurrentKey({ did, signingKey }: Version): Promise<boolean> {
    return (await this.#identities.resolve(did)).identity.signingKey === signingKey
  }

  /** Applies what is known to files that were stored after it was learnt. The caller holds the account's lock. */
  async enforce(did: string): Promise<void> {
    const { identity, inactive } = await this.known(did)
    if (inactive) await this.#purge(did)
    else if (identity) await this.revokeIfKeyChanged(identity)
  }

  /** Deletes the files of an account that is missing or inactive, and remembers why. The caller holds its lock. */
  async dropNow(did: string): Promise<void> {
    await this.#markInactive(did)
    await this.#purge(did)
  }

  /** Like `dropNow`, for a caller without the account's lock. Serving stops at once, and the files go once the lock is free. */
  async drop(did: string): Promise<void> {
    const isBusy = this.#agenda.isBusy(did)
    const marked = this.#markInactive(did)
    const purged = this.#agenda.reportOnce(did, 'drop', () => marked.then(() => this.#purge(did)))
    await (isBusy ? marked : purged)
  }

  /** Keeps the snapshot, but serves it no more, even as stale, until a PDS confirms it. */
  async withhold(did: string): Promise<void> {
    this.#statuses.delete(did)
    const held = await this.#store.peek(did)
    if (held) this.#store.confirm(held, REVOKED)
  }

  /** The error to answer with when the DID cannot be resolved. It drops the account if it should. */
  async lookUpFailed(did: string, failure: unknown): Promise<unknown> {
    if (!(failure instanceof GatewayError && isAccountError(failure))) return failure
    const held = (await this.#store.peek(did)) !== undefined
    const verdict = judge(failure, { held, lookUp: 'failed', status: 'unclear' })
    if (isGroundsToDrop(failure, verdict)) await this.drop(did)
    return verdict.is === 'open' ? failure : verdict.error
  }

  askSource(did: string, source: Source): Promise<Source> {
    return this.#sources.ask(did, source)
  }

  forget(did: string): Promise<void> {
    return this.#identities.forget(did)
  }

  async resolve(did: string, ticket?: Ticket): Promise<Session> {
    await this.#moderation.require({ did })
    const session = await Session.open(this.#identities, did)
    await this.#moderation.require(session.identity)
    session.ticket = ticket
    return session
  }

  /** For a request that needs only the DID's document. */
  async identify(did: string): Promise<Identity> {
    try {
      return (await this.resolve(did)).identity
    } catch (error) {
      throw await this.lookUpFailed(did, error)
    }
  }

  /** Throws if the directory shows that the account has gone. After any other failure the identity stays as it was. */
  async resolveAfresh(session: Session): Promise<Identity> {
    try {
      await this.#moderation.require(await session.refresh())
      return session.identity
    } catch (error) {
      if (error instanceof GatewayError && !isGroundsToDrop(error)) return session.identity
      throw error
    }
  }

  /** Asks the PDS. If it says that the account is active, it may be served again. */
  async status(session: Session): Promise<RepoStatus> {
    const { identity } = session
    const call = async (): Promise<RepoStatus> => this.#xrpc.getRepoStatus(session.origin)
    const status = await this.reinstating(identity.did, call, ({ active }) => active)
    if (status.active) this.postponeStatusCall(identity.did)
    return status
  }

  /** Like `status`, with every other answer as an error. */
  async askIfActive(session: Session): Promise<StatusAnswer> {
    try {
      const status = await this.status(session)
      return status.active ? 'active' : inactiveError(status)
    } catch (error) {
      if (!(error instanceof GatewayError)) throw error
      // A PDS that lacks the method, or refuses it, will do the same next time. Clients wait for one that is silent.
      if (!isAccountError(error) && error.retryAt === undefined)
        this.postponeStatusCall(session.identity.did, isOutage(error) ? STATUS_RETRY : undefined)
      return error
    }
  }

  /** Puts off the next routine getRepoStatus. This never lets an inactive account be served again. */
  postponeStatusCall(did: string, time = STATUS_LIFETIME): void {
    this.#statuses.set(did, { askedAt: systemClock.now() + time - STATUS_LIFETIME })
  }

  /** Makes a call, and clears the inactive mark if the answer shows an active account. A mark set meanwhile stays. */
  async reinstating<T>(
    did: string,
    call: () => Promise<T>,
    isActive: (answer: T) => boolean = () => true,
  ): Promise<T> {
    const mark = await this.#state.get('inactive', did)
    const answer = await call()
    if (mark !== undefined && isActive(answer) && mark === (await this.#state.get('inactive', did))) {
      await this.#state.delete('inactive', did)
    }
    return answer
  }

  async #purge(did: string): Promise<void> {
    await this.#store.purge(did)
    this.onDropped?.(did)
  }

  #markInactive(did: string): Promise<void> {
    return this.#state.set('inactive', did, randomUUID(), INACTIVE_TTL)
  }

  /** Revokes a snapshot that another key signed. That is written to its file, so it outlasts a restart. */
  async revokeIfKeyChanged({ did, signingKey }: Identity): Promise<void> {
    const held = await this.#store.peek(did)
    if (held && held.trailer.signingKey !== signingKey) this.#store.confirm(held, REVOKED)
  }
}
