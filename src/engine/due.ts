// Takes on each account when its time comes. The times are in the keeper's rows, so they cost no memory.
import type { Cancel } from '../runtime/clock.ts'
import type { Tasks } from '../runtime/concurrency/tasks.ts'
import type { Rows } from './keeper.ts'

const PAGE = 32
/** How soon the rows are read again if some were due and there was no room for them. */
const POLL = 20

export interface Taker {
  /** Accounts that are held have room of their own, so that they do not wait behind a backfill. */
  hasRoom(areHeld: boolean): boolean
  take(did: string): void
}

export class DueAccounts {
  readonly #rows: Rows
  readonly #tasks: Tasks
  readonly #taker: Taker
  /** Until this is started, nothing is earlier. */
  #wakeAt = -Infinity
  #cancel: Cancel | undefined

  constructor(rows: Rows, tasks: Tasks, taker: Taker) {
    this.#rows = rows
    this.#tasks = tasks
    this.#taker = taker
    tasks.signal.addEventListener('abort', () => this.#cancel?.(), { once: true })
  }

  start(): void {
    this.#poll()
  }

  /** An account has been saved as due at that time. */
  expect(at: number): void {
    const { clock, signal, guard } = this.#tasks
    if (at >= this.#wakeAt || signal.aborted) return
    const now = clock.now()
    this.#cancel?.()
    this.#wakeAt = at <= now ? -Infinity : at
    this.#cancel = clock.at(at, () => guard(() => this.#poll()))
  }

  #poll(): void {
    this.#wakeAt = Infinity
    for (const areHeld of [true, false]) this.expect(this.#takeSome(areHeld))
  }

  /** Returns when to look again. */
  #takeSome(areHeld: boolean): number {
    const now = this.#tasks.clock.now()
    const page = this.#rows.nextDue(areHeld, PAGE)
    for (const { did, dueAt } of page) {
      if (dueAt > now) return dueAt
      if (!this.#taker.hasRoom(areHeld)) return now + POLL
      this.#taker.take(did)
    }
    return page.length === PAGE ? now : Infinity
  }
}
