import { decodeText, encodeText } from '../format/bytes/text.ts'
import type { Spool } from '../format/spill/spool.ts'

const CHUNK = 32
/** A host's urgent jobs are in memory, so past this many the rest wait like any other. */
const MAX_URGENT = 1000

interface HostQueue {
  /** These go first. */
  urgent: string[]
  /** Those that are in memory, the next one last. */
  ready: string[]
  incoming: string[]
  chunks: { offset: number; length: number }[]
  running: number
}

/** A queue of waiting accounts for each host. Long queues go to disk, so a list that is sorted by host costs no memory. */
export class HostQueues<Job extends { host: string }> {
  waiting = 0
  running = 0
  readonly #queues = new Map<string, HostQueue>()
  readonly #spool: Spool

  readonly #widthOf: (host: string) => number

  /** `widthOf` says how many of a host's jobs may run just now. */
  constructor(spool: Spool, widthOf: (host: string) => number) {
    this.#spool = spool
    this.#widthOf = widthOf
  }

  /** The hosts that have accounts waiting for a pause to end. */
  get paused(): string[] {
    return [...this.#queues]
      .filter(([host, queue]) => hasWaiting(queue) && this.#widthOf(host) === 0)
      .map(([host]) => host)
  }

  add(job: Job, isUrgent = false): void {
    const queue = this.#queueOf(job.host)
    // A run that follows never ends, so the room of the jobs that have gone is taken back.
    if (this.waiting++ === 0) this.#spool.clear()
    if (isUrgent && queue.urgent.length < MAX_URGENT) return void queue.urgent.push(JSON.stringify(job))
    if (queue.incoming.push(JSON.stringify(job)) < CHUNK) return
    const bytes = encodeText(queue.incoming.splice(0).join('\n'))
    queue.chunks.push({ offset: this.#spool.length, length: bytes.length })
    this.#spool.append(bytes)
  }

  /**
   * A job of the host that has the fewest running. No host gets more than its share of `places`, and while more
   * accounts may come, one share is kept for a host that has not been met yet.
   */
  take(places: number, moreToCome: boolean): Job | undefined {
    if (this.running >= places) return undefined
    let best: [string, HostQueue] | undefined
    let busy = Number(moreToCome)
    for (const [host, queue] of this.#queues) {
      if (!hasWaiting(queue)) {
        if (queue.running === 0) this.#queues.delete(host)
        continue
      }
      const width = this.#widthOf(host)
      if (width > 1) busy++
      if (queue.running < width && (!best || queue.running < best[1].running)) best = [host, queue]
    }
    if (!best || best[1].running >= Math.ceil(places / Math.max(busy, 1))) return undefined
    const [host, queue] = best
    // To the back, so that hosts with as many running take turns.
    this.#queues.delete(host)
    this.#queues.set(host, queue)
    const urgent = queue.urgent.shift()
    if (urgent === undefined && queue.ready.length === 0) queue.ready = this.#nextChunk(queue).reverse()
    queue.running++
    this.running++
    this.waiting--
    return JSON.parse(urgent ?? (queue.ready.pop() as string)) as Job
  }

  done({ host }: Job): void {
    this.#queueOf(host).running--
    this.running--
  }

  #nextChunk(queue: HostQueue): string[] {
    const chunk = queue.chunks.shift()
    if (!chunk) return queue.incoming.splice(0)
    const bytes = new Uint8Array(chunk.length)
    this.#spool.copyTo(bytes, chunk.offset, chunk.length)
    return decodeText(bytes).split('\n')
  }

  #queueOf(host: string): HostQueue {
    let queue = this.#queues.get(host)
    if (!queue)
      this.#queues.set(host, (queue = { urgent: [], ready: [], incoming: [], chunks: [], running: 0 }))
    return queue
  }
}

function hasWaiting({ urgent, ready, incoming, chunks }: HostQueue): boolean {
  return urgent.length + ready.length + incoming.length + chunks.length > 0
}
