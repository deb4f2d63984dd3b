import { closeSync, createReadStream, openSync, writeSync } from 'node:fs'
import { systemClock } from '../../runtime/clock.ts'
import { compareRevs } from '../../format/repo/rev.ts'
import { Vanished } from './body.ts'
import type { Entry } from './catalog.ts'

const MAX_SIZE = 16 << 20
const MAX_COMMITS = 4096

export interface Head {
  commit: string
  rev?: string
}

/**
 * The blocks of the commits that followed a snapshot, as the body of a CAR. Whoever reads them checks their hashes.
 * Its index is in memory alone, so the file is of no use after a restart, and is deleted then.
 */
export class CacheJournal {
  readonly startedAt = systemClock.now()
  /** The last commit in it. */
  head: Head
  /** The last commit that has been folded into the snapshot, and where its blocks end. */
  folded: Head & { end: number }
  size = 0
  readonly entry: Entry
  readonly #path: string
  /** For each commit, the rev that it follows and where its blocks begin. */
  readonly #commits: { since: string | undefined; start: number }[] = []

  constructor(entry: Entry, path: string, base: Head) {
    this.entry = entry
    this.#path = path
    this.head = { commit: base.commit, rev: base.rev }
    this.folded = { ...this.head, end: 0 }
  }

  get commits(): number {
    return this.#commits.length
  }

  hasRoomFor(bytes: number): boolean {
    return this.size + bytes <= MAX_SIZE && this.commits < MAX_COMMITS
  }

  append(head: Head, blocks: Uint8Array): void {
    const fd = openSync(this.#path, this.size === 0 ? 'wx' : 'r+')
    try {
      for (let done = 0; done < blocks.length;)
        done += writeSync(fd, blocks, done, blocks.length - done, this.size + done)
    } finally {
      closeSync(fd)
    }
    this.#commits.push({ since: this.head.rev, start: this.size })
    this.size += blocks.length
    this.head = head
  }

  /** Where the blocks that came after the rev begin, if it reaches back that far. */
  startAfter(rev: string): number | undefined {
    return this.#commits.findLast(({ since }) => compareRevs(since, rev) <= 0)?.start
  }

  async *read(start: number, end: number): AsyncGenerator<Uint8Array, void> {
    for await (const chunk of createReadStream(this.#path, {
      start,
      end: end - 1,
    }) as AsyncIterable<Uint8Array>) {
      start += chunk.length
      yield chunk
    }
    if (start < end) throw new Vanished('a journal is cut short')
  }
}
