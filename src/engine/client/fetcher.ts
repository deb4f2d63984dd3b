import { tmpdir } from 'node:os'
import type { Config } from '../../runtime/config/settings.ts'
import type { Identity } from '../../format/account/did-document.ts'
import { parseAccount } from '../../format/account/parse.ts'
import { unlessAborted } from '../../format/bytes/input.ts'
import { DEFAULT_MEMORY_BUDGET } from '../../format/spill/scratch.ts'
import { handlesThrough } from '../../net/identity/handles.ts'
import { Logs } from '../../net/identity/logs.ts'
import { type IdentityOverrides, IdentityResolver } from '../../net/identity/resolver.ts'
import { originOf, Session, signingKeyOf } from '../../net/identity/session.ts'
import { Sources } from '../../net/identity/sources.ts'
import { LocalState, type SharedState } from '../../net/state/local.ts'
import { HttpClient } from '../../net/upstream/client.ts'
import { DiffSupport } from '../../net/upstream/diffs.ts'
import { Patience, SINGLE, type Temper } from '../../net/upstream/patience.ts'
import { type Origin, Xrpc } from '../../net/upstream/xrpc.ts'
import { Pool } from '../../runtime/workers/pool.ts'
import type { FileResults, FileWork } from '../../runtime/workers/task.ts'

export interface FetcherOptions extends IdentityOverrides {
  gateway?: string
  temper?: Temper
  /** For the pool. With none, the work is done on the calling thread. */
  threads?: number
  state?: SharedState
  /** How many look-ups one directory gets at a time, if not the usual number. */
  lookUpWidth?: number
  /** A server's own, so that its limits for each host and its memory budget hold for this too. It closes them. */
  shared?: { client: HttpClient; pool: Workers }
}

export type Workers = Pick<Pool, 'start' | 'read'>

/** What fetching needs where no client is waiting. It trusts neither a gateway nor a PDS, and resolves each key for itself. */
export class Fetcher {
  readonly config: Config
  readonly gateway: string | undefined
  readonly client: HttpClient
  readonly identities: IdentityResolver
  readonly xrpc: Xrpc
  readonly sources: Sources
  readonly patience: Patience
  readonly diffs = new DiffSupport()
  readonly #options: FetcherOptions
  readonly #closing = new AbortController()
  #pool: Pool | undefined

  constructor(config: Config, options: FetcherOptions = {}) {
    const { gateway, temper = SINGLE, state = new LocalState(2000), fetch } = options
    this.config = config
    this.gateway = gateway
    this.#options = { ...options, state }
    this.patience = new Patience(temper, this.#closing.signal)
    this.client =
      options.shared?.client ??
      new HttpClient({ ...config, maxQueue: Infinity, lookUpWidth: options.lookUpWidth }, state)
    this.xrpc = new Xrpc(this.client)
    this.sources = new Sources(this.xrpc, new Logs(config.plcUrl, this.client, this.patience, fetch))
    const resolveHandle =
      options.resolveHandle ??
      (gateway === undefined ? undefined : handlesThrough(gateway, this.client, this.patience))
    const overrides = { fetch, resolveHandle }
    this.identities = new IdentityResolver(config.plcUrl, this.client, state, overrides, this.patience)
  }

  get pool(): Workers {
    const pool = this.#options.shared?.pool ?? this.#pool
    if (pool) return pool
    const settings = { spillDirectory: tmpdir(), pages: DEFAULT_MEMORY_BUDGET, forCommand: true }
    return (this.#pool = new Pool(this.#options.threads ?? 0, settings))
  }

  /** Whether the caller looks up handles in a way of its own. */
  get hasOwnHandles(): boolean {
    return this.#options.resolveHandle !== undefined
  }

  /** Aborts when this is closed. */
  get closing(): AbortSignal {
    return this.#closing.signal
  }

  /** Another, which knows what this one does of DIDs and of hosts' pauses. It has to be closed too. */
  fork(
    changes: Partial<Config>,
    options: Pick<FetcherOptions, 'temper' | 'threads' | 'lookUpWidth'>,
  ): Fetcher {
    return new Fetcher({ ...this.config, ...changes }, { ...this.#options, ...options })
  }

  /** Where the account's repo is asked for first: the gateway, or its PDS if there is none or the call is `direct`. */
  originOf(identity: Identity, signal?: AbortSignal, direct = false): Origin {
    const { did, pds } = identity
    if (this.gateway === undefined || direct)
      return { ...originOf(identity), patience: this.patience, signal }
    return { did, url: this.gateway, trusted: true, behind: pds, signal }
  }

  /** The DID of an account as a user has typed it. */
  didOf(account: string, signal?: AbortSignal): Promise<string> {
    signal?.throwIfAborted()
    return unlessAborted(this.identities.didOf(parseAccount(account)), signal)
  }

  resolve(did: string, signal?: AbortSignal, afresh = false): Promise<Session> {
    return unlessAborted(Session.open(this.identities, did, afresh), signal)
  }

  /** The account's signing key, and the host that said so. */
  async currentKey(did: string): Promise<{ key: string; source: string }> {
    const { identity } = await this.identities.resolve(did, true)
    return { key: signingKeyOf(identity), source: this.identities.sourceOf(did) }
  }

  /** Has the pool do work that has no input stream, such as reading saved files. */
  read<Work extends FileWork>(
    work: Work,
    signal?: AbortSignal,
    onLines?: (lines: Uint8Array) => void,
  ): Promise<FileResults[Work['kind']]> {
    const { maxRepoSize, maxRecordSize } = this.config
    return this.pool.read({ work, limits: { maxRepoSize, maxRecordSize } }, signal, onLines)
  }

  async close(): Promise<void> {
    this.#closing.abort(new Error('the client has been closed'))
    if (!this.#options.shared) await Promise.all([this.client.close(), this.#pool?.close()])
  }
}
