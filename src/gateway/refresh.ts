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
import type { Xrpc } from '../upstream/xrpc.ts'
import type { Accounts } from './accounts.ts'
import type { Download } from './converter.ts'
import type { Downloads } from './downloads.ts'
import type { Follower } from './follower.ts'
import {
  type Answers,
  type Facts,
  type Held,
  nextStep,
  type Offer,
  type Policy,
  REVOKED,
} from './freshness.ts'

/** How the snapshot was found: as held, as held after asking its PDS, by a download, by a diff, or as held in an outage. */
export type CacheResult = 'hit' | 'revalidated' | 'miss' | 'patched' | 'stale'

/** Where the version came from. */
export type Provenance = 'cache' | 'pds' | 'diff' | 'journal' | 'mirror'

export interface Snapshot {
  version: Version
  body: Body
  result: CacheResult
  source: Provenance
  /** When its PDS last vouched for it, in epoch milliseconds. */
  checkedAt: number
}

export function snapshotOf(file: StoredFile, result: CacheResult, source: Provenance = 'cache'): Snapshot {
  const { did, commit, rev, signingKey, pds } = file.trailer
  return {
    version: { did, commit, rev, signingKey, pds },
    body: file,
    result,
    source,
    checkedAt: file.checkedAt,
  }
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
  readonly #sync: Xrpc
  readonly #downloads: Downloads
  readonly #store: Store
  readonly #follower: Follower | undefined
  /** The accounts whose download from the mirror is under way. */
  readonly borrowing = new Set<string>()

  constructor(
    policy: Policy,
    accounts: Accounts,
    sync: Xrpc,
    downloads: Downloads,
    store: Store,
    follower?: Follower,
  ) {
    this.#follower = follower
    this.#policy = policy
    this.#accounts = accounts
    this.#sync = sync
    this.#downloads = downloads
    this.#store = store
  }

  /** Resolve, decide, download, verify, store. A snapshot that streams is yielded while it grows. */
  async *refresh(did: string): Work<Snapshot> {
    const startedAt = Date.now()
    let held = await this.#store.snapshot(did)
    let source: Provenance = 'cache'
    let mirror: Facts['mirror'] = this.#downloads.mirrorUrl === undefined ? undefined : 'unasked'
    let directory: Session | GatewayError | undefined
    let asked: Identity | undefined
    let answers: Answers = {}
    let download: Download | undefined
    let retries = 1
    let diffTried = false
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
          {
            ...known,
            ...answers,
            now: Date.now(),
            held: heldOf(held),
            identity,
            directory: recency,
            mirror,
            followed: this.#follower?.factsOf(held),
          },
          this.#policy,
        )

        if (step instanceof GatewayError) {
          if (isAccountError(step))
            await this.#accounts.drop(did, isInactive(step) || step === answers.getRepoStatus)
          throw step
        }
        switch (step) {
          case 'fold': {
            const folded = await this.#follower?.journals.fold(held as StoredFile)
            if (folded !== held) [held, source] = [folded, 'journal']
            break
          }
          case 'mirror': {
            const copy = await this.#borrow(session, startedAt)
            mirror = copy && 'held'
            if (copy) [held, source] = [copy, 'mirror']
            break
          }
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
            answers.getRepo = await this.#download(
              session,
              diffTried ? undefined : baseFor(held, answers),
            ).then((begun) => (download = begun).version, downloadFailed)
            diffTried = true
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
            return snapshotOf(
              held as StoredFile,
              source === 'mirror' && step !== 'stale' ? 'miss' : step,
              source,
            )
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

  /** Stores the mirror's copy, for the PDS to judge. If the mirror fails in any way, there is none. */
  async #borrow(session: Session, startedAt: number): Promise<StoredFile | undefined> {
    const { did } = session.identity
    this.borrowing.add(did)
    try {
      const { conversion, version } = await this.#downloads.fromMirror(session)
      return await conversion.finish((output) =>
        this.#store.put(version as Version, SNAPSHOT, output, this.#unvouched(did, startedAt)),
      )
    } catch (error) {
      return void asAnswer(error)
    } finally {
      this.borrowing.delete(did)
    }
  }

  /** The `checkedAt` of a copy that the PDS has not vouched for: its grace starts at once. */
  #unvouched(did: string, startedAt: number): number {
    const checkedAt = Math.max(startedAt - Math.max(this.#policy.maxStaleness, 1), REVOKED)
    this.#follower?.journals.doubt(did, checkedAt)
    return checkedAt
  }

  async *#keep(
    { conversion, version: found, patched }: Download,
    startedAt: number,
    stale: boolean,
  ): Work<Snapshot> {
    const version = found as Version
    const result = stale ? 'stale' : patched ? 'patched' : 'miss'
    const source = patched ? 'diff' : 'pds'
    const checkedAt = stale ? this.#unvouched(version.did, startedAt) : startedAt
    this.#follower?.journals.drop(version.did)
    const draft = await conversion.streaming()
    if (draft) yield { version, body: draft, result, source, checkedAt }
    return snapshotOf(
      await conversion.finish((output) => this.#store.put(version, SNAPSHOT, output, checkedAt)),
      result,
      source,
    )
  }
}
