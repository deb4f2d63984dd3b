import type { Publish } from '../concurrency/jobs.ts'
import { GatewayError, hasCode } from '../errors.ts'
import type { Identity } from '../format/account/did-document.ts'
import { originOf, Session } from '../identity/session.ts'
import { Vanished } from '../snapshot/body.ts'
import type { Store } from '../snapshot/store.ts'
import type { StoredFile } from '../snapshot/stored-file.ts'
import type { Patience } from '../upstream/patience.ts'
import type { Xrpc } from '../upstream/xrpc.ts'
import { type Accounts, REVOKED } from './accounts.ts'
import type { Download } from './converter.ts'
import type { Downloads, Export } from './downloads.ts'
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
import type { Journals } from './journals.ts'
import { isEmpty, type Provenance, type Snapshot, snapshotOf, storeSnapshot } from './snapshot.ts'

export interface RefreshParts {
  policy: Policy
  accounts: Accounts
  xrpc: Xrpc
  patience: Patience
  downloads: Downloads
  store: Store
  /** Empty unless the firehose is followed. */
  journals: Journals
}

/** A failure of the upstream is a fact to decide on. Any other is not. */
function asAnswer(error: unknown): GatewayError {
  if (error instanceof GatewayError) return error
  throw error
}

/**
 * One round of bringing a repo's snapshot up to date, by doing whatever the freshness rule says next. It runs on the
 * repo's agenda, so no event is applied and no drop is made meanwhile.
 */
export class Refresh {
  readonly #parts: RefreshParts
  readonly #did: string
  readonly #publish: Publish<Snapshot>
  readonly #startedAt = Date.now()
  #stored: { file: StoredFile; source: Provenance } | undefined
  #mirror: Facts['mirror']
  #directory: Facts['directory']
  /** What has been said, and by which PDS under which key. */
  #heard: { from?: Identity; answers: Answers } = { answers: {} }
  #diffTried = false

  /** A snapshot that streams is published while it grows. */
  constructor(parts: RefreshParts, did: string, publish: Publish<Snapshot>) {
    this.#parts = parts
    this.#did = did
    this.#publish = publish
    if (parts.downloads.hasMirror) this.#mirror = 'unasked'
  }

