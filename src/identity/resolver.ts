import { DidPlcResolver, DidWebResolver } from '@atproto/identity'
import { GatewayError } from '../errors.ts'
import { isDid, parseDid } from '../format/account.ts'
import { messageOf } from '../format/errors.ts'
import { Coalescer } from '../state/coalescer.ts'
import type { SharedState } from '../state/local.ts'
import type { HttpClient } from '../upstream/client.ts'
import { upstreamFailure } from '../upstream/response.ts'
import { retryOnce } from '../upstream/retry.ts'
import { type Identity, readDocument } from './document.ts'
import { handleResolver, type ResolveHandle } from './handles.ts'
import { Directory, type Fetch, lookupFetch } from './lookup-fetch.ts'

const TTL = 5 * 60_000
/** So that requests for a DID or a handle that does not exist do not each cost a look-up. */
const NOT_FOUND_TTL = 2000
const NOT_FOUND = '-'
/** The library's own time-out applies only to an injected `fetch`: ours has the client's. */
const TIMEOUT = 10_000

export interface IdentityOverrides {
  /** Fetches DID documents in place of the guarded client. */
  fetch?: Fetch
  /** Looks up handles in place of DNS and `/.well-known/atproto-did`. */
  resolveHandle?: ResolveHandle
}

export interface Resolved {
  identity: Identity
  cached: boolean
}

/** Resolves DIDs and handles through a bounded cache, with one look-up at a time for each. */
export class IdentityResolver {
  readonly #state: SharedState
  readonly #plc: DidPlcResolver
  readonly #web: DidWebResolver
  readonly #resolveHandle: ResolveHandle
  readonly #documents = new Coalescer<string>()
  readonly #handles = new Coalescer<string>()

  constructor(plcUrl: string, client: HttpClient, state: SharedState, overrides: IdentityOverrides = {}) {
    const guarded = lookupFetch(client)
    this.#state = state
    this.#plc = overrides.fetch
      ? new DidPlcResolver(plcUrl, TIMEOUT, undefined, overrides.fetch as typeof fetch)
      : new Directory(plcUrl, client)
    this.#web = new DidWebResolver(TIMEOUT, undefined, (overrides.fetch ?? guarded) as typeof fetch)
    this.#resolveHandle = overrides.resolveHandle ?? handleResolver(guarded)
  }

  /** Where a DID's document comes from. */
  sourceOf(did: string): string {
    return did.startsWith('did:web:') ? decodeURIComponent(did.slice(8)) : new URL(this.#plc.plcUrl).host
  }

  async resolve(did: string, afresh = false): Promise<Resolved> {
    const cached = afresh ? undefined : await this.#state.get('identity', did)
    const entry = cached ?? (await this.#documents.run(did, () => this.#fetchDocument(did)))
    if (entry === NOT_FOUND)
      throw new GatewayError('RepoNotFound', `${this.sourceOf(did)} does not know ${did}`)
    return { identity: JSON.parse(entry) as Identity, cached: cached !== undefined }
  }

  /** The DID of an account. A handle counts only if the DID's document claims it in return. */
  async didOf(account: string): Promise<string> {
    if (isDid(account)) return account
    const did =
      (await this.#state.get('handle', account)) ??
      (await this.#handles.run(account, () => this.#lookUp(account)))
    if (did === NOT_FOUND) {
      throw new GatewayError(
        'RepoNotFound',
        `the handle ${account} does not point to an account that claims it`,
      )
    }
    return did
  }

  async #lookUp(handle: string): Promise<string> {
    const answer = await this.#resolveHandle(handle)
    let did = NOT_FOUND
    if (answer !== undefined) {
      let pointed: string
      try {
        pointed = parseDid(answer)
      } catch (error) {
        throw upstreamFailure(`the handle ${handle} points nowhere: ${messageOf(error)}`)
      }
      let resolved = await this.resolve(pointed)
      if (resolved.identity.handle !== handle && resolved.cached) resolved = await this.resolve(pointed, true)
      if (resolved.identity.handle === handle) did = pointed
    }
    await this.#state.set('handle', handle, did, did === NOT_FOUND ? NOT_FOUND_TTL : TTL)
    return did
  }

  async #fetchDocument(did: string): Promise<string> {
    const resolver = did.startsWith('did:web:') ? this.#web : this.#plc
    const document = await retryOnce(() => resolver.resolveNoCache(did)).catch((cause: unknown) => {
      if (cause instanceof GatewayError) throw cause
      throw new GatewayError(
        'UpstreamFailure',
        `${this.sourceOf(did)} gave no valid DID document for ${did}`,
        { cause },
      )
    })
    const entry = document ? JSON.stringify(readDocument(document)) : NOT_FOUND
    await this.#state.set('identity', did, entry, document ? TTL : NOT_FOUND_TTL)
    return entry
  }
}
