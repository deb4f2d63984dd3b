import { type Cancel, systemClock } from '../clock.ts'
import { overloaded } from '../errors.ts'
import type { MemoryPlan } from './plan.ts'

/** A job on up to this many decoded bytes ends in milliseconds, and so has permits of its own. */
const SMALL_INPUT = 1.5 * 2 ** 20

/** About how much a repo shrinks under any coding. */
export const COMPRESSION = 4

type InputKind = keyof MemoryPlan['permits']

interface Waiter {
  kind: InputKind
  start(): void
  /** Set while it waits. */
  cancelTimeout?: Cancel
}

function kindOf(bytes: number): InputKind {
  return bytes > SMALL_INPUT ? 'large' : 'small'
}

/**
 * A semaphore that bounds memory by the number of jobs in the workers. The rest wait, oldest first, with their input on
 * disk. Jobs whose input is still arriving have permits of their own, so that no slow download holds up a finished one.
 */
export class Admission {
  readonly #free: MemoryPlan['permits']
  readonly #waiting = new Set<Waiter>()
  #running = 0

  constructor(permits: MemoryPlan['permits']) {
    this.#free = { ...permits }
  }

  /** How many jobs hold a permit, or are waiting for one. */
  get jobs(): number {
    return this.#running + this.#waiting.size
  }

  /**
   * `size` is the input's, once all of it is there. Resolves to the function that releases the permit. A job that holds
   * one must not ask for another, which could deadlock.
   */
  enter(size: number | Promise<number>, longestWait: number): Promise<() => void> {
    const { promise, resolve, reject } = Promise.withResolvers<() => void>()
    const job: Waiter = {
      kind: typeof size === 'number' ? kindOf(size) : 'arriving',
      start: () => resolve(this.#take(job.kind)),
    }
    const giveUp = (error: unknown): void => {
      if (!this.#stopWaiting(job)) return
      reject(error)
      this.#admit()
    }
    if (typeof size !== 'number') {
      size.then((bytes) => {
        job.kind = kindOf(bytes)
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

  #take(kind: InputKind): () => void {
    this.#free[kind]--
    this.#running++
    return () => {
      this.#free[kind]++
      this.#running--
      this.#admit()
    }
  }

  #stopWaiting(job: Waiter): boolean {
    job.cancelTimeout?.()
    return this.#waiting.delete(job)
  }

  #admit(): void {
    let isLargeWaiting = false
    for (const job of this.#waiting) {
      if (this.#free[job.kind] > 0 && !(isLargeWaiting && job.kind === 'arriving')) {
        this.#stopWaiting(job)
        job.start()
      } else isLargeWaiting ||= job.kind === 'large'
    }
  }
}
