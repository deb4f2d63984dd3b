// Shares a number of places among the jobs of many hosts. Starting a job costs the same however many hosts there are.
import type { Cancel, Clock } from '../clock.ts'
import { Fifo, type JobQueue } from './job-queue.ts'
import { type Link, RankedList } from './ranked-list.ts'

/** A job that has waited this long for its host gives up its place, and keeps only its share of that host. */
const STALL = 250
/** Each stalled job has a socket open, so past this many they keep their places. */
const MAX_STALLED = 512
/** How often the scheduler looks again while jobs wait for something that sends it no event. */
const POLL = 50
/** Urgent jobs stay in memory, so past this many for one host the rest wait like any other. */
const MAX_URGENT = 1000

/** A host has to send this many bytes to count as having answered, so that a trickle holds no place. */
export const PROGRESS = 16 << 10

/** A running job's hold on a place. A job begins as one that waits for its host. */
export interface Slot {
  /** The job is about to wait for its host. If that lasts, another job gets the place. */
  wait(): void
  /** The job is about to use this machine's memory and CPU. Resolves once it has a place again. */
  work(): Promise<void>
}

export interface SchedulerOptions<Job> {
  places: number
  clock: Clock
  /** How many of a host's jobs may run at a time, at least 1. It is asked again whenever one is added or ends. */
  widthOf(host: string): number
  /** Runs a job. It must not reject. */
  run(job: Job, slot: Slot): Promise<void>
  /** While this is true no job is started. */
  isHeldBack?(): boolean
  /** Makes the queue of a host, which by default is in memory. */
  newQueue?(): JobQueue<Job>
}

interface Host<Job> extends Link<Host<Job>> {
  name: string
  urgent: Fifo<Job>
  queue: JobQueue<Job>
  running: number
  finished: number
}

/** `waitingSince` is undefined while the job works. */
interface Holder {
  waitingSince: number | undefined
}

/** A free place goes to the host that has the fewest jobs running. */
export class Scheduler<Job> {
  /** How many jobs have yet to start. */
  waiting = 0
  running = 0
  readonly #options: SchedulerOptions<Job>
  /** Only those with a job that waits or runs. */
  readonly #hosts = new Map<string, Host<Job>>()
  /** The hosts that could start a job, by how many they have running. */
  readonly #ready = new RankedList<Host<Job>>()
  readonly #pauses = new Map<string, { until: number; cancel: Cancel }>()
  readonly #holders = new Set<Holder>()
  /** Stalled jobs that want a place back. They go before any new job. */
  readonly #returning = new Fifo<() => void>()
  #cancelPoll: Cancel | undefined
  #isFilling = false
  #isClosed = false

  constructor(options: SchedulerOptions<Job>) {
    this.#options = options
  }

  /** Whether another job would only wait, whichever host it is for. */
  get isBusy(): boolean {
    return this.#holders.size >= this.#options.places || this.#options.isHeldBack?.() === true
  }

