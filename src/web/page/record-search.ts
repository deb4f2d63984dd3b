import { fieldsOf, type ListedRecord, valueOf } from './record-fields.ts'

export interface Search {
  query: string
  /** Look in every field, and not only in the text. */
  everywhere: boolean
  /** The DID and the handle by which an `at://` address may name these records' account. */
  owners: string[]
}

/** A record's strings, folded for searching. */
interface Searchable {
  text: string
  rest: string
  key: string
}

const ADDRESS = /^(https?:\/\/|at:\/\/|did:)/

/** The accents of Latin, Greek and Cyrillic. In other scripts a mark may be a vowel, or make another letter. */
const ACCENTS = /[\u0300-\u036f]/g
/** Letters that Unicode does not take apart, and characters whose shape depends on the keyboard or the position. */
const PLAIN: Record<string, string> = { ø: 'o', ł: 'l', đ: 'd', ı: 'i', ς: 'σ', '‘': "'", '’': "'" }
const NOT_PLAIN = new RegExp(`[${Object.keys(PLAIN).join('')}]`, 'g')

function folded(text: string): string {
  const bare = text.toLowerCase().normalize('NFD').replace(ACCENTS, '').normalize()
  return bare.replace(NOT_PLAIN, (char) => PLAIN[char])
}

/** A record's text is its `text` and `title`. One that has no `text` field offers all of its words. */
function searchableOf(record: ListedRecord): Searchable {
  const value = valueOf(record)
  const hasText = typeof value.text === 'string'
  const text: string[] = []
  const rest = [record.rkey]
  for (const field of fieldsOf(value)) {
    const isText = hasText ? field.path === 'text' || field.path === 'title' : field.kind === 'words'
    ;(isText ? text : rest).push(field.value)
  }
  return {
    text: folded(text.join('\n')),
    rest: folded(rest.join('\n')),
    key: folded(`${record.collection}/${record.rkey}`),
  }
}

/** Searches a collection. Its records are decoded at the first search, and only then. */
export class RecordSearch {
  readonly #records: ListedRecord[]
  #searchables: Searchable[] | undefined

  constructor(records: ListedRecord[]) {
    this.#records = records
  }

  /** The records that hold every word. An address is found outside the text too, and a record by its own address or rkey. */
  find({ query, everywhere, owners }: Search): ListedRecord[] {
    const terms = folded(query).split(/\s+/).filter(Boolean)
    if (terms.length === 0) return this.#records
    const searchables = (this.#searchables ??= this.#records.map(searchableOf))
    const tests = terms.map((term) => {
      const [anywhere, asKey] = [everywhere || ADDRESS.test(term), `${term}\n`]
      const start = owners.map((owner) => folded(`at://${owner}/`)).find((each) => term.startsWith(each))
      const named = start && term.slice(start.length)
      return ({ text, rest, key }: Searchable) =>
        key === named ||
        text.includes(term) ||
        (anywhere ? rest.includes(term) : rest === term || rest.startsWith(asKey))
    })
    return this.#records.filter((_, index) => tests.every((test) => test(searchables[index])))
  }
}
