// The driver: gives each input to `next`, saves the account, and carries out the effects.
import { LRUCache } from 'lru-cache'
import { compareRevs } from '../format/repo/rev.ts'
import type { Identity } from '../format/account/did-document.ts'
import { hasGone } from '../format/account/status.ts'
import type { JobQueue } from '../runtime/concurrency/job-queue.ts'
import { Scheduler, type Slot } from '../runtime/concurrency/scheduler.ts'
import type { Tasks } from '../runtime/concurrency/tasks.ts'
import { LoadedAccounts } from './accounts.ts'
import type { StreamCommit } from './commit.ts'
import { DueAccounts } from './due.ts'
import { failureOf, type AccountKeeper } from './keeper.ts'
import { LookUps } from './look-ups.ts'
import { type Account, ASK, isHeld, type VisitJob, newAccount } from './machine/account.ts'
import { isBehindTip } from './machine/commits.ts'
import type {
  EventOutcome,
  Effect,
  Hint,
  Input,
  VisitPlan,
  VisitResult,
  Report,
  Mention,
} from './machine/messages.ts'
import { next } from './machine/next.ts'
import { laterRev } from './machine/step.ts'
import type { Moderation } from './moderation/moderation.ts'
import type { Network } from './network.ts'
import { Rations } from './rations.ts'
import { type Test, Watchers } from './watchers.ts'

/** No more of a backfill is taken on while so many look-ups wait, or so many visits wait and are being worked off. */
const READ_AHEAD = { lookUps: 16, visits: 1000 }
/** A host with this long a queue counts as working it off for so many milliseconds after each visit that succeeds. */
const LONG_QUEUE = { visits: 100, time: 5000 }
/** Held accounts that are due are taken on until so many look-ups are open. */
const MAX_LOOK_UPS = 1000
/** How many other accounts' revs are remembered: at the network's rate, those of half a minute or more. */
const OVERHEARD_REVS = 10_000
/** Hosts' lists are read on while fewer visits wait for a place. Each list is also paced by its own host's queue. */
const VISITS_AHEAD_OF_HOSTS = 128
/** The scheduler's name for the work that needs no PDS. No host has a space in its name. */
const NO_HOST = 'no host'

export interface EngineOptions {
  keeper: AccountKeeper
  network: Network
  tasks: Tasks
  /** How many visits may work at a time. */
  places: number
  tellsHandles: boolean
  /** There in a run that follows a stream. */
  stream?: { readonly era: number; readonly every: number }
  /** Whether that stream has only hints, so that every change costs a visit. */
  followsHints?: boolean
  /** There in a run that reads the directory's stream. */
  directory?: { readonly unbrokenSince: number }
  /** Says which accounts may not be fetched. */
  moderation?: Pick<Moderation, 'statusOf'>
  /** Whether an account is this run's. */
  owns(did: string): boolean
  report(report: Report): void
  newQueue?(this: void): JobQueue<VisitJob>
  /** Bytes for the commits that wait, if that is to be less than usual. */
  memory?: number
  /** How many idle accounts stay in memory. */
  cacheSize?: number
  /** The counts of an earlier engine, to go on from. */
  outcomes?: Map<EventOutcome, number>
}

export class Engine {
  /** How many of the stream's events have had each outcome. */
  readonly outcomes: Map<EventOutcome, number>
  readonly lookUps: LookUps
  readonly #options: EngineOptions
  readonly #accounts: LoadedAccounts
  readonly #visits: Scheduler<VisitJob>
  readonly #due: DueAccounts
  /** By DID, the visits and the removals that are under way. */
  readonly #visiting = new Map<string, Promise<void>>()
  readonly #erasing = new Map<string, Promise<void>>()
  readonly #verifying = new Set<string>()
  /** By DID and CID, the commits that are being proven as they arrive. */
  readonly #proving = new Map<string, Promise<StreamCommit>>()
  readonly #rations: Rations | undefined
  readonly #watchers = new Watchers()
  /** No list or name brings these back while the run lasts. */
  readonly #removed = new Set<string>()
  /** By DID, the revs that the stream has lately claimed for accounts that were not the run's. */
  #overheard: LRUCache<string, string> | undefined
  /** The last host that has worked off some of a long queue. */
  #workingOff = { host: NO_HOST, until: 0 }

