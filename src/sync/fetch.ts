// The second stage: gives each account its turn at its host, and another after a fault that may pass.
import { setTimeout } from 'node:timers/promises'
import { systemClock } from '../runtime/clock.ts'
import { hostOf } from '../engine/client/fetcher.ts'
import { judgeLookUp } from '../engine/client/visit.ts'
import type { Identity } from '../format/account/did-document.ts'
import type { Spool } from '../format/spill/spool.ts'
import { Session } from '../net/identity/session.ts'
import type { Context } from './context.ts'
import type { Listed } from './listing.ts'
import { HostQueues } from './queues.ts'
import { endsTheRun, type States } from './states.ts'
import type { Tasks } from './tasks.ts'
import { type Update, Updater } from './update.ts'
import { DOUBT } from './watch.ts'

/** A key is believed for this long, however long its account waits. */
const IDENTITY_LIFETIME = 5 * 60_000

/** An account that has been looked up, and has to be asked about. */
export interface Due {
  /** As it was given. */
  account: string
  identity: Identity
  listed: Listed
}

interface Job extends Due {
  host: string
  resolvedAt: number
  failures: number
  /** It is there because of a doubt, and not because a source named it. */
  forDoubt?: boolean
}

/** A job that is to be tried again, and how long it waits first. */
interface Again {
  job: Job
  wait: number
}

export class FetchStage {
  readonly #context: Context
  readonly #states: States
  readonly #tasks: Tasks
  readonly #updater: Updater
  readonly #queues: HostQueues<Job>

  /** Long queues go to the spool. */
  constructor(context: Context, states: States, tasks: Tasks, spool: Spool) {
    const { patience, config } = context.fetcher
    this.#context = context
    this.#states = states
    this.#tasks = tasks
    this.#updater = new Updater(context, states)
    this.#queues = new HostQueues(spool, (host) =>
      Math.min(patience.widthOf(host), config.upstreamConcurrency),
    )
  }

  get waiting(): number {
    return this.#queues.waiting
  }

  get pausedHosts(): string[] {
    return this.#queues.paused
  }

  add(due: Due): void {
    this.#enqueue({ ...due, host: hostOf(due.identity), resolvedAt: Date.now(), failures: 0 })
  }

  /** Queues the account at the host that it last had. It is looked up when its turn comes. */
  addDoubted(did: string): void {
    const identity = { did, pds: this.#context.folder.ledger.account(did)?.pds ?? undefined }
    const due = { account: did, identity, listed: undefined, host: hostOf(identity) }
    this.#enqueue({ ...due, resolvedAt: 0, failures: 0, forDoubt: true })
    this.#tasks.wake()
  }

  /** An account whose live changes are held up goes ahead of the backfill. */
  #enqueue(job: Job): void {
    this.#queues.add(job, job.forDoubt && this.#states.isHeld(job.identity.did))
  }

  /** Runs `places` accounts at a time, until no task is left that could add one. */
  async run(places: number, isMoreToCome: () => boolean): Promise<void> {
    const { signal, courier } = this.#context
    while (!this.#tasks.isIdle || this.waiting > 0) {
      signal.throwIfAborted()
      const job = courier.isBehind ? undefined : this.#queues.take(places, isMoreToCome())
      if (job) this.#tasks.start(this.#take(job))
      else await this.#tasks.changed(signal)
    }
    signal.throwIfAborted()
  }

  async #take(job: Job): Promise<void> {
    const again = await this.#tryIfNeeded(job).finally(() => {
      this.#queues.done(job)
      this.#tasks.wake()
    })
    if (!again) return
    if (again.wait > 0) await setTimeout(again.wait, 0, { signal: this.#context.signal })
    this.#enqueue(again.job)
  }

  /** In a run that follows, another job may have done for this one while it waited. */
  async #tryIfNeeded(job: Job): Promise<Again | undefined> {
    const { watch } = this.#context
    const { did } = job.identity
    if (!watch) return this.#try(job, 0)
    const isNeeded = (): boolean => watch.needsVisit(did, job.forDoubt ?? false)
    if (!isNeeded()) return undefined
    return watch.visit(did, job.listed, (doubts) =>
      isNeeded() ? this.#try(job, doubts) : Promise.resolve(undefined),
    )
  }

  /** The extra work has a patience of its own, so its failure is final. */
  async #conclude(account: string, session: Session, { outcome, rev, received }: Update): Promise<void> {
    const { folder, selections, results, extra } = this.#context
    const { did } = session.identity
    try {
      for (const { ending } of extra ? selections.of(did) : []) {
        const { cid, rev } = folder.ledger.file(did, ending) ?? {}
        const path = folder.paths.fileOf(did, ending)
        if (extra && cid)
          received += await extra.afterUpdate(session, { did, ending, path, cid, rev: rev ?? undefined })
      }
    } catch (error) {
      return this.#states.fail(account, did, error, session.identity)
    }
    results.add({ account, did, outcome, rev, received })
  }

  async #try(job: Job, doubts: number): Promise<Again | undefined> {
    const { fetcher, signal, watch } = this.#context
    const { account, listed, failures } = job
    const { did } = job.identity
    const states = this.#states
    const isOld = Date.now() - job.resolvedAt > IDENTITY_LIFETIME || (doubts & DOUBT.identity) !== 0
    let session: Session | undefined
    const startedAt = systemClock.now()
    const resolvedAt = isOld ? Date.now() : job.resolvedAt
    // Events go on from the PDS's own version, and a gateway's may be older.
    const direct = watch !== undefined && states.isHeld(did)
    try {
      if (!job.forDoubt || !isOld) fetcher.patience.requireAlive(job.host)
      if (isOld) {
        const resolved = await fetcher
          .resolve(did, signal, watch !== undefined)
          .catch((error: unknown) => judgeLookUp(error, states.isHeld(did)))
        if (!(resolved instanceof Session)) return void (await states.retire(account, did, resolved.status))
        session = resolved
        const { identity } = session
        // It must not take up a place of the host that it was queued for.
        if (hostOf(identity) !== job.host)
          return { job: { ...job, identity, host: hostOf(identity), resolvedAt }, wait: 0 }
        fetcher.patience.requireAlive(job.host)
      } else session = Session.resume(fetcher.identities, job.identity)
      const update = await this.#updater.update(session, {
        listed,
        doubts,
        direct,
        isFirstTry: failures === 0,
      })
      fetcher.patience.answered(hostOf(session.identity))
      if (update.is === 'gone') await states.retire(account, did, update.status, session.identity)
      else {
        watch?.checked(did, {
          keyAt: resolvedAt,
          lacksStatus: (doubts & DOUBT.status) !== 0 && !update.statusChecked,
          isSecondHand: !direct && fetcher.gateway !== undefined,
        })
        await this.#conclude(account, session, update)
      }
      return undefined
    } catch (error) {
      signal.throwIfAborted()
      const identity = session?.identity ?? job.identity
      const host = hostOf(identity)
      const attempt = { host, subject: did, kind: 'download', failures, startedAt } as const
      const retry = session && !endsTheRun(error) && fetcher.patience.failed(attempt, error)
      if (!retry) return void states.fail(account, did, error, identity)
      // During a pause the host's queue stands still, so the account waits there.
      return retry.isPause
        ? { job: { ...job, identity, host, resolvedAt }, wait: 0 }
        : {
            job: { ...job, identity, host, resolvedAt, failures: failures + 1 },
            wait: retry.at - systemClock.now(),
          }
    }
  }
}
