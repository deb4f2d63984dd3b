// A run that follows: joins the firehose, the rounds, the doubts and the files' catching up, and answers for them all.
import { performance } from 'node:perf_hooks'
import { setTimeout } from 'node:timers/promises'
import { hasGone } from '../../store/folder/ledger.ts'
import { unlessAborted } from '../../format/bytes/input.ts'
import { messageOf } from '../../format/errors.ts'
import type { Context } from '../context.ts'
import type { FetchStage } from '../fetch.ts'
import { FindStage } from '../find.ts'
import type { Orders } from '../options.ts'
import { Seen } from '../seen.ts'
import type { States } from '../states.ts'
import type { Tasks } from '../tasks.ts'
import { DOUBT } from '../watch.ts'
import { Coverage } from './coverage.ts'
import { Doubts } from './doubts.ts'
import { Follower, type FollowerParts, type Outcome } from './follower.ts'
import { type Circumstances, Rounds } from './rounds.ts'
import { Stream } from './stream.ts'
import { Turns } from './turns.ts'

const TICK = 50
const DOUBTS_PER_TICK = 500
/** While the event loop is busier than this, files catch up in only a share of the time, as events come first. */
const BUSY = { share: 0.5, restPerWork: 8, longestRest: 1000 }

/** What the terminal and the metrics show. */
export interface LiveStatus {
  isConnected: boolean
  /** Seconds from the last event's own time to its arrival. */
  lag: number
  /** Changes that the consumer has yet to take. */
  backlog: number
  /** Events that wait for their account's download. */
  waitingEvents: number
  accounts: ReadonlyMap<string, number>
  events: ReadonlyMap<Outcome, number>
  /** The firehose's last event that has been dealt with, and the last page of a list. */
  cursors: { firehose: bigint | undefined; list: string | undefined }
}

export interface LiveAccount {
  handle: string | undefined
  /** `pending`, `resyncing`, `active`, `desynchronized`, `error`, or the status with which it has gone. */
  state: string
  rev: string | undefined
  error: string | undefined
  retries: number
  records: number
}

export class Live {
  readonly context: Context
  readonly #parts: FollowerParts
  readonly #fetching: FetchStage
  readonly #follower: Follower
  readonly #turns: Turns
  readonly #stream: Stream
  readonly #rounds = new Rounds()
  #listCursor: string | undefined

  /** This gives the context its watch. */
  constructor(
    context: Context,
    orders: Orders,
    url: string,
    stages: { states: States; tasks: Tasks; fetching: FetchStage },
  ) {
    const { folder, selections } = context
    const { states, tasks, fetching } = stages
    const coverage = new Coverage(folder)
    const parts = { context, orders, states, tasks, coverage, doubts: new Doubts(folder.checks) }
    const follower = new Follower(parts)
    const scope = [url, orders.shard, ...selections.chosen.map(({ ending }) => ending)].join(' ')
    this.context = context
    this.#parts = parts
    this.#fetching = fetching
    this.#follower = follower
    this.#turns = context.watch = new Turns(parts, follower)
    this.#stream = new Stream({ context, tasks, follower, url, scope, onBreak: () => coverage.broke() })
    folder.checks.reviveDoubts(DOUBT.repo)
  }