  /** The hosts whose jobs wait for a pause to end. */
  get pausedHosts(): string[] {
    return [...this.#pauses.keys()].filter((name) => this.#hosts.has(name))
  }

  add(name: string, job: Job, isUrgent = false): void {
    const host = this.#hostOf(name)
    if (isUrgent && host.urgent.size < MAX_URGENT) host.urgent.push(job)
    else host.queue.push(job)
    this.waiting++
    this.#rank(host)
    this.#fill()
  }

  /** Takes back a job that has yet to start, if its queue is in memory. */
  remove(name: string, job: Job): void {
    const host = this.#hostOf(name)
    if (host.urgent.delete(job) || host.queue.delete?.(job)) this.waiting--
    this.#rank(host)
  }

  countsOf(name: string): { waiting: number; running: number } {
    const host = this.#hosts.get(name)
    return { waiting: host ? host.urgent.size + host.queue.size : 0, running: host?.running ?? 0 }
  }

  /** Asks `widthOf` again, for a width that has changed while no job was added or ended. */
  widthChanged(name: string): void {
    this.#rank(this.#hostOf(name))
    this.#fill()
  }

  /** Starts none of the host's jobs before that time. */
  pause(name: string, until: number): void {
    const { clock } = this.#options
    const earlier = this.#pauses.get(name)
    if (this.#isClosed || (earlier && earlier.until >= until)) return
    earlier?.cancel()
    const cancel = clock.after(until - clock.now(), () => {
      this.#pauses.delete(name)
      this.widthChanged(name)
    })
    this.#pauses.set(name, { until, cancel })
    this.#rank(this.#hostOf(name))
  }

  /** Starts no more jobs. Those that are running go on. */
  close(): void {
    this.#isClosed = true
    this.#cancelPoll?.()
    for (const { cancel } of this.#pauses.values()) cancel()
    while (this.#returning.size > 0) this.#returning.shift()()
  }

  #hostOf(name: string): Host<Job> {
    let host = this.#hosts.get(name)
    if (!host) {
      const queue = this.#options.newQueue?.() ?? new Fifo<Job>()
      this.#hosts.set(name, (host = { name, urgent: new Fifo(), queue, running: 0, finished: 0 }))
    }
    return host
  }

  /** A host starts with its share of the places, and earns more by finishing jobs. So dead hosts stall few jobs each. */
  #widthOf({ name, finished }: Host<Job>): number {
    const share = Math.max(Math.ceil(this.#options.places / this.#hosts.size), 2)
    return this.#pauses.has(name) ? 0 : Math.min(this.#options.widthOf(name), share + finished)
  }

  #rank(host: Host<Job>): void {
    const hasJobs = host.urgent.size + host.queue.size > 0
    this.#ready.set(host, hasJobs && host.running < this.#widthOf(host) ? host.running : undefined)
    if (!hasJobs && host.running === 0) this.#hosts.delete(host.name)
  }

  #fill(): void {
    // A job may add another as it starts.
    if (this.#isFilling || this.#isClosed) return
    this.#isFilling = true
    while (this.#holders.size < this.#options.places && this.#givePlace());
    this.#isFilling = false
    if (this.#cancelPoll || (this.#returning.size === 0 && !this.#ready.first && !this.isBusy)) return
    this.#cancelPoll = this.#options.clock.after(POLL, () => {
      this.#cancelPoll = undefined
      this.#releaseStalled()
      this.#fill()
    })
  }

  /** Returns false if no job can take one. */
  #givePlace(): boolean {
    if (this.#returning.size > 0) {
      this.#returning.shift()()
      return true
    }
    const host = this.#ready.first
    if (!host || this.#isClosed || this.#options.isHeldBack?.()) return false
    void this.#run(host, (host.urgent.size > 0 ? host.urgent : host.queue).shift())
    return true
  }

  async #run(host: Host<Job>, job: Job): Promise<void> {
    const { clock } = this.#options
    const holder: Holder = { waitingSince: clock.now() }
    let hasEnded = false
    const slot: Slot = {
      wait: () => void (holder.waitingSince = clock.now()),
      work: async () => {
        holder.waitingSince = undefined
        if (this.#holders.has(holder) || this.#isClosed) return
        await new Promise<void>((resolve) => {
          this.#returning.push(() => resolve(void (hasEnded || this.#holders.add(holder))))
          this.#fill()
        })
      },
    }
    this.#holders.add(holder)
    this.waiting--
    this.running++
    host.running++
    this.#rank(host)
    await this.#options.run(job, slot)
    hasEnded = true
    this.#holders.delete(holder)
    this.running--
    host.running--
    host.finished++
    this.#rank(host)
    this.#fill()
  }

  #releaseStalled(): void {
    const since = this.#options.clock.now() - STALL
    for (const holder of this.#holders) {
      if (this.running - this.#holders.size >= MAX_STALLED) return
      if ((holder.waitingSince ?? Infinity) <= since) this.#holders.delete(holder)
    }
  }
}
