import type { MemoryPlan } from './plan.ts'

/** A job on up to this many decoded bytes ends in milliseconds, and so has a line of its own. */
const SMALL_INPUT = 1.5 * 2 ** 20

type Line = keyof MemoryPlan['turns']

interface Job {
  line: Line
  start?: () => void
}

/**
 * Bounds memory by the number of jobs in the workers. The rest wait, oldest first, with their input on disk. A job
 * may start while its input is still arriving, but only in a place that is set aside for that, so that no slow
 * download keeps a finished one waiting.
 */
export class Admission {
  readonly #free: MemoryPlan['turns']
  readonly #waiting = new Set<Job>()

  constructor(turns: MemoryPlan['turns']) {
    this.#free = { ...turns }
  }

  /** `size` is the input's, once all of it is there. Resolves to the function that ends the job's turn. */
  enter(size: number | Promise<number>): Promise<() => void> {
    return new Promise((resolve, reject: (error: Error) => void) => {
      const lineOf = (bytes: number): Line => (bytes > SMALL_INPUT ? 'large' : 'small')
      const job: Job = { line: typeof size === 'number' ? lineOf(size) : 'arriving' }
      job.start = () => {
        const { line } = job
        this.#free[line]--
        resolve(() => {
          this.#free[line]++
          this.#admit()
        })
      }
      this.#waiting.add(job)
      if (typeof size !== 'number') {
        size.then(
          (bytes) => {
            job.line = lineOf(bytes)
            this.#admit()
          },
          (error: Error) => this.#waiting.delete(job) && reject(error),
        )
      }
      this.#admit()
    })
  }

  #admit(): void {
    let backlog = false
    for (const job of this.#waiting) {
      if (this.#free[job.line] > 0 && !(backlog && job.line === 'arriving')) {
        this.#waiting.delete(job)
        job.start?.()
      } else backlog ||= job.line === 'large'
    }
  }
}
