import { systemClock } from '../clock.ts'
import { overloaded } from '../errors.ts'

/** A host that has begun no answer for this long is silent, and its jobs may be shed though their clients remain. */
const SILENCE = 2000

/** A client that waits for a job. Node's response to it will do. */
export interface Requester {
  readonly destroyed: boolean
}

/** What a job passes to its calls, so that it can be shed while one of them waits for its host. */
export interface Ticket {
  /** Aborts if the job is shed. */
  signal: AbortSignal
  /** A call begins to wait for this host. It calls the result when the answer begins, or when it fails. */
  onWait(this: void, host: string): (hasAnswered: boolean) => void
}

interface Admitted {
  controller: AbortController
  requesters: readonly Requester[]
}

interface AwaitedHost {
  /** When it last began an answer, or else when the waiting began. */
  heardAt: number
  jobs: Set<Admitted>
}

/**
 * Bounds the jobs that are running or waiting. Requests that join a job, or hit the cache, take no place. When it is
 * full, a job that only waits for a host is shed to make room, if its clients have left or the host is silent.
 */
export class Queue {
  readonly #limit: number
  readonly #running = new Set<Promise<unknown>>()
  /** Jobs that have been shed and have yet to end. An attempt to connect cannot be cut short. */
  readonly #shed = new Set<Admitted>()
  readonly #hosts = new Map<string, AwaitedHost>()

  constructor(limit: number) {
    this.#limit = limit
  }

  get depth(): number {
    return this.#running.size - this.#shed.size
  }

  /** The caller may add to `requesters` while the job runs. */
  async admit<T>(work: (ticket: Ticket) => Promise<T>, requesters: readonly Requester[]): Promise<T> {
    if (this.depth >= this.#limit) this.#makeRoom()
    const job = { controller: new AbortController(), requesters }
    const running = work({ signal: job.controller.signal, onWait: (host) => this.#wait(job, host) })
    this.#running.add(running)
    try {
      return await running
    } finally {
      this.#running.delete(running)
      this.#shed.delete(job)
    }
  }

  async drained(): Promise<void> {
    while (this.#running.size > 0) await Promise.allSettled(this.#running)
  }

  #wait(job: Admitted, name: string): (hasAnswered: boolean) => void {
    const host = this.#hosts.get(name) ?? { heardAt: systemClock.now(), jobs: new Set() }
    this.#hosts.set(name, host)
    host.jobs.add(job)
    return (hasAnswered) => {
      if (hasAnswered) host.heardAt = systemClock.now()
      if (host.jobs.delete(job) && host.jobs.size === 0) this.#hosts.delete(name)
    }
  }

  /** Sheds from the end of the longest queue, so that the calls which are nearest to an answer go last. */
  #makeRoom(): void {
    const full = `the queue is full, at ${this.#limit} jobs (--max-queue)`
    const silentSince = systemClock.now() - SILENCE
    let best: { job: Admitted; name: string; rank: number } | undefined
    for (const [name, { heardAt, jobs }] of this.#hosts) {
      for (const job of jobs) {
        const isAbandoned = job.requesters.every(({ destroyed }) => destroyed)
        if (this.#shed.has(job) || (!isAbandoned && heardAt > silentSince)) continue
        const rank = jobs.size + (isAbandoned ? this.#running.size : 0)
        if (!best || rank >= best.rank) best = { job, name, rank }
      }
    }
    if (!best || this.#shed.size >= this.#limit) throw overloaded(full)
    this.#shed.add(best.job)
    best.job.controller.abort(overloaded(`${best.name} has not answered yet, and ${full}`))
  }
}
