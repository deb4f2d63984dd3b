import { decodeText, encodeText } from '../format/bytes/text.ts'
import type { Spool } from '../format/spill/spool.ts'

const CHUNK = 32

interface Line {
  /** Those that are in memory, the next one last. */
  ready: string[]
  incoming: string[]
  chunks: { offset: number; length: number }[]
  running: number
  pausedUntil: number
}

/** A line of waiting accounts for each host. Long lines go to disk, so a list that is sorted by host costs no memory. */
export class HostLines<Job extends { host: string }> {
  waiting = 0
  running = 0
  readonly #lines = new Map<string, Line>()
  readonly #spool: Spool

  constructor(spool: Spool) {
    this.#spool = spool
  }

  /** The hosts that have accounts waiting for a pause to end. */
  get paused(): string[] {
    const now = Date.now()
    return [...this.#lines]
      .filter(([, line]) => line.pausedUntil > now && hasWaiting(line))
      .map(([host]) => host)
  }

  add(job: Job): void {
    const line = this.#lineOf(job.host)
    this.waiting++
    if (line.incoming.push(JSON.stringify(job)) < CHUNK) return
    const bytes = encodeText(line.incoming.splice(0).join('\n'))
    line.chunks.push({ offset: this.#spool.length, length: bytes.length })
    this.#spool.append(bytes)
  }

  pause(host: string, until: number): void {
    const line = this.#lineOf(host)
    line.pausedUntil = Math.max(line.pausedUntil, until)
  }

  /**
   * A job of the host that has the fewest running. No host gets more than its share of `places`, and while more
   * accounts may come, one share is kept for a host that has not been met yet.
   */
  take(places: number, mostForHost: number, moreToCome: boolean): Job | undefined {
    const now = Date.now()
    let best: [string, Line] | undefined
    let busy = Number(moreToCome)
    for (const [host, line] of this.#lines) {
      if (line.pausedUntil > now) continue
      if (hasWaiting(line)) {
        busy++
        if (!best || line.running < best[1].running) best = [host, line]
      } else if (line.running === 0) this.#lines.delete(host)
    }
    if (!best || this.running >= places || best[1].running >= Math.min(Math.ceil(places / busy), mostForHost))
      return undefined
    const [host, line] = best
    // To the back, so that hosts with as many running take turns.
    this.#lines.delete(host)
    this.#lines.set(host, line)
    if (line.ready.length === 0) line.ready = this.#nextChunk(line).reverse()
    line.running++
    this.running++
    this.waiting--
    return JSON.parse(line.ready.pop() as string) as Job
  }

  done({ host }: Job): void {
    this.#lineOf(host).running--
    this.running--
  }

  #nextChunk(line: Line): string[] {
    const chunk = line.chunks.shift()
    if (!chunk) return line.incoming.splice(0)
    const bytes = new Uint8Array(chunk.length)
    this.#spool.copyTo(bytes, chunk.offset, chunk.length)
    return decodeText(bytes).split('\n')
  }

  #lineOf(host: string): Line {
    let line = this.#lines.get(host)
    if (!line)
      this.#lines.set(host, (line = { ready: [], incoming: [], chunks: [], running: 0, pausedUntil: 0 }))
    return line
  }
}

function hasWaiting({ ready, incoming, chunks }: Line): boolean {
  return ready.length + incoming.length + chunks.length > 0
}
