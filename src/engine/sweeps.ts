// A sweep reads the lists again, and checks every account that the stream has not kept current. This says when.
import { backoff } from '../runtime/backoff.ts'
import type { Tasks } from '../runtime/concurrency/tasks.ts'
import type { Notes } from './keeper.ts'

/** Breaks may begin this many sweeps at once, and after that one for each spacing. */
const BURST = 3
const SPACING = { least: 1000, perAccount: 100, most: 3_600_000 }
/** A relay that is away for this long, or for longer where there are many accounts, counts as a break. */
const OUTAGE = { least: 15_000, spacings: 5 }
const AFTER_FAILURE = { first: 2000, last: 600_000 }

export class Sweeps {
  /** Goes up at the first sweep after a break. An account that was checked in an earlier era may have missed events. */
  era: number
  /** When the era last went up in this run, in epoch milliseconds. */
  eraBeganAt = 0
  /** The time between two sweeps. */
  readonly every: number
  readonly #notes: Notes
  readonly #tasks: Tasks
  readonly #countAccounts: (() => number) | undefined
  /** When the last few sweeps that followed a break began. */
  readonly #afterBreaks: number[] = []
  #isBroken: boolean
  #wake = (): void => undefined
  #heardAt: number

  /** With no way to count the accounts, a sweep is taken to cost nothing, and follows each break at once. */
  constructor(notes: Notes, tasks: Tasks, countAccounts: (() => number) | undefined, every: number) {
    this.every = every
    this.#notes = notes
    this.#tasks = tasks
    this.#countAccounts = countAccounts
    this.era = Number(notes.get('era') ?? 0)
    this.#isBroken = notes.get('broken') !== undefined
    this.#heardAt = tasks.clock.now()
    tasks.signal.addEventListener('abort', () => this.#wake(), { once: true })
  }

  /** Whether events may have been missed, and the era has yet to go up. */
  get isBroken(): boolean {
    return this.#isBroken
  }

  /** Events may have been missed. */
  noteBreak(): void {
    this.#isBroken = true
    this.#notes.set('broken', '')
    this.#wake()
  }

  /** Called often. The events of a relay that stays away are not waited for. */
  noteConnection(isConnected: boolean): void {
    const now = this.#tasks.clock.now()
    if (!isConnected) {
      const patience = Math.min(Math.max(OUTAGE.least, OUTAGE.spacings * this.#spacing), SPACING.most)
      if (now - this.#heardAt <= patience) return
      this.noteBreak()
    }
    this.#heardAt = now
  }

  /** Sweeps at once, and then whenever one is due, until the run is stopped. `sweep` says whether its lists could be read. */
  async run(sweep: (isFirst: boolean) => Promise<boolean>): Promise<void> {
    const { clock } = this.#tasks
    for (let isFirst = true, failures = 0; ; isFirst = false) {
      const startedAt = clock.now()
      if (this.#isBroken) this.#beginEra(startedAt)
      failures = (await sweep(isFirst)) ? 0 : failures + 1
      await this.#waitUntil(
        failures === 0 ? startedAt + this.every : clock.now() + backoff(AFTER_FAILURE, failures),
      )
    }
  }

  get #spacing(): number {
    if (!this.#countAccounts) return 0
    return Math.min(SPACING.least + this.#countAccounts() * SPACING.perAccount, SPACING.most)
  }

  #beginEra(now: number): void {
    if (this.#afterBreaks.push(now) > BURST) this.#afterBreaks.shift()
    this.#isBroken = false
    this.eraBeganAt = this.#tasks.clock.wall()
    this.#notes.set('era', String(++this.era))
    this.#notes.set('broken', undefined)
  }

  /** A break ends the wait sooner. */
  async #waitUntil(time: number): Promise<void> {
    const { clock, signal } = this.#tasks
    for (;;) {
      signal.throwIfAborted()
      const forBreak = this.#isBroken
        ? (this.#afterBreaks.at(-BURST) ?? -Infinity) + BURST * this.#spacing
        : Infinity
      const soonest = Math.min(time, forBreak)
      if (soonest <= clock.now()) return
      await new Promise<void>((resolve) => {
        const cancel = clock.at(soonest, resolve)
        this.#wake = () => resolve(cancel())
      })
    }
  }
}
