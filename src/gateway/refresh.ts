import type { Work } from '../concurrency/jobs.ts'
import { GatewayError, isAccountError, isInactive } from '../errors.ts'
import type { Identity } from '../format/account/did-document.ts'
import { compareRevs } from '../format/repo/rev.ts'
import { originOf, Session } from '../identity/session.ts'
import type { Body, Version } from '../snapshot/body.ts'
import { SNAPSHOT } from '../snapshot/names.ts'
import type { Store } from '../snapshot/store.ts'
import type { StoredFile } from '../snapshot/stored-file.ts'
import { pauseBeforeRetry } from '../upstream/retry.ts'
import type { SyncApi } from '../upstream/sync.ts'
import type { Accounts } from './accounts.ts'
import type { Download } from './converter.ts'
import type { Downloads } from './downloads.ts'
import { type Answers, type Held, nextStep, type Offer, type Policy, REVOKED } from './freshness.ts'

/** How the snapshot was found: as held, as held after asking its PDS, by a download, by a diff, or as held in an outage. */
export type CacheResult = 'hit' | 'revalidated' | 'miss' | 'patched' | 'stale'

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

/** A failure of the upstream is a fact to decide on. Any other is not. */
function asAnswer(error: unknown): GatewayError {
  if (error instanceof GatewayError) return error
  throw error
}

/** The held snapshot, unless the PDS has named a commit that no diff from it could lead to. */
function baseFor(held: StoredFile | undefined, { getLatestCommit: latest }: Answers): StoredFile | undefined {
  return !latest || latest instanceof GatewayError || compareRevs(latest.rev, held?.trailer.rev) > 0
    ? held
    : undefined
}

/** Brings snapshots up to date, by finding out whatever the freshness rule asks for next. */
export class Refresher {
  readonly #policy: Policy
  readonly #accounts: Accounts
  readonly #sync: SyncApi
  readonly #downloads: Downloads
  readonly #store: Store

  constructor(policy: Policy, accounts: Accounts, sync: SyncApi, downloads: Downloads, store: Store) {
    this.#policy = policy
    this.#accounts = accounts
    this.#sync = sync
    this.#downloads = downloads
    this.#store = store
  }

  /** Resolve, decide, download, verify, store. A snapshot that streams is yielded while it grows. */
  async *refresh(did: string): Work<Snapshot> {
    const startedAt = Date.now()
    const held = await this.#store.snapshot(did)
    let directory: Session | GatewayError | undefined
    let asked: Identity | undefined
    let answers: Answers = {}
    let download: Download | undefined
    let retries = 1
    let base = held
    /** A passing fault is tried once more, unless a client has begun to read. Then it is left to that client. */
    const downloadFailed = async (error: unknown): Promise<GatewayError | undefined> => {
      const answer = asAnswer(error)
      if (download?.conversion.draft?.followed)
        throw answer.passing ? new GatewayError(answer.code, answer.message, { retryAt: Date.now() }) : answer
      return answer.passing && retries-- > 0 ? pauseBeforeRetry() : answer
    }
    try {
      for (;;) {
        const session = directory as Session
        const known = await this.#accounts.known(did)
        const identity = session?.identity ?? known.identity
        // What another PDS has said, or what failed under another key, no longer counts.
        const rekeyed =
          identity?.signingKey !== asked?.signingKey && identity?.signingKey !== download?.version?.signingKey
        if (rekeyed || identity?.pds !== asked?.pds) answers = {}
        asked = identity
        const recency = directory instanceof Session ? directory.recency : directory
        const step = nextStep(
          { ...known, ...answers, now: Date.now(), held: heldOf(held), identity, directory: recency },
          this.#policy,
        )

        if (step instanceof GatewayError) {
          if (isAccountError(step))
            await this.#accounts.drop(did, isInactive(step) || step === answers.getRepoStatus)
          throw step
        }
        switch (step) {
          case 'resolve':
            directory = await this.#accounts.resolve(did).catch(asAnswer)
            break
          case 'resolve afresh':
            await session.refresh().catch((error: unknown) => (directory = asAnswer(error)))
            break
          case 'getRepoStatus':
            answers.getRepoStatus = await this.#accounts
              .requireActive(session)
              .then(() => 'active' as const, asAnswer)
            break
          case 'getLatestCommit':
            answers.getLatestCommit = await this.#latest(session).catch(asAnswer)
            break
          case 'getRepo':
            await download?.conversion.close()
            download = undefined
            answers.getRepo = await this.#download(session, baseFor(base, answers)).then(
              (begun) => (download = begun).version,
              downloadFailed,
            )
            base = undefined
            break
          case 'store':
          case 'store as stale':
            try {
              return yield* this.#keep(download as Download, startedAt, step !== 'store')
            } catch (error) {
              yield undefined
              answers.getRepo = await downloadFailed(error)
              break
            }
          default:
            if (step === 'revalidated') this.#store.confirm(held as StoredFile, startedAt)
            return snapshotOf(held as StoredFile, step)
        }
      }
    } finally {
      await download?.conversion.close()
    }
  }

  async #latest({ identity }: Session): Promise<Offer> {
    const { cid, rev } = await this.#sync.getLatestCommit(originOf(identity))
    return { commit: cid, rev }
  }

  #download(session: Session, base: StoredFile | undefined): Promise<Download> {
    return this.#accounts.reinstating(session.identity.did, () => this.#downloads.begin(session, base))
  }

  async *#keep(
    { conversion, version: found, patched }: Download,
    startedAt: number,
    stale: boolean,
  ): Work<Snapshot> {
    const version = found as Version
    const result = stale ? 'stale' : patched ? 'patched' : 'miss'
    // A stale download starts its grace at once.
    const checkedAt = stale ? Math.max(startedAt - this.#policy.maxStaleness, REVOKED) : startedAt
    const draft = await conversion.streaming()
    if (draft) yield { version, body: draft, result, checkedAt }
    return snapshotOf(
      await conversion.finish((output) => this.#store.put(version, SNAPSHOT, output, checkedAt)),
      result,
    )
  }
}
