import { isValidTid } from '@atproto/syntax'
import { recordLine, type RepoRecord } from '../../format/repo/record.ts'
import { type Reading, readingOf } from './reading.ts'
import { timeOf, valueOf } from './record-fields.ts'
import { RecordSearch, type Search } from './record-search.ts'

/** The verified records of one collection, newest first, and those of them that match a search. */
export class RecordShelf {
  readonly #all: RepoRecord[]
  readonly #search: RecordSearch
  #matches: RepoRecord[]

  /** `records` are in key order, which for keys that are TIDs is the order in time. */
  constructor(records: RepoRecord[]) {
    this.#all = records.reverse()
    if (!records.every(({ rkey }) => isValidTid(rkey))) {
      const times = new Map(records.map((record) => [record, timeOf(valueOf(record).createdAt) ?? 0]))
      records.sort((a, b) => (times.get(b) as number) - (times.get(a) as number))
    }
    this.#search = new RecordSearch(records)
    this.#matches = records
  }

  /** Keeps the records that match, and gives their number. */
  search(search: Search): number {
    this.#matches = this.#search.find(search)
    return this.#matches.length
  }

  rows(start: number, end: number): Reading[] {
    return this.#matches.slice(start, end).map((record) => readingOf(record, 'brief'))
  }

  reading(rkey: string): Reading | undefined {
    const record = this.#find(rkey)
    return record && readingOf(record, 'full')
  }

  /** The record's line, as `star-lite cat` prints it. */
  line(rkey: string): string | undefined {
    const record = this.#find(rkey)
    return record && recordLine(record)
  }

  exported(): Blob {
    return new Blob(this.#matches.map(recordLine), { type: 'application/jsonl' })
  }

  #find(rkey: string): RepoRecord | undefined {
    return this.#all.find((each) => each.rkey === rkey)
  }
}
