import type { Ticket } from '../runtime/concurrency/queue.ts'
import { systemClock } from '../runtime/clock.ts'
import type { Publish } from '../runtime/concurrency/jobs.ts'
import { endOfTurn } from '../runtime/concurrency/turn.ts'
import { GatewayError, hasCode } from '../runtime/errors.ts'
import type { Identity } from '../format/account/did-document.ts'
import { hasMoved, Session } from '../net/identity/session.ts'
import { Vanished } from '../store/cache/body.ts'
import type { Store } from '../store/cache/store.ts'
import type { StoredFile } from '../store/cache/stored-file.ts'
import type { Patience } from '../net/upstream/patience.ts'
import type { Xrpc } from '../net/upstream/xrpc.ts'
import { type Accounts, REVOKED } from './accounts.ts'
import type { Download } from './converter.ts'
import type { Downloader, Export } from './downloader.ts'
import {
  type Answers,
  type Facts,
  nextStep,
  type Offer,
  type Policy,
  type Serve,
  type Step,
  weighDownload,
} from './freshness.ts'
import type { EndVisit, FollowedCache } from './following/followed-cache.ts'
import { isEmpty, type Provenance, type Snapshot, snapshotOf, storeSnapshot } from './snapshot.ts'

export interface RefreshParts {
  policy: Policy
  accounts: Accounts
  xrpc: Xrpc
  patience: Patience
  downloader: Downloader
  store: Store
  /** There if the firehose is followed. */
  followed: FollowedCache | undefined
}

const CALLS: Step['do'][] = ['getRepoStatus', 'getLatestCommit', 'getRepo', 'mirror']

/** An upstream failure becomes an input of the freshness rule. Any other error is rethrown. */
function asAnswer(error: unknown): GatewayError {
  if (error instanceof GatewayError) return error
  throw error
}

/**
 * Brings a repo's snapshot up to date, by doing whatever the freshness rule says next. It holds the repo's lock in the
 * agenda, so no file is dropped meanwhile. From its first call to the PDS on, it is a visit to the engine, and commits wait.
 */
export class Refresh {
  readonly #parts: RefreshParts
  readonly #did: string
  readonly #publish: Publish<Snapshot>
  readonly #ticket: Ticket
  readonly #startedAt = systemClock.wall()
  #stored: { file: StoredFile; source: Provenance } | undefined
  #mirror: Facts['mirror']
  #directory: Facts['directory']
  /** The PDS's answers so far, and the identity under which it was asked. */
  #asked: { from?: Identity; answers: Answers } = { answers: {} }
  #diffTried = false
  #fold: 'done' | 'failed' | undefined
  #endVisit: EndVisit | undefined

  /** A snapshot that streams is published while it grows. */
  constructor(parts: RefreshParts, did: string, publish: Publish<Snapshot>, ticket: Ticket) {
    this.#parts = parts
    this.#did = did
    this.#publish = publish
    this.#ticket = ticket
    if (parts.downloader.hasMirror) this.#mirror = 'unasked'
  }

  async run(): Promise<Snapshot> {
    let snapshot: Snapshot | undefined
    try {
      snapshot = await this.#decide()
    } finally {
      await this.#endVisit?.(this.#asked.from, snapshot?.result === 'stale' ? undefined : snapshot?.version)
    }
    const isBehind = this.#endVisit && this.#parts.followed?.isKnownBehind(snapshot.version)
    return isBehind ? { ...snapshot, result: 'stale' } : snapshot
  }

  /** Each step settles one fact that no later step unsettles, and the DID is resolved afresh only once. So this ends. */
  async #decide(): Promise<Snapshot> {
    const { store } = this.#parts
    await endOfTurn()
    const file = await store.snapshot(this.#did)
    // Whatever was derived from an empty snapshot is as bad.
    if (file && isEmpty(file.length)) await store.purge(this.#did)
    else this.#stored = file && { file, source: 'cache' }
    for (;;) {
      this.#forgetIfMoved()
      const snapshot = await this.#take(nextStep(await this.#facts(), this.#parts.policy))
      if (snapshot) return snapshot
    }
  }

  async #facts(): Promise<Facts> {
    const known = await this.#parts.accounts.known(this.#did)
    const stored = this.#stored?.file
    return {
      ...known,
      ...this.#asked.answers,
      identity: this.#directory instanceof Session ? this.#directory.identity : known.identity,
      now: systemClock.wall(),
      stored,
      followed: stored && this.#factsOfStream(stored),
      mirror: this.#mirror,
      directory: this.#directory,
    }
  }

  /** The journal is applied once. Commits that keep coming are left to the next request, or this one might never end. */
  #factsOfStream(stored: StoredFile): Facts['followed'] {
    const facts = this.#parts.followed?.factsOf(stored)
    return facts && this.#fold
      ? { ...facts, unfolded: false, doubted: facts.doubted || this.#fold === 'failed' }
      : facts
  }

