// What has been written to the store and has yet to reach its database. Reads look here first.
import { encodeEntry } from './encoding.ts'
import type { Entry, JournalCommit } from './entry.ts'
import { accountWrite, commitChecksum, indexedColumnsOf, noteWrite, type Write } from './schema.ts'

/** About what anything in a batch takes in memory beside its bytes. */
const ITEM_SIZE = 500

/** In each map, undefined stands for something that has been dropped. */
export class Batch {
  /** `before` is the entry as it was when this batch first changed it. */
  readonly entries = new Map<string, { before: Entry | undefined; after: Entry | undefined }>()
  readonly bodies = new Map<number, Uint8Array | undefined>()
  readonly commits = new Map<number, JournalCommit | undefined>()
  readonly notes = new Map<string, string | undefined>()
  /** Resolves once it is in the database, or cannot be written for now. */
  tried = Promise.withResolvers<void>()
  #blobBytes = 0

  get size(): number {
    return (
      this.#blobBytes +
      ITEM_SIZE * (this.entries.size + this.bodies.size + this.commits.size + this.notes.size)
    )
  }

  setEntry(key: string, before: Entry | undefined, after: Entry | undefined): void {
    const earlier = this.entries.get(key)
    if (earlier) earlier.after = after
    else this.entries.set(key, { before, after })
  }

  setBody(id: number, bytes: Uint8Array | undefined): void {
    this.#blobBytes += bytes?.length ?? 0
    this.bodies.set(id, bytes)
  }

  setCommit(id: number, commit: JournalCommit | undefined): void {
    this.#blobBytes += commit?.blocks.length ?? 0
    this.commits.set(id, commit)
  }

  /** With `isWhole`, they hold even for a database that has lost the rows which they change. */
  writes(isWhole = false): Write[] {
    const writes: Write[] = []
    for (const [id, bytes] of this.bodies) writes.push(bytes ? ['putBody', id, bytes] : ['dropBody', id])
    for (const [id, commit] of this.commits)
      writes.push(
        commit
          ? ['putCommit', id, commit.previous, commit.since, commitChecksum(commit), commit.blocks]
          : ['dropCommit', id],
      )
    for (const [key, { before, after }] of this.entries) {
      if (!after) writes.push(['dropAccount', key])
      else if (isWhole || !before || movesInIndexes(before, after)) writes.push(accountWrite(key, after))
      else writes.push(['updateAccount', encodeEntry(key, after), key])
      const [had, has] = [before?.collections, after?.collections]
      if (had === has) continue
      for (const id of had?.keys() ?? []) if (!has?.has(id)) writes.push(['dropMember', id, key])
      for (const id of has?.keys() ?? []) if (!had?.has(id)) writes.push(['putMember', id, key])
    }
    for (const [name, value] of this.notes) writes.push(noteWrite(name, value))
    return writes
  }
}

function movesInIndexes(before: Entry, after: Entry): boolean {
  const columns = indexedColumnsOf(before)
  return indexedColumnsOf(after).some((value, index) => value !== columns[index])
}
