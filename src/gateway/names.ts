// Who an account is, by the directory.
import {
  type DidDocument,
  documentFor,
  type Identity,
  KEY_LIFETIME,
  readDocument,
} from '../format/account/did-document.ts'
import { unlessAborted } from '../format/bytes/input.ts'
import type { IdentityResolver } from '../net/identity/resolver.ts'
import { boundedCache } from '../net/state/local.ts'
import { timeout } from '../runtime/clock.ts'
import type { Accounts } from './accounts.ts'
import type { Names } from './source.ts'

/** A handle is often confirmed by its PDS, and a repo has to be described while that hangs. */
const PATIENCE = 3000
const KEPT_DOCUMENTS = { count: 200, size: 4096 }

export class LiveNames implements Names {
  readonly #identities: IdentityResolver
  readonly #accounts: Accounts
  /** By the identity that each gives, so that a change of key, host or handle is never answered from here. */
  readonly #documents = boundedCache<DidDocument>(KEPT_DOCUMENTS.count)

  constructor(identities: IdentityResolver, accounts: Accounts) {
    this.#identities = identities
    this.#accounts = accounts
  }

  didOf(account: string): Promise<string> {
    return this.#identities.didOf(account)
  }

  identify(did: string): Promise<Identity> {
    return this.#accounts.identify(did)
  }

  sourceOf(did: string): string {
    return this.#identities.sourceOf(did)
  }

  /** While the directory is down, the document has only what is remembered of it. */
  async describe(identity: Identity): ReturnType<Names['describe']> {
    const { did, handle } = identity
    const patience = timeout(PATIENCE)
    const ifPrompt = <T>(work: Promise<T>): Promise<T | undefined> =>
      unlessAborted(work, patience).catch(() => undefined)
    const [document, pointed] = await Promise.all([
      this.#documents.get(nameOf(identity)) ?? ifPrompt(this.#fetchDocument(did)),
      handle === undefined ? undefined : ifPrompt(this.didOf(handle)),
    ])
    return { document: document ?? documentFor(identity), isHandleConfirmed: pointed === did }
  }

  async #fetchDocument(did: string): Promise<DidDocument | null> {
    const document = await this.#identities.document(did)
    if (document && JSON.stringify(document).length <= KEPT_DOCUMENTS.size)
      this.#documents.set(nameOf(readDocument(document)), document, { ttl: KEY_LIFETIME })
    return document
  }
}

function nameOf({ did, handle, pds, signingKey }: Identity): string {
  return [did, handle, pds, signingKey].join(' ')
}
