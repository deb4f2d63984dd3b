// First-in, first-out queues: one in memory, and one that goes to disk.
import { decodeText, encodeText } from '../../format/bytes/text.ts'
import type { Spool } from '../../format/spill/spool.ts'

export interface JobQueue<Job> {
  readonly size: number
  push(job: Job): void
  /** The queue must not be empty. */
  shift(): Job
  /** Returns whether the job was there. A queue on disk lacks this. */
  delete?(job: Job): boolean
}

export class Fifo<Job> implements JobQueue<Job> {
  #incoming: Job[] = []
  /** The next one is last. */
  #outgoing: Job[] = []

  get size(): number {
    return this.#incoming.length + this.#outgoing.length
  }

  push(job: Job): void {
    this.#incoming.push(job)
  }

  shift(): Job {
    if (this.#outgoing.length === 0)
      [this.#incoming, this.#outgoing] = [this.#outgoing, this.#incoming.reverse()]
    return this.#outgoing.pop() as Job
  }

  delete(job: Job): boolean {
    const jobs = [this.#outgoing, this.#incoming].find((each) => each.includes(job))
    return jobs?.splice(jobs.indexOf(job), 1) !== undefined
  }
}

/** So many jobs are written to the spool at a time. */
const CHUNK = 32

/** Makes queues that share a spool, so that a list which is sorted by host costs no memory. Jobs have to be plain JSON. */
export function spooledQueues<Job>(spool: Spool): () => JobQueue<Job> {
  let spooledChunks = 0
  const write = (jobs: Job[]): { offset: number; length: number } => {
    // A run that follows never ends, so the room of the jobs that have gone is taken back.
    if (spooledChunks++ === 0) spool.clear()
    const [offset, bytes] = [spool.length, encodeText(JSON.stringify(jobs))]
    spool.append(bytes)
    return { offset, length: bytes.length }
  }
  const read = ({ offset, length }: { offset: number; length: number }): Job[] => {
    const bytes = new Uint8Array(length)
    spool.copyTo(bytes, offset, length)
    spooledChunks--
    return JSON.parse(decodeText(bytes)) as Job[]
  }
  return () => {
    const chunks = new Fifo<ReturnType<typeof write>>()
    const incoming: Job[] = []
    let outgoing: Job[] = []
    return {
      get size() {
        return incoming.length + CHUNK * chunks.size + outgoing.length
      },
      push(job) {
        if (incoming.push(job) === CHUNK) chunks.push(write(incoming.splice(0)))
      },
      shift() {
        if (outgoing.length === 0)
          outgoing = (chunks.size > 0 ? read(chunks.shift()) : incoming.splice(0)).reverse()
        return outgoing.pop() as Job
      },
    }
  }
}
