import type { RepoRecord } from '../format/repo/record.ts'
import { fieldsOf, valueOf } from './record-fields.ts'

export interface Search {
  query: string
  /** Look in every field, and not only in the text. */
  everywhere: boolean
}

/** A record's strings, folded for searching. */
interface Searchable {
  text: string
  rest: string
}

const ADDRESS = /^(https?:\/\/|at:\/\/|did:)/

/** Case, the composing of accents and the shape of an apostrophe all depend on the keyboard. */
function folded(text: string): string {
  return text.normalize().toLowerCase().replace(/[‘’]/g, "'").replaceAll('ς', 'σ')
}

/** A record's text is its `text` and `title`. One that has no `text` field offers all of its words. */
function searchableOf(record: RepoRecord): Searchable {
  const value = valueOf(record)
  const hasText = typeof value.text === 'string'
  const text: string[] = []
  const rest = [record.rkey]
  for (const field of fieldsOf(value)) {
    const isText = hasText ? field.path === 'text' || field.path === 'title' : field.kind === 'words'
    ;(isText ? text : rest).push(field.value)
  }
  return { text: folded(text.join('\n')), rest: folded(rest.join('\n')) }
}

/** Searches a collection. Its records are decoded at the first search, and only then. */
export class RecordSearch {
  readonly #records: RepoRecord[]
  #searchables: Searchable[] | undefined

  constructor(records: RepoRecord[]) {
    this.#records = records
  }

  /** The records that hold every word. An address or a whole rkey is found outside the text too. */
  find({ query, everywhere }: Search): RepoRecord[] {
    const terms = folded(query).split(/\s+/).filter(Boolean)
    if (terms.length === 0) return this.#records
    const searchables = (this.#searchables ??= this.#records.map(searchableOf))
    const tests = terms.map((term) => {
      const [anywhere, asKey] = [everywhere || ADDRESS.test(term), `${term}\n`]
      return ({ text, rest }: Searchable) =>
        text.includes(term) || (anywhere ? rest.includes(term) : rest === term || rest.startsWith(asKey))
    })
    return this.#records.filter((_, index) => tests.every((test) => test(searchables[index])))
  }
}
