import { isValidTid } from '@atproto/syntax'
import { isMap } from '../format/bytes/cbor.ts'
import { printable } from '../format/bytes/text.ts'
import type { Json, JsonObject } from '../format/json.ts'
import { contentOf, recordLine, type RepoRecord } from '../format/repo/record.ts'

/** A record as a line of the list. */
export interface Row {
  rkey: string
  when: string
  preview: string
}

const PREVIEW_SIZE = 240
/** The fields that say most about a record, in that order. */
const TELLING = ['text', 'displayName', 'name', 'title', 'description', 'subject']

function valueOf({ bytes }: RepoRecord): JsonObject {
  const { value, error } = contentOf(bytes)
  return isMap(value) ? value : { content: value ?? error }
}

/** Every string and number in a value. */
function wordsOf(value: Json): string {
  if (typeof value !== 'object' || value === null) return String(value)
  return Object.entries(value)
    .flatMap(([key, item]) => (key === '$type' ? [] : wordsOf(item)))
    .join(' ')
}

/** The verified records of one collection, newest first, and those of them that match a search. */
export class RecordShelf {
  readonly #all: RepoRecord[]
  #words: string[] | undefined
  #matches: RepoRecord[]

  /** `records` are in key order, which for keys that are TIDs is the order in time. */
  constructor(records: RepoRecord[]) {
    this.#all = records.reverse()
    if (!records.every(({ rkey }) => isValidTid(rkey))) {
      const times = new Map(
        records.map((record) => [record, Date.parse(wordsOf(valueOf(record).createdAt ?? '')) || 0]),
      )
      records.sort((a, b) => (times.get(b) as number) - (times.get(a) as number))
    }
    this.#matches = records
  }

  /** Keeps the records that hold every word, and gives their number. */
  search(query: string): number {
    const terms = query.toLowerCase().split(/\s+/).filter(Boolean)
    if (terms.length > 0)
      this.#words ??= this.#all.map((record) => `${record.rkey} ${wordsOf(valueOf(record))}`.toLowerCase())
    this.#matches = this.#all.filter((_, index) => terms.every((term) => this.#words?.[index].includes(term)))
    return this.#matches.length
  }

  rows(start: number, end: number): Row[] {
    return this.#matches.slice(start, end).map((record) => {
      const { createdAt, ...value } = valueOf(record)
      const telling = TELLING.map((name) => value[name]).find(Boolean) ?? value
      const words = wordsOf(isMap(telling) && telling.uri ? telling.uri : telling)
      const when = typeof createdAt === 'string' ? createdAt.slice(0, 16).replace('T', ' ') : ''
      return {
        rkey: record.rkey,
        when: printable(when),
        preview: printable(words.slice(0, PREVIEW_SIZE).replace(/\s+/g, ' ')),
      }
    })
  }

  /** The record's line, as `star-lite cat` prints it. */
  line(rkey: string): string | undefined {
    const record = this.#all.find((each) => each.rkey === rkey)
    return record && recordLine(record)
  }

  exported(): Blob {
    return new Blob(this.#matches.map(recordLine), { type: 'application/jsonl' })
  }
}
