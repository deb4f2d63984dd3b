import type { Agenda } from './agenda.ts'
import type { Queue, Requester, Ticket } from './queue.ts'

/** Offers an output that can be followed while it grows, or withdraws it. */
export type Publish<T> = (growing: T | undefined) => void

export type Work<T> = (publish: Publish<T>, ticket: Ticket) => Promise<T>

/** A piece of work that any number of requests wait on. It goes on if all of them hang up, unless the queue sheds it. */
export class Job<T> {
  readonly finished: Promise<T>
  readonly #requesters: Requester[] = []
  #growing: T | undefined
  #published = Promise.withResolvers<T>()

  constructor(start: (publish: Publish<T>, requesters: Requester[]) => Promise<T>) {
    const publish: Publish<T> = (growing) => {
      this.#growing = growing
      if (growing === undefined) return
      this.#published.resolve(growing)
      this.#published = Promise.withResolvers()
    }
    this.finished = start(publish, this.#requesters)
  }

  /** Notes a client that waits for the job. A job that has output is never shed, so it need not know. */
  addRequester(requester: Requester): this {
    if (this.#growing === undefined) this.#requesters.push(requester)
    return this
  }

  /** The growing output as soon as there is one, or else the result. */
  async first(): Promise<T> {
    return this.#growing ?? Promise.race([this.#published.promise, this.finished])
  }
}

/** At most one job for each key. Each takes a place in the queue, and runs under its key's lock in the agenda. */
export class Jobs<T> {
  readonly #running = new Map<string, Job<T>>()
  readonly #queue: Queue
  readonly #agenda: Agenda

  constructor(queue: Queue, agenda: Agenda) {
    this.#queue = queue
    this.#agenda = agenda
  }

  get(key: string): Job<T> | undefined {
    return this.#running.get(key)
  }

  /** The key's job, which is started with `work` if there is none. */
  join(key: string, work: Work<T>): Job<T> {
    const running = this.#running.get(key)
    if (running) return running
    const forget = (): void => {
      if (this.#running.get(key) === job) this.#running.delete(key)
    }
    // It is forgotten before the key's next task runs, so a request that waited for a later event cannot join it.
    const job: Job<T> = new Job((publish, requesters) =>
      this.#queue.admit(
        (ticket) => this.#agenda.run(key, () => work(publish, ticket).finally(forget)),
        requesters,
      ),
    )
    this.#running.set(key, job)
    job.finished.catch(forget)
    return job
  }
}
