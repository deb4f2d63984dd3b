// The second stage: gives each account its turn at its host, and another after a fault that may pass.
import { setTimeout } from 'node:timers/promises'
import { hostOf } from '../client/fetcher.ts'
import { judgeLookUp } from '../client/visit.ts'
import type { Identity } from '../format/account/did-document.ts'
import type { Spool } from '../format/spill/spool.ts'
import { Session } from '../identity/session.ts'
import type { Context } from './context.ts'
import type { Listed } from './listing.ts'
import { HostQueues } from './queues.ts'
import { endsTheRun, type States } from './states.ts'
import type { Tasks } from './tasks.ts'
import { type Update, Updater } from './update.ts'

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
    this.#queues.add({ ...due, host: hostOf(due.identity), resolvedAt: Date.now(), failures: 0 })
  }

  /** Runs `places` accounts at a time, until no task is left that could add one. */
  async run(places: number, isMoreToCome: () => boolean): Promise<void> {
    const { signal } = this.#context
    while (!this.#tasks.isIdle || this.waiting > 0) {
      signal.throwIfAborted()
      const job = this.#queues.take(places, isMoreToCome())
      if (job) this.#tasks.start(this.#take(job))
      else await this.#tasks.changed(signal)
    }
    signal.throwIfAborted()
  }

  async #take(job: Job): Promise<void> {
    const again = await this.#try(job).finally(() => {
      this.#queues.done(job)
      this.#tasks.wake()
    })
    if (!again) return
    if (again.wait > 0) await setTimeout(again.wait, 0, { signal: this.#context.signal })
    this.#queues.add(again.job)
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

  /** Resolves to the job and its wait, if it is to be tried again. */
  async #try(job: Job): Promise<{ job: Job; wait: number } | undefined> {
    const { fetcher, signal } = this.#context
    const { account, listed, failures } = job
    const { did } = job.identity
    const states = this.#states
    const isOld = Date.now() - job.resolvedAt > IDENTITY_LIFETIME
    let session: Session | undefined
    const startedAt = Date.now()
    try {
      fetcher.patience.requireAlive(job.host)
      if (isOld) {
        const resolved = await fetcher
          .resolve(did, signal)
          .catch((error: unknown) => judgeLookUp(error, states.isHeld(did)))
        if (!(resolved instanceof Session)) return void (await states.retire(account, did, resolved.status))
        session = resolved
      } else session = Session.resume(fetcher.identities, job.identity)
      const update = await this.#updater.update(session, listed, failures === 0)
      fetcher.patience.answered(hostOf(session.identity))
      if (update.is === 'gone') await states.retire(account, did, update.status, session.identity)
      else await this.#conclude(account, session, update)
      return undefined
    } catch (error) {
      signal.throwIfAborted()
      const identity = session?.identity ?? job.identity
      const host = hostOf(identity)
      const attempt = { host, subject: did, kind: 'download', failures, startedAt } as const
      const retry = session && !endsTheRun(error) && fetcher.patience.failed(attempt, error)
      if (!retry) return void states.fail(account, did, error, identity)
      const resolvedAt = isOld ? startedAt : job.resolvedAt
      // During a pause the host's queue stands still, so the account waits there.
      return retry.isPause
        ? { job: { ...job, identity, host, resolvedAt }, wait: 0 }
        : { job: { ...job, identity, host, resolvedAt, failures: failures + 1 }, wait: retry.at - Date.now() }
    }
  }
}
