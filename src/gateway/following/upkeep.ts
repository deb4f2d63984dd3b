// Applies and drops each journal when its time is up, so that a deleted record leaves the disk, asked for or not.
import { setImmediate } from 'node:timers/promises'
import type { Tasks } from '../../runtime/concurrency/tasks.ts'
import { messageOf } from '../../format/errors.ts'
import { rethrowIfFatal } from '../../engine/keeper.ts'
import type { Log } from '../../runtime/log.ts'
import { spacedOut } from '../../runtime/warnings.ts'
import type { StoreKeeper } from './keeper.ts'

const POLL = 250
const WIDTH = 8
/** An account that could not be dealt with, as on a full disk, is tried again after this long. */
const AFTER_FAILURE = 30_000
/** The journals may take a quarter of the disk, within these bounds. Past that the oldest are applied early. */
const JOURNALS = { share: 0.25, least: 1 << 20, most: 16 * 2 ** 30 }

export class Upkeep {
  readonly #keeper: StoreKeeper
  readonly #tasks: Tasks
  readonly #bound: number
  readonly #warn: (message: string) => void
  readonly #running = new Set<string>()

  constructor(keeper: StoreKeeper, tasks: Tasks, capacity: number, log: Log) {
    this.#keeper = keeper
    this.#tasks = tasks
    this.#bound = Math.min(Math.max(JOURNALS.share * capacity, JOURNALS.least), JOURNALS.most)
    this.#warn = spacedOut(tasks.clock, (reason) => log.warn({ reason }, 'a journal could not be applied'))
  }

  /** Whether no more commits should be taken for now. */
  get isSwamped(): boolean {
    const { store } = this.#keeper
    return store.isOverloaded || store.totals.journalBytes > 2 * this.#bound
  }

  /** Goes on until the run is stopped. */
  async run(): Promise<never> {
    const tasks = this.#tasks
    for (;;) {
      const pollAt = tasks.clock.now() + POLL
      const started = this.#startSome()
      await (started > 0
        ? tasks.until(() => this.#running.size <= WIDTH / 2 || tasks.clock.now() > pollAt)
        : tasks.sleep(POLL))
      // A small job never waits for anything, and the clients need the event loop too.
      await setImmediate()
    }
  }

  #startSome(): number {
    const { store } = this.#keeper
    if (this.#keeper.isBackedUp()) return 0
    const until = store.totals.journalBytes > this.#bound ? Infinity : this.#tasks.clock.now()
    const due = store.nextUpkeep(WIDTH).filter(({ did, dueAt }) => dueAt <= until && !this.#running.has(did))
    const started = due.slice(0, WIDTH - this.#running.size)
    for (const { did, dueAt } of started) {
      if (store.get(did)?.upkeepAt !== dueAt) store.reportDamage('the index of journals is wrong')
      else void this.#tasks.start(this.#tidy(did))
    }
    return started.length
  }

  async #tidy(did: string): Promise<void> {
    const { clock, signal } = this.#tasks
    this.#running.add(did)
    try {
      await this.#keeper.tidy(did)
    } catch (error) {
      rethrowIfFatal(error, this.#keeper, signal)
      this.#warn(messageOf(error))
      this.#keeper.store.update(did, { upkeepAt: Math.floor(clock.now() + AFTER_FAILURE) })
      await this.#tasks.sleep(POLL)
    } finally {
      this.#running.delete(did)
    }
  }
}