  /** Each step settles one fact that no later step unsettles, and the DID is resolved afresh only once. So this ends. */
  async run(): Promise<Snapshot> {
    const { store } = this.#parts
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
      ...this.#heard.answers,
      identity: this.#directory instanceof Session ? this.#directory.identity : known.identity,
      now: Date.now(),
      stored,
      followed: stored && this.#parts.journals.factsOf(stored),
      mirror: this.#mirror,
      directory: this.#directory,
    }
  }

  /** What another PDS has said, or what failed under another key, no longer counts. */
  #forgetIfMoved(): void {
    if (!(this.#directory instanceof Session)) return
    const { identity } = this.#directory
    const { from } = this.#heard
    if (identity.pds !== from?.pds || identity.signingKey !== from?.signingKey)
      this.#heard = { from: identity, answers: {} }
  }

  /** Resolves to the round's result, or to undefined if the step has only added to the facts. */
  async #take(step: Step): Promise<Snapshot | undefined> {
    const { accounts, journals } = this.#parts
    const { answers } = this.#heard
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
        const file = await journals.fold(step.held, step.journal)
        if (file) this.#stored = { file, source: 'journal' }
        return undefined
      }
      case 'resolve':
        this.#directory = await accounts.resolve(this.#did).catch(asAnswer)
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
        await this.#borrow(step.session)
        return undefined
      case 'getRepo':
        return this.#getRepo(step.session, step.base)
    }
  }

  async #serve({ held, as }: Serve): Promise<Snapshot> {
    const source = this.#stored?.source
    if (as === 'revalidated') {
      this.#parts.store.confirm(held, this.#startedAt)
      this.#parts.journals.confirmedFor(held.trailer)
      held = await this.#noteSource(held)
    }
    return snapshotOf(held, source === 'mirror' && as !== 'stale' ? 'miss' : as, source)
  }

  /**
   * A new PDS that has confirmed the snapshot is its source from now on, if it calls the account active: one that the
   * account has left may have the same commit. If the disk fails, the next round tries again.
   */
  async #noteSource(held: StoredFile): Promise<StoredFile> {
    const pds = this.#heard.from?.pds
    if (pds === undefined || pds === held.trailer.pds) return held
    const status = this.#heard.answers.getRepoStatus
    if (status !== 'active' && !hasCode(status, 'MethodNotImplemented')) return held
    return this.#parts.store.replaceSource(held, pds).catch(() => held)
  }

  async #latest({ identity }: Session): Promise<Offer> {
    const { cid, rev } = await this.#parts.xrpc.getLatestCommit(originOf(identity))
    return { commit: cid, rev }
  }

  /** Stores the mirror's copy, for the PDS to judge. If the mirror fails in any way, there is none. */
  async #borrow(session: Session): Promise<void> {
    const { downloads, store, journals } = this.#parts
    const save = (copy: Download): Promise<StoredFile> => {
      // A mirror's copy says nothing of which PDS is the account's.
      const version = { ...copy.version, pds: this.#stored?.file.trailer.pds ?? copy.version.pds }
      return storeSnapshot(store, { ...copy, version }, this.#unconfirmedTime())
    }
    const file = await downloads.fromMirror(session, save).catch((error) => void asAnswer(error))
    this.#mirror = file && 'stored'
    if (!file) return
    this.#stored = { file, source: 'mirror' }
    journals.doubt(this.#did)
  }

  /** A failure is left to the rule, unless a client has begun to read. Then nothing can hide it, and that client has to try again. */
  async #getRepo(session: Session, base: StoredFile | undefined): Promise<Snapshot | undefined> {
    const call = { host: session.identity.pds ?? this.#did, subject: this.#did, kind: 'download' } as const
    try {
      return await this.#parts.patience.persist(call, () => this.#download(session, base))
    } catch (error) {
      if (error instanceof BrokenStream) throw error.cause
      this.#heard.answers.getRepo = asAnswer(error)
      return undefined
    }
  }

  /** No download outlives this method, and no other step is taken inside it. */
  async #download(session: Session, base: StoredFile | undefined): Promise<Snapshot | undefined> {
    const { accounts, downloads, policy } = this.#parts
    const diffBase = this.#diffTried ? undefined : base
    this.#diffTried = true
    const download = await accounts.reinstating(this.#did, () => downloads.begin(session, diffBase))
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
    const { store, journals } = this.#parts
    const { conversion, version, patched } = download
    const result = stale ? 'stale' : patched ? 'patched' : 'miss'
    const source = patched ? 'diff' : 'pds'
    const checkedAt = stale ? this.#unconfirmedTime() : this.#startedAt
    try {
      const draft = await conversion.streaming()
      if (draft) this.#publish({ version, body: draft, result, source, checkedAt })
      const file = await storeSnapshot(store, download, checkedAt)
      if (stale) journals.doubt(this.#did)
      else journals.confirmedFor(version)
      return snapshotOf(file, result, source)
    } catch (error) {
      this.#publish(undefined)
      throw conversion.draft?.followed ? new BrokenStream(asAnswer(error)) : error
    }
  }

  /** The `checkedAt` of a copy that the PDS has not confirmed: its grace starts at once. */
  #unconfirmedTime(): number {
    return Math.max(this.#startedAt - Math.max(this.#parts.policy.maxStaleness, 1), REVOKED)
  }
}

/** Carries a failure past the retry and the rule. If it is of a passing kind, clients are told to come back at once. */
class BrokenStream extends Error {
  constructor(failure: GatewayError) {
    const { code, message, passing } = failure
    super(message, { cause: passing ? new GatewayError(code, message, { retryAt: Date.now() }) : failure })
  }
}