  /** What another PDS has said, or what failed under another key, no longer counts. */
  #forgetIfMoved(): void {
    if (!(this.#directory instanceof Session)) return
    const { identity } = this.#directory
    if (hasMoved(this.#asked.from, identity)) this.#asked = { from: identity, answers: {} }
  }

  /** Resolves to the refresh's result, or to undefined if the step has only added to the facts. */
  async #take(step: Step): Promise<Snapshot | undefined> {
    const { accounts, followed } = this.#parts
    const { answers } = this.#asked
    if (CALLS.includes(step.do)) this.#endVisit ??= followed?.attend(this.#did)
    switch (step.do) {
      case 'serve':
        return this.#serve(step)
      case 'fail':
        if (step.drop) await accounts.dropNow(this.#did)
        throw step.error
      case 'withhold':
        await accounts.withhold(this.#did)
        throw step.error
      case 'fold': {
        const file = await followed?.fold(step.held)
        this.#fold = file ? 'done' : 'failed'
        if (file) this.#stored = { file, source: 'journal' }
        return undefined
      }
      case 'resolve':
        this.#directory = await accounts.resolve(this.#did, this.#ticket).catch(asAnswer)
        return undefined
      case 'resolve afresh':
        await accounts.resolveAfresh(step.session).catch((error) => (this.#directory = asAnswer(error)))
        return undefined
      case 'getRepoStatus':
        answers.getRepoStatus = await accounts.askIfActive(step.session)
        return undefined
      case 'ask the source':
        answers.source = await accounts.askSource(this.#did, step.source)
        return undefined
      case 'getLatestCommit':
        answers.getLatestCommit = await this.#latest(step.session).catch(asAnswer)
        return undefined
      case 'mirror':
        await this.#fetchFromMirror(step.session)
        return undefined
      case 'getRepo':
        return this.#getRepo(step.session, step.base)
    }
  }

  async #serve({ held, as }: Serve): Promise<Snapshot> {
    const source = this.#stored?.source
    if (as === 'revalidated') {
      this.#parts.store.confirm(held, this.#startedAt)
      held = await this.#noteSource(held)
    }
    return snapshotOf(held, source === 'mirror' && as !== 'stale' ? 'miss' : as, source)
  }

  /**
   * A new PDS that has confirmed the snapshot is its source from now on, if it calls the account active: one that the
   * account has left may have the same commit. If the disk fails, the next round tries again.
   */
  async #noteSource(held: StoredFile): Promise<StoredFile> {
    const pds = this.#asked.from?.pds
    if (pds === undefined || pds === held.trailer.pds) return held
    const status = this.#asked.answers.getRepoStatus
    if (status !== 'active' && !hasCode(status, 'MethodNotImplemented')) return held
    return this.#parts.store.replaceSource(held, pds).catch(() => held)
  }

  async #latest(session: Session): Promise<Offer> {
    const { cid, rev } = await this.#parts.xrpc.getLatestCommit(session.origin)
    return { commit: cid, rev }
  }

  /** Stores the mirror's copy, for the PDS to judge. If the mirror fails in any way, there is none. */
  async #fetchFromMirror(session: Session): Promise<void> {
    const { downloader, store } = this.#parts
    const save = (copy: Download): Promise<StoredFile> => {
      // A mirror's copy says nothing of which PDS is the account's.
      const version = { ...copy.version, pds: this.#stored?.file.trailer.pds ?? copy.version.pds }
      return storeSnapshot(store, { ...copy, version }, this.#unconfirmedTime())
    }
    const file = await downloader.fromMirror(session, save).catch((error) => void asAnswer(error))
    this.#mirror = file && 'stored'
    if (!file) return
    this.#stored = { file, source: 'mirror' }
  }

  /** A failure goes to the rule, unless a client has begun to read the body. That client's response then has to fail. */
  async #getRepo(session: Session, base: StoredFile | undefined): Promise<Snapshot | undefined> {
    const call = { host: session.identity.pds ?? this.#did, subject: this.#did, kind: 'download' } as const
    try {
      return await this.#parts.patience.persist(call, () => this.#download(session, base))
    } catch (error) {
      if (error instanceof BrokenStream) throw error.cause
      this.#asked.answers.getRepo = asAnswer(error)
      return undefined
    }
  }

  /** No download outlives this method, and no other step is taken inside it. */
  async #download(session: Session, base: StoredFile | undefined): Promise<Snapshot | undefined> {
    const { accounts, downloader, policy } = this.#parts
    const diffBase = this.#diffTried ? undefined : base
    this.#diffTried = true
    const download = await accounts.reinstating(this.#did, () => downloader.begin(session, diffBase))
    try {
      const isUnderKey = await accounts.isUnderCurrentKey(download.version)
      for (;;) {
        const facts = await this.#facts()
        if (!isUnderKey || facts.inactive) throw new Vanished(`${this.#did} changed while it was fetched`)
        const step = weighDownload(download, session, facts, policy)
        if (step.do === 'serve') return await this.#serve(step)
        if (step.do === 'store') return await this.#store(step.download, step.stale)
        if (step.do === 'discard') return undefined
        await accounts.resolveAfresh(step.session)
      }
    } finally {
      if ('conversion' in download) await download.conversion.close()
    }
  }

  async #store(download: Export, stale: boolean): Promise<Snapshot> {
    const { store } = this.#parts
    const { conversion, version, patched } = download
    const result = stale ? 'stale' : patched ? 'patched' : 'miss'
    const source = patched ? 'diff' : 'pds'
    const checkedAt = stale ? this.#unconfirmedTime() : this.#startedAt
    try {
      const draft = await conversion.streaming()
      if (draft) this.#publish({ version, body: draft, result, source, checkedAt })
      const file = await storeSnapshot(store, download, checkedAt)
      return snapshotOf(file, result, source)
    } catch (error) {
      this.#publish(undefined)
      throw conversion.draft?.followed ? new BrokenStream(asAnswer(error)) : error
    }
  }

  /** The `checkedAt` of a copy that the PDS has not confirmed: it is stale at once. */
  #unconfirmedTime(): number {
    return Math.max(this.#startedAt - Math.max(this.#parts.policy.maxStaleness, 1), REVOKED)
  }
}

/** Wraps a failure so that it is neither retried nor given to the rule. If it is transient, clients may retry at once. */
class BrokenStream extends Error {
  constructor(failure: GatewayError) {
    const { code, message, passing } = failure
    super(message, {
      cause: passing ? new GatewayError(code, message, { retryAt: systemClock.wall() }) : failure,
    })
  }
}
