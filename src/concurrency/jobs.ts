/** Offers an output that can be followed while the job runs, or with undefined withdraws it. */
export type Publish<T> = (live: T | undefined) => void

/** A running piece of work that any number of requests wait on. It goes on if all of them hang up. */
export class Job<T> {
  readonly finished: Promise<T>
  #live: T | undefined
  #published = Promise.withResolvers<T>()

  constructor(run: (publish: Publish<T>) => Promise<T>) {
    this.finished = run((live) => {
      this.#live = live
      if (live === undefined) return
      this.#published.resolve(live)
      this.#published = Promise.withResolvers()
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

  get(key: string): Job<T> | undefined {
    return this.#running.get(key)
  }

  start(key: string, run: (publish: Publish<T>) => Promise<T>): Job<T> {
    const job = new Job<T>((publish) => run(publish).finally(() => this.#running.delete(key)))
    job.finished.catch(() => undefined)
    this.#running.set(key, job)
    return job
  }
}