  constructor(options: EngineOptions) {
    const { keeper, network, tasks, places, newQueue, cacheSize = 2000 } = options
    this.#options = options
    this.outcomes = options.outcomes ?? new Map<EventOutcome, number>()
    this.#rations = options.followsHints ? new Rations(tasks.clock) : undefined
    this.#accounts = new LoadedAccounts(keeper, cacheSize, options.memory)
    this.lookUps = new LookUps(network, tasks, (did, result, startedAt) =>
      this.#send(did, { is: 'resolved', result, startedAt }),
    )
    this.#visits = new Scheduler({
      places,
      newQueue,
      clock: tasks.clock,
      widthOf: (host) => network.widthOf(host),
      isHeldBack: () => keeper.isBackedUp(),
      run: (job, slot) => tasks.start(this.#run(job, slot)),
    })
    this.#due = new DueAccounts(keeper.rows, tasks, {
      // New accounts get more room than lists do, or a long list would keep them out.
      hasRoom: (areHeld) => (areHeld ? this.lookUps.size < MAX_LOOK_UPS : this.#hasBackfillRoom(4)),
      take: (did) => this.#takeDue(did),
    })
    const close = (): void => {
      this.#visits.close()
      this.#watchers.close()
    }
    tasks.signal.addEventListener('abort', close, { once: true })
  }

  get waitingCommits(): number {
    return this.#accounts.waitingCommits
  }

  get pausedHosts(): string[] {
    return this.#visits.pausedHosts
  }

  /** Whether a source of accounts should read on. */
  get hasRoom(): boolean {
    return this.#hasBackfillRoom(1)
  }

  /** The same for lists that each name the accounts of one host. */
  get hasRoomForHosts(): boolean {
    if (this.#options.keeper.isBackedUp()) return false
    return this.#visits.waiting < VISITS_AHEAD_OF_HOSTS || !this.#visits.isBusy
  }

  /** How many visits wait for that host. */
  waitingAt(host: string): number {
    return this.#visits.countsOf(host).waiting
  }

  /** Whether every account that has been taken on has had its visit. */
  get isIdle(): boolean {
    return this.#options.tasks.isIdle && this.#visits.waiting === 0 && this.lookUps.size === 0
  }

  /** From now on each account is taken on when it is due. A run that ends visits only those that it is given. */
  startRetrying(): void {
    this.#due.start()
  }

  account(did: string): Account | undefined {
    return this.#accounts.get(did)
  }

  /** Has the account checked, and adds it if it is new. Returns false if it has been removed. */
  async want(did: string, wanted: Mention): Promise<boolean> {
    const { keeper, stream, moderation } = this.#options
    const before = this.#accounts.get(did)
    // A look-up is what takes an account down, so nothing may spare that.
    const needsTakedown = before && !hasGone(before) && moderation?.statusOf(before.identity) !== undefined
    // The copy is looked at only if that could spare a visit.
    const mayBeSpared = before && isHeld(before) && (wanted.rev !== undefined || stream !== undefined)
    const isIntact =
      !needsTakedown &&
      (!mayBeSpared || (before.state.is !== 'visiting' && (await keeper.isIntact(did, before.status))))
    if (this.#removed.has(did)) return false
    const account = this.#accounts.get(did) ?? this.#newAccount(did)
    const tip = isIntact && account.status === 'active' ? keeper.tipOf(did) : undefined
    this.#step(account, { is: 'wanted', wanted, isIntact, tip })
    return true
  }

  /** Adds an account unless it is known. It is due at once. */
  add(did: string): void {
    if (this.#accounts.get(did)) return
    this.#removed.delete(did)
    this.#step(this.#newAccount(did), { is: 'hint', hint: { about: 'repo' } })
  }

  /** Has a held account's PDS asked now, for a client that is waiting. */
  demand(did: string): void {
    this.#send(did, { is: 'demanded' })
  }

  /**
   * For a keeper that calls the PDS itself, and not when the engine says so. The account is added if it is new, and its
   * commits wait until the function that this returns is given the result.
   */
  attend(did: string): (result: VisitResult, identity: Identity | undefined) => void {
    this.#step(this.#accounts.get(did) ?? newAccount(did), { is: 'attended' })
    return (result, identity) => this.#endVisit(did, result, identity)
  }

  /** Resolves once a step leaves the account in a state that passes the test, or drops it. Undefined if that is so now. */
  until(did: string, test: Test, signal?: AbortSignal): Promise<void> | undefined {
    const account = this.#accounts.get(did)
    return !account || test(account) ? undefined : this.#watchers.add(did, test, signal)
  }

  /** Drops an account that has no copy, unless it is being worked on. */
  forget(did: string): void {
    if (!this.#accounts.isPinned(did)) this.#forget(did)
  }

  /** Resolves once its copy has been deleted, which waits for any visit. */
  async remove(did: string): Promise<void> {
    this.#removed.add(did)
    this.#send(did, { is: 'removed' })
    await this.removal(did)
  }

  /** The removal of the account that is under way, if any. */
  removal(did: string): Promise<void> | undefined {
    return this.#erasing.get(did)
  }

  hint(did: string, hint: Hint): void {
    this.#send(did, { is: 'hint', hint })
  }

  /** For a commit of an account that may be about to be added, and whose export may then be behind that rev. */
  overhear(did: string, rev: string | undefined): void {
    const revs = (this.#overheard ??= new LRUCache({ max: OVERHEARD_REVS }))
    if (rev !== undefined) revs.set(did, laterRev(rev, revs.get(did)))
    this.count('unheld')
  }

  /** Proves a commit under the key that is known now. It needs no order, so many can run at once. */
  async verify(did: string, commit: StreamCommit): Promise<StreamCommit> {
    const { network, tasks } = this.#options
    const account = this.#accounts.get(did)
    const key = account?.identity.signingKey
    if (key === undefined || isBehindTip(commit, account?.tip, tasks.clock.now())) return commit
    // Another relay may have just brought the same commit. If its copy proves nothing, this one still may.
    const name = `${did} ${commit.cid}`
    const earlier = this.#proving.has(name) ? await this.#proving.get(name) : undefined
    if (earlier?.proof?.hasRecords) return earlier
    const proving = network.prove(did, commit, key).then((proof) => ({ ...commit, key, proof }))
    this.#proving.set(name, proving)
    return proving.finally(() => this.#proving.delete(name))
  }

  /** Has to be called in the stream's order. */
  commit(did: string, commit: StreamCommit): void {
    const account = this.#accounts.get(did)
    if (!account) return this.count('unheld')
    this.#noteDelete(account, commit)
    this.#step(account, { is: 'commit', commit, hasRoom: this.#accounts.hasRoomFor(account, commit.size) })
  }

  /** For a keeper that has changed the account's copy outside a visit, or has lost it. */
  reload(did: string): void {
    this.#send(did, { is: 'stored', tip: this.#options.keeper.tipOf(did) })
  }

  count(outcome: EventOutcome): undefined {
    this.outcomes.set(outcome, (this.outcomes.get(outcome) ?? 0) + 1)
  }

  #noteDelete({ did, identity }: Account, { key, proof }: Pick<StreamCommit, 'key' | 'proof'>): void {
    const { keeper } = this.#options
    if (keeper.noteDelete && key === identity.signingKey && proof?.operations.some(({ removes }) => removes))
      keeper.noteDelete(did, proof.rev)
  }

  #forget(did: string): void {
    this.#options.keeper.rows.forget(did)
    this.#accounts.drop(did)
  }

  #newAccount(did: string): Account {
    const [account, hintedRev] = [newAccount(did), this.#overheard?.get(did)]
    return hintedRev === undefined ? account : { ...account, hintedRev, asks: account.asks | ASK.arrival }
  }

  #hasBackfillRoom(scale: number): boolean {
    if (this.lookUps.waiting >= scale * READ_AHEAD.lookUps) return false
    if (this.#visits.waiting < scale * READ_AHEAD.visits) return true
    // Those that wait are for hosts that are paused or silent, and the next accounts may not be.
    const { host, until } = this.#workingOff
    return !this.#visits.isBusy && !(this.#options.tasks.clock.now() < until && this.#hasLongQueue(host))
  }

  #hasLongQueue(host: string): boolean {
    return this.#visits.countsOf(host).waiting >= LONG_QUEUE.visits
  }

  #takeDue(did: string): void {
    const account = this.#accounts.get(did)
    if (!account) return
    if (this.#options.owns(did)) this.#step(account, { is: 'due', notBefore: this.#rations?.admit(account) })
    // What an earlier run left of another shard is put aside, for a run that has that shard.
    else this.#accounts.put({ ...account, state: { is: 'queued' } }, { isBusy: false, isSaved: true })
  }

  #send(did: string, input: Input): Effect[] {
    const account = this.#accounts.get(did)
    return account ? this.#step(account, input) : []
  }

  #step(before: Account, input: Input): Effect[] {
    const { tasks, stream, directory, tellsHandles, followsHints = false, network } = this.#options
    const { clock } = tasks
    const { hasGateway } = network
    const situation = {
      now: clock.now(),
      random: clock.random(),
      era: stream?.era,
      sweepEvery: stream?.every ?? Infinity,
      directoryHeardSince: directory?.unbrokenSince ?? Infinity,
      tellsHandles,
      followsHints,
      hasGateway,
    }
    const [account, effects] = next(before, input, situation)
    const { did, state } = account
    // A name that may be a typo leaves no trace in a run that ends, until the directory has answered for it.
    const mayBeTypo = !stream && input.is === 'wanted' && input.wanted.name !== undefined && !isHeld(account)
    const isBeingErased = before.state.is === 'removed' && state.is === 'removed'
    this.#accounts.put(account, {
      isBusy: this.lookUps.has(did),
      isSaved: !isBeingErased && !mayBeTypo,
    })
    if (state.is === 'due') this.#due.expect(state.at)
    for (const effect of effects) this.#perform(account, effect)
    this.#watchers.notify(account)
    return effects
  }

  #perform(account: Account, effect: Effect): void {
    const { keeper, tasks } = this.#options
    const { did } = account
    switch (effect.is) {
      case 'lookUp':
        return this.lookUps.start(did, isHeld(account), effect.isUrgent)
      case 'verify':
        if (!this.#verifying.has(did)) void tasks.start(this.#verifyAgain(did, effect.commit, effect.key))
        return
      case 'enqueue':
        return this.#enqueue(effect)
      case 'visit':
        // `#run` makes it, as that has the job's slot.
        return
      case 'append':
        return keeper.append(did, effect.proof)
      case 'retire':
        return void tasks.start(this.#retire(account, effect))
      case 'forget':
        return this.#forget(did)
      case 'erase':
        return this.#erase(did)
      case 'report':
        return this.#options.report(effect.report)
      case 'count':
        return this.count(effect.outcome)
    }
  }

  async #verifyAgain(did: string, commit: StreamCommit, key: string): Promise<void> {
    this.#verifying.add(did)
    const proof = await this.#options.network.prove(did, commit, key)
    this.#verifying.delete(did)
    const account = this.#accounts.get(did)
    if (account) this.#noteDelete(account, { key, proof })
    this.#send(did, { is: 'verified', commit, key, proof })
  }

  #enqueue({ job, isUrgent, retry }: Extract<Effect, { is: 'enqueue' }>): void {
    const { tasks } = this.#options
    const host = job.host ?? NO_HOST
    const add = (): void => this.#visits.add(host, job, isUrgent)
    if (retry?.isPause) this.#visits.pause(host, retry.at)
    if (!retry || retry.isPause) add()
    else void tasks.start(tasks.sleep(retry.at - tasks.clock.now()).then(add))
  }

  async #run(job: VisitJob, slot: Slot): Promise<void> {
    const { did } = job
    // The scheduler may start a job from inside the step that has queued it, whose effects have to come first.
    await Promise.resolve()
    this.#options.tasks.signal.throwIfAborted()
    for (const effect of this.#send(did, { is: 'started', job })) {
      // The job keeps its share of the host meanwhile, or a long queue of stale keys would all be looked up at once.
      if (effect.is === 'lookUp') await this.lookUps.ended(did)
      if (effect.is !== 'visit') continue
      const visiting = this.#visit(effect.plan, slot)
      this.#visiting.set(did, visiting)
      await visiting
    }
  }

  async #visit(plan: VisitPlan, slot: Slot): Promise<void> {
    const { network, tasks } = this.#options
    const { did } = plan.job
    const account = this.#accounts.get(did) as Account
    const { result, refreshed } = await network.visit(account, plan, slot)
    const { host = NO_HOST } = plan.job
    if (result.is === 'updated' && this.#hasLongQueue(host))
      this.#workingOff = { host, until: tasks.clock.now() + LONG_QUEUE.time }
    if (result.is === 'updated' && compareRevs(result.rev, account.tip?.rev) > 0) this.#rations?.refund(did)
    this.#visiting.delete(did)
    this.#endVisit(did, result, refreshed)
  }

  #endVisit(did: string, result: VisitResult, refreshed: Identity | undefined): void {
    const { keeper } = this.#options
    const tip = keeper.tipOf(did)
    this.#send(did, {
      is: 'visited',
      result,
      refreshed,
      tip,
      hasCopy: tip !== undefined || keeper.hasCopy(did),
    })
  }

  #retire(
    { did, status }: Account,
    { report, isModerated }: Extract<Effect, { is: 'retire' }>,
  ): Promise<void> {
    return this.#options.keeper.retire(did, status, isModerated).then(
      () => this.#options.report(report),
      (error: unknown) => this.#fault(did, report.account, error),
    )
  }

  #erase(did: string): void {
    const { keeper, tasks } = this.#options
    const erase = async (): Promise<void> => {
      await this.#visiting.get(did)
      await keeper.erase(did).finally(() => this.#erasing.delete(did))
      this.#accounts.drop(did)
    }
    const erasing = erase()
    this.#erasing.set(did, erasing)
    void tasks.start(erasing.catch((error: unknown) => this.#fault(did, did, error)))
  }

  #fault(did: string, name: string, error: unknown): void {
    const { keeper, tasks } = this.#options
    this.#send(did, { is: 'faulted', name, fault: failureOf(error, keeper, tasks.signal) })
  }
}
