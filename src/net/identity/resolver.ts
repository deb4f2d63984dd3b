import { isValidTld } from '@atproto/syntax'
import { systemClock } from '../../runtime/clock.ts'
import { Coalescer } from '../../runtime/concurrency/coalescer.ts'
import { GatewayError, isOutage } from '../../runtime/errors.ts'
import {
  type DidDocument,
  type Identity,
  KEY_LIFETIME,
  readDocument,
} from '../../format/account/did-document.ts'
import { isDid, parseDid } from '../../format/account/parse.ts'
import { messageOf } from '../../format/errors.ts'
import { boundedCache, type SharedState } from '../state/local.ts'
import type { HttpClient } from '../upstream/client.ts'
import { upstreamFailure } from '../upstream/response.ts'
import { Patience, SERVING } from '../upstream/patience.ts'
import type { DirectoryStream } from './directory-stream.ts'
import { Documents, type Fetch } from './documents.ts'
import { type ResolveHandle, resolveHandle } from './handles.ts'

/** So that requests for a DID or a handle that does not exist do not each cost a look-up. */
const NOT_FOUND_TTL = 2000
const NOT_FOUND = '-'
/** In the table of identities, as against a DID that the directory merely does not know. */
const TOMBSTONE = '-tombstone'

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
  /** Told what each look-up has found, before whoever asked for it. A DID with a tombstone has nothing but its `did`. */
  onResolved?: (identity: Identity) => Promise<void>
  /** Gives the error to throw when a handle's DID cannot be resolved, as only the resolver knows which DID that is. */
  onUnresolved?: (did: string, error: unknown) => Promise<unknown>
  readonly #state: SharedState
  readonly #source: Documents
  /** The DID that a handle points to now, with no cache and little patience. Nothing has checked that the DID claims it. */
  readonly pointerOf: ResolveHandle
  readonly #resolveHandle: ResolveHandle
  readonly #documents = new Coalescer<string>()
  readonly #handles = new Coalescer<string>()
  /** False if documents come through a `fetch` of the caller's, which may not be the directory's at all. */
  readonly usesDirectory: boolean
  #stream: DirectoryStream | undefined
  /** This process's own look-ups of did:plc. They outlast the cache for as long as the stream vouches for them. */
  #followed: ReturnType<typeof boundedCache<{ entry: string; askedAt: number }>> | undefined

  constructor(
    plcUrl: string,
    client: HttpClient,
    state: SharedState,
    overrides: IdentityOverrides = {},
    patience = new Patience(SERVING),
  ) {
    this.#state = state
    this.usesDirectory = overrides.fetch === undefined
    this.#source = new Documents(plcUrl, client, patience, overrides.fetch)
    this.#resolveHandle = overrides.resolveHandle ?? ((handle) => resolveHandle(handle, client, patience))
    const impatience = new Patience(SERVING)
    this.pointerOf = overrides.resolveHandle ?? ((handle) => resolveHandle(handle, client, impatience))
  }

  /** The caller has to `forget` each DID that the stream announces. `entries` is how many are kept past their lifetime. */
  follow(stream: DirectoryStream, entries = 0): void {
    this.#stream = stream
    if (entries > 0) this.#followed = boundedCache(entries)
  }

  /** Where a DID's document comes from. */
  sourceOf(did: string): string {
    return this.#source.sourceOf(did)
  }

  /** What is known of the DID without a look-up. A 404 that is no tombstone says nothing of it. */
  async peek(did: string): Promise<Identity | undefined> {
    const entry = await this.#cached(did)
    if (entry === undefined || entry === NOT_FOUND) return undefined
    return entry === TOMBSTONE ? { did } : (JSON.parse(entry) as Identity)
  }

  /** A look-up that is under way may bring what was true before, so it is forgotten too. */
  async forget(did: string): Promise<void> {
    const running = this.#documents.get(did)
    const drop = (): Promise<void> => {
      this.#followed?.delete(did)
      return this.#state.delete('identity', did)
    }
    await drop()
    await running?.then(drop, () => undefined)
  }

  /** The DID's whole document as it is now, or null if there is none. What it says is cached. */
  async document(did: string): Promise<DidDocument | null> {
    return (await this.#learn(did)).document
  }

  async resolve(did: string, afresh = false): Promise<Resolved> {
    const cached = afresh ? undefined : await this.#cached(did)
    const entry = cached ?? (await this.#documents.run(did, async () => (await this.#learn(did)).entry))
    if (entry === NOT_FOUND) {
      const message = `${this.sourceOf(did)} does not know ${did}`
      throw new GatewayError('RepoNotFound', message, { witness: 'directory' })
    }
    if (entry === TOMBSTONE) {
      const message = `${this.sourceOf(did)} says that ${did} has been deleted`
      throw new GatewayError('RepoNotFound', message, { witness: 'tombstone' })
    }
    return { identity: JSON.parse(entry) as Identity, cached: cached !== undefined }
  }

  /** The DID of an account. A handle counts only if the DID's document claims it in return. */
  async didOf(account: string): Promise<string> {
    if (isDid(account)) return account
    // Documentation and tests use `.example`, with a `resolveHandle` of their own.
    if (!isValidTld(account) && !account.endsWith('.example')) {
      throw new GatewayError(
        'RepoNotFound',
        `${account} cannot be a handle: its top-level domain is reserved`,
      )
    }
    let did = await this.#state.get('handle', account)
    if (did !== undefined && did !== NOT_FOUND && !(await this.#stillClaims(did, account))) did = undefined
    did ??= await this.#handles.run(account, () => this.#lookUp(account))
    if (did === NOT_FOUND) {
      throw new GatewayError(
        'RepoNotFound',
        `the handle ${account} does not point to an account that claims it`,
      )
    }
    return did
  }

  /** While the directory is down, the cached answer is kept. */
  #stillClaims(did: string, handle: string): Promise<boolean> {
    return this.resolve(did).then(
      ({ identity }) => identity.handle === handle,
      (error) => isOutage(error) || (error instanceof GatewayError && error.witness === 'directory'),
    )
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
      let resolved = await this.resolve(pointed).catch(async (error: unknown) => {
        throw (await this.onUnresolved?.(pointed, error)) ?? error
      })
      if (resolved.identity.handle !== handle && resolved.cached) resolved = await this.resolve(pointed, true)
      if (resolved.identity.handle === handle) did = pointed
    }
    await this.#state.set('handle', handle, did, did === NOT_FOUND ? NOT_FOUND_TTL : KEY_LIFETIME)
    return did
  }

  async #cached(did: string): Promise<string | undefined> {
    const entry = await this.#state.get('identity', did)
    const own = entry === undefined ? this.#followed?.get(did) : undefined
    return own && own.askedAt > (this.#stream?.unbrokenSince ?? Infinity) ? own.entry : entry
  }

  /** Fetches the document, and caches the entry that stands for it. */
  async #learn(did: string): Promise<{ entry: string; document: DidDocument | null }> {
    const askedAt = systemClock.now()
    const answer = await this.#source.fetch(did)
    const document = typeof answer === 'string' ? null : answer
    const read = document && readDocument(document)
    const identity = read && (this.#stream?.corrected(read, askedAt) ?? read)
    const entry = identity ? JSON.stringify(identity) : answer === 'unknown' ? NOT_FOUND : TOMBSTONE
    if (identity && !identity.contradictsStream && did.startsWith('did:plc:'))
      this.#followed?.set(did, { entry, askedAt })
    else this.#followed?.delete(did)
    await this.#state.set('identity', did, entry, identity ? KEY_LIFETIME : NOT_FOUND_TTL)
    if (entry !== NOT_FOUND) await this.onResolved?.(identity ?? { did })
    return { entry, document }
  }
}
