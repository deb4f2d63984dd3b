import { overloaded } from '../errors.ts'

/** Bounds the jobs that are running or waiting. Requests that join a job, or hit the cache, take no place. */
export class Queue {
  readonly #limit: number
  readonly #jobs = new Set<Promise<unknown>>()

  constructor(limit: number) {
    this.#limit = limit
  }

  get depth(): number {
    return this.#jobs.size
  }

  async admit<T>(job: () => Promise<T>): Promise<T> {
    if (this.depth >= this.#limit) throw overloaded(`the queue is full, at ${this.#limit} jobs (--max-queue)`)
    const running = job()
    this.#jobs.add(running)
    try {
      return await running
    } finally {
      this.#jobs.delete(running)
    }
  }

  async drained(): Promise<void> {
    while (this.depth > 0) await Promise.allSettled(this.#jobs)
  }
}