  get status(): LiveStatus {
    const { ledger } = this.context.folder
    const { isConnected, lag, place } = this.#stream
    return {
      isConnected,
      lag,
      backlog: this.context.courier.backlog,
      waitingEvents: this.#follower.room.size,
      accounts: ledger.census,
      events: this.#follower.outcomes,
      cursors: { firehose: place?.seq, list: this.#listCursor },
    }
  }

  /** Runs a step from outside the run's own tasks. If it throws, the run ends. */
  readonly guard = (step: () => void): void => this.#parts.tasks.guard(step)

  /** Starts the tasks that last as long as the run. */
  start(): void {
    const { tasks } = this.#parts
    const connecting = unlessAborted(this.#stream.connect(), this.context.signal)
    // An account that is checked before the stream is open would have to be checked again.
    tasks.start(connecting.then(() => this.#goRound()))
    tasks.start(this.#everyTick())
    tasks.start(this.#keepFilesUp())
  }

  /** For a run that has been stopped. */
  close(): void {
    this.#stream.close()
    this.#parts.tasks.guard(() => this.#stream.tick())
  }

  /** Adds an account, unless it is known or is another shard's. */
  add(did: string): void {
    const { orders, states, doubts } = this.#parts
    if (!orders.shard.has(did) || this.context.selections.joinedBy(did).length > 0) return
    states.add(did)
    doubts.raise(did, DOUBT.repo)
  }

  remove(did: string): Promise<void> {
    const removing = this.#turns.remove(did)
    this.#parts.tasks.waitFor(removing)
    return removing
  }

  account(did: string): LiveAccount | undefined {
    const { ledger, journal } = this.context.folder
    const { doubts } = this.#parts
    const row = ledger.account(did)
    if (!row) return undefined
    const [file] = ledger.files(did)
    const isInDoubt = row.state === 'active' && (doubts.about(did) & DOUBT.repo) !== 0
    const trouble = row.error !== null ? 'error' : isInDoubt ? 'desynchronized' : undefined
    return {
      handle: ledger.toldHandle(did),
      state: hasGone(row) ? row.state : doubts.isVisiting(did) ? 'resyncing' : (trouble ?? row.state),
      rev: journal.head(did)?.rev ?? file?.rev ?? undefined,
      error: row.error ?? undefined,
      retries: doubts.failures(did),
      records: (file?.records ?? 0) + journal.gained(did),
    }
  }

  get #circumstances(): Circumstances {
    const accounts = [...this.context.folder.ledger.census.values()].reduce((sum, count) => sum + count, 0)
    return { accounts, isBroken: this.#parts.coverage.isBroken, isConnected: this.#stream.isConnected }
  }

  #pause(time = TICK): Promise<void> {
    return setTimeout(time, undefined, { signal: this.context.signal })
  }

  async #everyTick(): Promise<void> {
    const { doubts, coverage, orders, states } = this.#parts
    for (; ; await this.#pause()) {
      this.#stream.tick()
      if (this.#rounds.hasGivenUp(this.#circumstances)) coverage.broke()
      for (const did of doubts.takeDue(DOUBTS_PER_TICK)) {
        // What an earlier run left may be another shard's. It is then still there for a run that has that.
        if (!orders.shard.has(did) || !this.context.folder.ledger.account(did)) continue
        states.add(did)
        this.#fetching.addDoubted(did)
      }
    }
  }

  async #goRound(): Promise<void> {
    const { orders, tasks, coverage } = this.#parts
    const { accounts, ...lists } = orders.sources
    let lastFailure: string | undefined
    for (let isFirst = true; ; isFirst = false) {
      while (!this.#rounds.takeDue(this.#circumstances)) await this.#pause()
      coverage.beginRound()
      const seen = new Seen()
      // The named accounts may be a stream that never ends, so no round waits for them.
      const named = isFirst && accounts !== undefined ? this.#findNamed(seen) : undefined
      const finding = this.#finder(seen, isFirst)
      const listing = finding.runRound(lists, (cursor) => (this.#listCursor = cursor))
      tasks.start(Promise.allSettled([named, listing]).then(() => seen.close()))
      await listing
      const failure = finding.failure && messageOf(finding.failure.error)
      if (failure !== undefined && failure !== lastFailure)
        this.context.results.warn(`a list of accounts could not be read, and is tried again: ${failure}`)
      lastFailure = failure
      this.#rounds.ended(failure !== undefined)
    }
  }

  #findNamed(seen: Seen): Promise<void> {
    const finding = this.#finder(seen, true)
    const found = finding.runNamed(this.#parts.orders.sources.accounts).then(() => {
      if (finding.failure) throw finding.failure.error
    })
    this.#parts.tasks.start(found)
    return found
  }

  #finder(seen: Seen, isFirst: boolean): FindStage {
    const { context, states, tasks, orders } = this.#parts
    return new FindStage(context, {
      states,
      tasks,
      fetching: this.#fetching,
      seen,
      shard: orders.shard,
      isRepeat: !isFirst,
    })
  }

  async #keepFilesUp(): Promise<void> {
    const { journal } = this.context.folder
    for (let before = performance.eventLoopUtilization(), isBusy = false; ;) {
      const [did] = journal.due(Date.now(), 1)
      const start = performance.now()
      if (did === undefined) await this.#pause()
      else if (!(await this.#turns.catchUpIfFree(did))) journal.postpone(did, Date.now() + 10 * TICK)
      else if (isBusy)
        await this.#pause(Math.min(BUSY.restPerWork * (performance.now() - start), BUSY.longestRest))
      const { idle, active, utilization } = performance.eventLoopUtilization(before)
      if (idle + active < 2 * TICK) continue
      before = performance.eventLoopUtilization()
      isBusy = utilization > BUSY.share
    }
  }
}
