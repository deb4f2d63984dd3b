import { jsonLine, recordLine } from '../../format/repo/record.ts'
import { type Reading, readingOf } from './reading.ts'
import { isInOrderOfTime, type ListedRecord, timeOf, valueOf } from './record-fields.ts'
import { RecordSearch, type Search } from './record-search.ts'

function lineOf(record: ListedRecord): string {
  return 'deleted' in record ? jsonLine(record) : recordLine(record)
}

/** The verified records of one collection, or the newest of them, newest first, and those of them that match a search. */
export class RecordShelf {
  readonly #all: ListedRecord[]
  readonly #search: RecordSearch
  readonly #hasBlobs: boolean
  #matches: ListedRecord[]

  /** `records` are in descending order of their keys. */
  constructor(records: ListedRecord[], hasBlobs = false) {
    this.#all = records
    if (!isInOrderOfTime(records)) {
      const times = new Map(records.map((record) => [record, timeOf(valueOf(record).createdAt) ?? 0]))
      records.sort((a, b) => (times.get(b) as number) - (times.get(a) as number))
    }
    this.#search = new RecordSearch(records)
    this.#matches = records
    this.#hasBlobs = hasBlobs
  }

  /** Keeps the records that match, and gives their number. */
  search(search: Search): number {
    this.#matches = this.#search.find(search)
    return this.#matches.length
  }

  rows(start: number, end: number): Reading[] {
    return this.#matches.slice(start, end).map((record) => readingOf(record, 'brief', this.#hasBlobs))
  }

  reading(rkey: string): Reading | undefined {
    const record = this.#find(rkey)
    return record && readingOf(record, 'full', this.#hasBlobs)
  }

  /** The record's line, as `star-lite cat` prints it. */
  line(rkey: string): string | undefined {
    const record = this.#find(rkey)
    return record && lineOf(record)
  }

  exported(): Blob {
    return new Blob(this.#matches.map(lineOf), { type: 'application/jsonl' })
  }

  #find(rkey: string): ListedRecord | undefined {
    return this.#all.find((each) => each.rkey === rkey)
  }
}
