import { randomUUID } from 'node:crypto'
import type { Identity } from '../format/account/did-document.ts'
import type { IdentityResolver } from '../identity/resolver.ts'
import { originOf, Session } from '../identity/session.ts'
import type { Version } from '../snapshot/body.ts'
import type { Store } from '../snapshot/store.ts'
import type { SharedState } from '../state/local.ts'
import { inactiveError, type RepoStatus, type Xrpc } from '../upstream/xrpc.ts'
import { REVOKED } from './freshness.ts'

const INACTIVE_TTL = 30 * 86_400_000

/** What the gateway has learnt of accounts, by whichever route, and what that means for their files. */
export class Accounts {
  readonly #state: SharedState
  readonly #store: Store
  readonly #identities: IdentityResolver
  readonly #sync: Xrpc

  constructor(state: SharedState, store: Store, identities: IdentityResolver, sync: Xrpc) {
    this.#state = state
    this.#store = store
    this.#identities = identities
    this.#sync = sync
    identities.onResolved = (identity) => this.#revokeUnlessUnder(identity).catch(() => undefined)
  }

  /** All that is known without a call. */
  async known(did: string): Promise<{ identity: Identity | undefined; inactive: boolean }> {
    const [identity, mark] = await Promise.all([this.#identities.peek(did), this.#state.get('inactive', did)])
    return { identity, inactive: mark !== undefined }
  }

  /** Whether nothing has been learnt against the version. If something has, its files stop being served. */
  async allow({ did, signingKey }: Version): Promise<boolean> {
    const { identity, inactive } = await this.known(did)
    const retired = identity !== undefined && identity.signingKey !== signingKey
    if (inactive) await this.#store.purge(did)
    else if (retired) await this.#revokeUnlessUnder(identity)
    return !inactive && !retired
  }

  /** Deletes the files of an account that is missing or inactive. */
  async drop(did: string, inactive: boolean): Promise<void> {
    if (inactive) await this.#state.set('inactive', did, randomUUID(), INACTIVE_TTL)
    await this.#store.purge(did)
  }

  forget(did: string): Promise<void> {
    return this.#identities.forget(did)
  }

  resolve(did: string): Promise<Session> {
    return Session.open(this.#identities, did)
  }

  /** Asks the PDS. If it says that the account is active, it may be served again. */
  status({ identity }: Session): Promise<RepoStatus> {
    const call = async (): Promise<RepoStatus> => this.#sync.getRepoStatus(originOf(identity))
    return this.reinstating(identity.did, call, ({ active }) => active)
  }

  async requireActive(session: Session): Promise<void> {
    const status = await this.status(session)
    if (!status.active) throw inactiveError(status)
  }

  /** Makes a call whose answer may show that the account is active. Word against it that comes meanwhile stands. */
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

  /** This is written to the file, so it outlasts the cached DID and a restart. */
  async #revokeUnlessUnder({ did, signingKey }: Identity): Promise<void> {
    const held = await this.#store.peek(did)
    if (held && held.trailer.signingKey !== signingKey) this.#store.confirm(held, REVOKED)
  }
}
