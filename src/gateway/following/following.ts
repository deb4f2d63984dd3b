// Runs the engine inside a server. A command ends at a fault of its disk, but a server mends it and begins again.
import { setMaxListeners } from 'node:events'
import type { Engine } from '../../engine/engine.ts'
import type { EventOutcome } from '../../engine/machine/messages.ts'
import type { Stream } from '../../engine/feeds/stream.ts'
import type { Sweeps } from '../../engine/sweeps.ts'
import type { Test } from '../../engine/watchers.ts'
import { backoff } from '../../runtime/backoff.ts'
import { sleep, systemClock } from '../../runtime/clock.ts'
import { Tasks } from '../../runtime/concurrency/tasks.ts'
import type { Log } from '../../runtime/log.ts'
import { spacedOut } from '../../runtime/warnings.ts'
import type { FollowedStore } from '../../store/followed/store.ts'
import { DatabaseError } from '../../store/sqlite.ts'

const RESTART = { first: 250, last: 5000 }
/** A rebuild that has failed, as for lack of room, has read much of the store, so it is not repeated soon. */
const REBUILD_AGAIN = { first: 1000, last: 3_600_000 }
/** A server waits this long for its stream before it listens. What it fetches before that has to be checked again. */
const FIRST_CONNECTION = 2000
/** The events that follow a stored cursor are given this long to come, once the relay has gone on from there. */
const FIRST_EVENTS = 50

/** One run of the engine, from a start to the next fault. */
export interface EngineRun {
  engine: Engine
  stream: Stream
  sweeps: Sweeps
  tasks: Tasks
}

export class Following<Run extends EngineRun = EngineRun> {
  readonly store: FollowedStore
  /** Undefined while the store is rebuilt, or could not be written at the start. Nothing is vouched for then. */
  run: Run | undefined
  /** Whether an earlier run's store could not be read, so that a cached repo may have a record whose delete was proven. */
  lacksHistory = false
  /** How many of the stream's events have had each outcome, in all runs. */
  readonly outcomes = new Map<EventOutcome, number>()
  /** For trouble with the stream. */
  readonly warn: (reason: string) => void
  readonly #log: Log
  readonly #closing = new AbortController()
  #stopRun = new AbortController()
  #running: Promise<void> | undefined
  #isDamaged = false

  constructor(store: FollowedStore, log: Log) {
    this.store = store
    this.#log = log
    this.warn = spacedOut(systemClock, (reason) =>
      log.warn({ reason }, 'the firehose cannot be relied on: PDSes are asked instead'),
    )
    store.onDamage = (error) => {
      log.error(
        { reason: error.message },
        'the store is damaged. What is sound is kept, and the rest is fetched again',
      )
      this.#isDamaged = true
      this.#stopRun.abort(error)
    }
  }

  /** Whether the stream has given every event since an account's check in that era, until a moment ago. */
  isUnbrokenSince(era: number | null): boolean {
    return this.hasNoBreakSince(era) && this.run?.stream.isLive === true
  }

  hasNoBreakSince(era: number | null): boolean {
    const sweeps = this.run?.sweeps
    return sweeps !== undefined && !sweeps.isBroken && era === sweeps.era
  }

  /**
   * Resolves once an account that has a question open passes the test, and all that is known of it would outlast a kill. So
   * no restart brings back a record that an answer has shown to be deleted. Undefined if that is so now.
   */
  settled(did: string, test: Test, signal?: () => AbortSignal): Promise<void> | undefined {
    const { store, run } = this
    const saved = (): Promise<void> | undefined => (store.isUnsaved(did) ? store.saved() : undefined)
    const waiting = store.get(did)?.row.asks ? run?.engine.until(did, test, signal?.()) : undefined
    return waiting ? waiting.then(saved) : saved()
  }

  /** Throws if the store cannot be used. */
  async open(): Promise<void> {
    await this.store.open().catch(async (error: unknown) => {
      if (!(error instanceof DatabaseError && error.isDamage)) throw error
      if (!this.#isDamaged) this.store.onDamage(error)
      await this.#rebuild()
    })
  }

  /** `begin` makes a run and starts its tasks. It is called again after each fault. */
  start(begin: (tasks: Tasks) => Run): void {
    this.#running = this.#keepRunning(begin)
  }

  /** Resolves once the stream is live, has failed to connect, or has taken too long. */
  async connected(): Promise<void> {
    const deadline = systemClock.now() + FIRST_CONNECTION
    while (!this.run?.stream.hasBegun && systemClock.now() < deadline) await sleep(5)
    if (this.store.notes.get('cursor') !== undefined) await sleep(FIRST_EVENTS)
  }

  async close(): Promise<void> {
    this.#closing.abort()
    this.#stopRun.abort()
    // A mirror's rebuild can take hours, and closing the store ends it.
    if (!this.#isDamaged) await this.#running
    await this.store.close()
    await this.#running
  }

  async #keepRunning(begin: (tasks: Tasks) => Run): Promise<void> {
    const { signal } = this.#closing
    for (let failures = 1; !signal.aborted; failures++) {
      const wasDamaged = this.#isDamaged
      try {
        if (wasDamaged) await this.#rebuild()
        await this.store.wake()
        signal.throwIfAborted()
        await this.#runOnce(begin)
      } catch (err) {
        const isReported = signal.aborted || this.store.isFailing || (this.#isDamaged && !wasDamaged)
        if (!isReported) this.#log.error({ err }, 'following has stopped, and begins again')
      }
      const wait = backoff(wasDamaged && this.#isDamaged ? REBUILD_AGAIN : RESTART, failures)
      if (wasDamaged || !this.#isDamaged) await sleep(wait, signal).catch(() => undefined)
    }
  }

  async #rebuild(): Promise<void> {
    await this.store.rebuild()
    this.#isDamaged = false
    this.#log.info('the store has been rebuilt')
  }

  /** Rejects with what has stopped the run. */
  async #runOnce(begin: (tasks: Tasks) => Run): Promise<void> {
    const stop = (this.#stopRun = new AbortController())
    const { signal } = stop
    setMaxListeners(0, signal)
    const tasks = new Tasks(systemClock, signal, (reason) => stop.abort(reason))
    const stopped = new Promise((resolve) =>
      signal.addEventListener('abort', () => resolve((this.run = undefined))),
    )
    let run: Run | undefined
    tasks.guard(() => (run = begin(tasks)))
    if (!signal.aborted) this.run = run
    await stopped
    run?.stream.close()
    tasks.guard(() => run?.stream.saveCursor())
    await tasks.close()
    signal.throwIfAborted()
  }
}
