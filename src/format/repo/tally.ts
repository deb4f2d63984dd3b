import { commonPrefix, type Span, spanOf } from '../bytes/buffers.ts'
import { decodeText } from '../bytes/text.ts'
import type { Archive } from './archive.ts'
import { type Entries, EntryCursor } from './entries.ts'

export interface CollectionSize {
  records: number
  /** The records' own bytes, without their keys. */
  bytes: number
}

/** A repo may give every record a collection of its own. Past this many they are counted together. */
export const MAX_TALLIED = 10_000
const OTHERS = '(others)'
const SLASH = 0x2f

/** Counts records by collection. Keys come in order, so a name is decoded only when it changes. */
export class Tally {
  records = 0
  readonly #collections = new Map<string, CollectionSize>()
  #prefix = spanOf(new Uint8Array(0))
  #current: CollectionSize | undefined

  add(batch: Uint8Array): void {
    for (const entry = new EntryCursor(batch); entry.next();) this.count(entry.key, entry.data.length)
  }

  count(key: Span, bytes: number): void {
    let size = this.#current
    if (!size || commonPrefix(this.#prefix, key) < this.#prefix.length) size = this.#begin(key.view())
    size.records++
    size.bytes += bytes
    this.records++
  }

  /** Adds what was counted apart, of keys that follow those counted so far. */
  merge(collections: Iterable<readonly [string, CollectionSize]>): void {
    for (const [name, { records, bytes }] of collections) {
      const size = this.#sizeOf(name)
      size.records += records
      size.bytes += bytes
      this.records += records
    }
  }

  /** The collections in the order in which they were met. */
  get list(): [string, CollectionSize][] {
    return [...this.#collections]
  }

  get collections(): Record<string, CollectionSize> {
    return Object.fromEntries(this.#collections)
  }

  #begin(key: Uint8Array): CollectionSize {
    const slash = key.indexOf(SLASH)
    const size = this.#sizeOf(decodeText(key, 0, slash < 0 ? key.length : slash))
    this.#prefix = spanOf(key.slice(0, slash + 1))
    this.#current = slash < 0 ? undefined : size
    return size
  }

  #sizeOf(name: string): CollectionSize {
    if (!this.#collections.has(name) && this.#collections.size >= MAX_TALLIED) name = OTHERS
    const size = this.#collections.get(name) ?? { records: 0, bytes: 0 }
    this.#collections.set(name, size)
    return size
  }
}

export async function tallyOf(entries: Entries): Promise<Tally> {
  const tally = new Tally()
  for await (const batch of entries) tally.add(batch)
  return tally
}

/** The archive, with its selected records counted however they are read. */
export function counting(archive: Archive, tally: Tally): Archive {
  return {
    ...archive,
    async *entries(selection) {
      for await (const batch of archive.entries(selection)) {
        tally.add(batch)
        yield batch
      }
    },
    tree: (selection) => archive.tree(selection).then((walk) => () => ({ ...walk(), tally })),
  }
}
