import { WHOLE_TIME } from '../compression/packer.ts'
import type { Publish } from '../concurrency/jobs.ts'
import { GatewayError, isAccountError } from '../errors.ts'
import type { Identity } from '../format/account/did-document.ts'
import { originOf, signingKeyOf } from '../identity/document.ts'
import { Session } from '../identity/session.ts'
import type { Body, Version } from '../snapshot/body.ts'
import type { Draft } from '../snapshot/draft.ts'
import { SNAPSHOT } from '../snapshot/names.ts'
import type { StoredFile } from '../snapshot/stored-file.ts'
import { retryOnce } from '../upstream/retry.ts'
import { inactiveError } from '../upstream/sync.ts'
import { type Answers, type Facts, type Held, nextStep, type Offer, REVOKED } from './freshness.ts'
import type { Parts } from './parts.ts'
import { produceFromPds } from './production.ts'

/** How the snapshot was found: as held, as held after asking its PDS, by a download, or as held in an outage. */
export type CacheResult = 'hit' | 'revalidated' | 'miss' | 'stale'

export interface Snapshot {
  version: Version
  body: Body
  result: CacheResult
  /** When its PDS last vouched for it, in epoch milliseconds. */
  checkedAt: number
}

export function snapshotOf(file: StoredFile, result: CacheResult): Snapshot {
  const { did, commit, rev, signingKey, pds } = file.trailer
  return { version: { did, commit, rev, signingKey, pds }, body: file, result, checkedAt: file.checkedAt }
}

export function heldOf(file: StoredFile | undefined): Held | undefined {
  return file && { ...file.trailer, checkedAt: file.checkedAt }
}

/** Ends a download whose commit turns out not to be one to store. */
class Unwanted extends Error {}

/** A failure of the upstream is a fact to decide on. Any other is not. */
function asAnswer(error: unknown): GatewayError {
  if (error instanceof GatewayError) return error
  throw error
}

/** One round of bringing an account's snapshot up to date: it finds out what the freshness rule asks for. */
export class Refresh {
  /** Whether a client has begun to read a download that can therefore not be tried again. */
  get followed(): boolean {
    return this.#draft?.followed ?? false
  }

  readonly #parts: Parts
  readonly #did: string
  readonly #held: StoredFile | undefined
  readonly #publish: Publish<Snapshot>
  readonly #startedAt = Date.now()
  #draft: Draft | undefined
  #session: Session | undefined
  #unresolved: GatewayError | undefined
  #answers: Answers = {}

  constructor(parts: Parts, did: string, held: StoredFile | undefined, publish: Publish<Snapshot>) {
    this.#parts = parts
    this.#did = did
    this.#held = held
    this.#publish = publish
  }

  /** Whether the PDS itself said that the account is not active. */
  get deniedByStatus(): boolean {
    return isAccountError(this.#answers.getRepoStatus)
  }

  async run(): Promise<Snapshot> {
    const { accounts, identities, store, config } = this.#parts
    let asked: Identity | undefined
    for (;;) {
      const known = await accounts.known(this.#did)
      const identity = this.#session?.identity
      // What another PDS said, or what was judged under another key, no longer counts.
      if (identity?.pds !== asked?.pds || identity?.signingKey !== asked?.signingKey) this.#answers = {}
      asked = identity
      const step = nextStep(this.#facts(known), config)
      if (step instanceof GatewayError) throw step
      const session = this.#session as Session
      const held = this.#held as StoredFile
      switch (step) {
        case 'resolve':
          await Session.open(identities, this.#did).then(
            (opened) => (this.#session = opened),
            (error) => (this.#unresolved = asAnswer(error)),
          )
          break
        case 'resolve afresh':
          await session.refresh()
          break
        case 'getRepoStatus':
          this.#answers.getRepoStatus = await this.#status(session).catch(asAnswer)
          break
        case 'getLatestCommit':
          this.#answers.getLatestCommit = await this.#latest(session).catch(asAnswer)
          break
        case 'getRepo':
        case 'store':
        case 'store as stale':
          try {
            return await accounts.reinstating(this.#did, () =>
              retryOnce(
                () => this.#download(session, known.inactive),
                () => !this.followed,
              ),
            )
          } catch (error) {
            if (!(error instanceof Unwanted)) this.#answers.getRepo = asAnswer(error)
          }
          break
        case 'revalidated':
          store.confirm(held, this.#startedAt)
          return snapshotOf(held, step)
        default:
          return snapshotOf(held, step)
      }
    }
  }

  #facts({ identity, inactive }: Pick<Facts, 'identity' | 'inactive'>): Facts {
    return {
      ...this.#answers,
      now: Date.now(),
      held: heldOf(this.#held),
      identity: this.#session?.identity ?? identity,
      inactive,
      directory: this.#unresolved ?? this.#session?.recency,
    }
  }

  async #status({ identity }: Session): Promise<'active' | GatewayError> {
    const status = await this.#parts.accounts.status(originOf(identity))
    return status.active ? 'active' : inactiveError(status)
  }

  async #latest({ identity }: Session): Promise<Offer> {
    const { sync, metrics } = this.#parts
    const { cid, rev } = await sync
      .getLatestCommit(originOf(identity))
      .finally(metrics.upstreamSeconds.startTimer({ call: 'latest' }))
    return { commit: cid, rev }
  }

  #download(session: Session, inactive: boolean): Promise<Snapshot> {
    const { store, sync, config } = this.#parts
    const origin = originOf(session.identity)
    const author = { did: origin.did, signingKey: signingKeyOf(session.identity) }
    let checkedAt = this.#startedAt
    let result: CacheResult = 'miss'
    let version: Version
    return produceFromPds(this.#parts, session, { kind: 'snapshot', author }, () => sync.getRepo(origin), {
      coding: 'zstd',
      holdUntil: Date.now() + WHOLE_TIME,
      onCommit: ({ cid, rev, signingKey }) => {
        version = { did: origin.did, pds: origin.url, commit: cid, rev, signingKey }
        this.#answers.getRepo = version
        const step = nextStep(this.#facts({ inactive }), config)
        if (step !== 'store' && step !== 'store as stale') throw new Unwanted()
        if (step === 'store') return
        result = 'stale'
        checkedAt = Math.max(this.#startedAt - config.maxStaleness, REVOKED)
      },
      onDraft: (draft) => {
        this.#draft = draft ?? this.#draft
        this.#publish(draft && { version, body: draft, result, checkedAt })
      },
      finish: async (content) => snapshotOf(await store.put(version, SNAPSHOT, content, checkedAt), result),
    })
  }
}
