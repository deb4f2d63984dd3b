import type { Queue } from './queue.ts'

/** Work that yields an output that can be followed while it runs, or undefined to withdraw that, and returns its result. */
export type Work<T> = AsyncGenerator<T | undefined, T>

/** A running piece of work that any number of requests wait on. It goes on if all of them hang up. */
export class Job<T> {
  readonly finished: Promise<T>
  #live: T | undefined
  #published = Promise.withResolvers<T>()

  constructor(work: Work<T>, queue: Queue) {
    this.finished = queue.admit(async () => {
      for (let next = await work.next(); ; next = await work.next()) {
        if (next.done) return next.value
        this.#live = next.value
        if (next.value === undefined) continue
        this.#published.resolve(next.value)
        this.#published = Promise.withResolvers()
      }
    })
  }

  /** The growing output as soon as there is one, or else the result. */
  async first(): Promise<T> {
    return this.#live ?? Promise.race([this.#published.promise, this.finished])
  }
}

/** At most one job for each key. */
export class Jobs<T> {
  readonly #running = new Map<string, Job<T>>()
  readonly #queue: Queue

  constructor(queue: Queue) {
    this.#queue = queue
  }

  get(key: string): Job<T> | undefined {
    return this.#running.get(key)
  }

  /** The key's job, which is started with `work` if there is none. */
  join(key: string, work: () => Work<T>): Job<T> {
    let job = this.#running.get(key)
    if (!job) {
      this.#running.set(key, (job = new Job(work(), this.#queue)))
      const forget = (): boolean => this.#running.delete(key)
      job.finished.then(forget, forget)
    }
    return job
  }
}
