import { type Cancel, systemClock } from '../clock.ts'
import { overloaded } from '../errors.ts'
import type { MemoryPlan } from './plan.ts'

/** A job on up to this many decoded bytes ends in milliseconds, and so has a line of its own. */
const SMALL_INPUT = 1.5 * 2 ** 20

type Line = keyof MemoryPlan['turns']

interface Job {
  line: Line
  start(): void
  /** Set while it waits. */
  cancelTimeout?: Cancel
}

function lineOf(bytes: number): Line {
  return bytes > SMALL_INPUT ? 'large' : 'small'
}

/**
 * Bounds memory by the number of jobs in the workers. The rest wait, oldest first, with their input on disk. A job
 * may start while its input is still arriving, but only in a place that is set aside for that, so that no slow
 * download keeps a finished one waiting.
 */
export class Admission {
  readonly #free: MemoryPlan['turns']
  readonly #waiting = new Set<Job>()
  #running = 0

  constructor(turns: MemoryPlan['turns']) {
    this.#free = { ...turns }
  }

  /** How many jobs have a turn, or are waiting for one. */
  get jobs(): number {
    return this.#running + this.#waiting.size
  }

  /**
   * `size` is the input's, once all of it is there. Resolves to the function that ends the job's turn. A job that has
   * a turn must not ask for another: all of them might be held by such jobs.
   */
  enter(size: number | Promise<number>, longestWait: number): Promise<() => void> {
    const { promise, resolve, reject } = Promise.withResolvers<() => void>()
    const job: Job = {
      line: typeof size === 'number' ? lineOf(size) : 'arriving',
      start: () => resolve(this.#take(job.line)),
    }
    const giveUp = (error: unknown): void => {
      if (!this.#stopWaiting(job)) return
      reject(error)
      this.#admit()
    }
    if (typeof size !== 'number') {
      size.then((bytes) => {
        job.line = lineOf(bytes)
        this.#admit()
      }, giveUp)
    }
    this.#waiting.add(job)
    this.#admit()
    if (this.#waiting.has(job)) {
      const reason = `the memory budget had no room for this job within ${longestWait / 1000} s (--max-memory)`
      job.cancelTimeout = systemClock.after(longestWait, () => giveUp(overloaded(reason)))
    }
    return promise
  }

  #take(line: Line): () => void {
    this.#free[line]--
    this.#running++
    return () => {
      this.#free[line]++
      this.#running--
      this.#admit()
    }
  }

  #stopWaiting(job: Job): boolean {
    job.cancelTimeout?.()
    return this.#waiting.delete(job)
  }

  #admit(): void {
    let backlog = false
    for (const job of this.#waiting) {
      if (this.#free[job.line] > 0 && !(backlog && job.line === 'arriving')) {
        this.#stopWaiting(job)
        job.start()
      } else backlog ||= job.line === 'large'
    }
  }
}
