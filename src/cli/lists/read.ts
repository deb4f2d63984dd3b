// Reads lists of accounts as people save them.
import { createInterface } from 'node:readline'
import { Readable } from 'node:stream'
import { parse } from 'csv-parse/sync'
import { isDid, parseAccount } from '../../format/account/parse.ts'
import { Input } from '../../format/bytes/input.ts'
import { quote } from '../../format/bytes/text.ts'
import { ArgumentError, messageOf } from '../../format/errors.ts'

/** Rows that are looked at to find the separator and the column. */
const SAMPLE = 50
const SEPARATORS = [',', ';', '\t', '|']
const HEADING = /^(dids?|handles?|accounts?|actors?|repos?|users?|user ?names?|profiles?)\b/i
/** A quoted cell may run over several lines. One that runs over more has a stray quote. */
const MAX_ROW_LINES = 20

interface Row {
  number: number
  text: string
}

export type Listed = { account: string } | { line: number; fault: string } | { note: string }

async function* decoded(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<string, void> {
  const input = new Input(chunks)
  const [a, b] = await input.peek(2)
  // Without a byte-order mark, UTF-16 shows in the zero byte of its first letter.
  const decoder = new TextDecoder(
    (a === 0xff && b === 0xfe) || (a && b === 0)
      ? 'utf-16le'
      : (a === 0xfe && b === 0xff) || (a === 0 && b)
        ? 'utf-16be'
        : 'utf-8',
  )
  for await (const chunk of input.rest()) yield decoder.decode(chunk, { stream: true })
  yield decoder.decode()
}

function isComment(text: string): boolean {
  return /^\s*"?(#|\/\/)(?!\s*"?[,;\t])/.test(text)
}

async function* rowsOf(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Row, void> {
  let number = 0
  const open: Row[] = []
  const quotesIn = (rows: Row[]): number =>
    rows.reduce((count, { text }) => count + text.split('"').length - 1, 0)
  for await (const line of createInterface({ input: Readable.from(decoded(chunks)), crlfDelay: Infinity })) {
    const row = { number: ++number, text: line.replaceAll('\ufeff', '').replaceAll('\x1a', '') }
    if (
      open.length === 0 &&
      (isComment(row.text) || /^[\s,;|"]*$/.test(row.text) || /^sep=.$/.test(row.text))
    )
      continue
    open.push(row)
    if (quotesIn(open) % 2 === 0 || !/(^|[,;\t|])\s*"/.test(open[0].text))
      yield {
        number: open[0].number,
        text: open
          .splice(0)
          .map(({ text }) => text)
          .join('\n'),
      }
    else if (open.length === MAX_ROW_LINES) yield* open.splice(0)
  }
  yield* open
}

function cellsOf(text: string, delimiter: string): string[] {
  try {
    const cells = text.includes('"')
      ? parse(text, { delimiter, relax_quotes: true, trim: true })[0]
      : text.split(delimiter)
    return cells.map((cell) =>
      cell
        .replace(/\s+(#|\/\/\s).*$/s, '')
        .trim()
        .replace(/^=?["'](.*)["']$|^'(.*)/, '$1$2'),
    )
  } catch {
    return [text]
  }
}

function accountIn(cell = ''): string | undefined {
  try {
    return parseAccount(cell)
  } catch {
    return undefined
  }
}

interface Layout {
  delimiter: string
  column: number
  /** How many rows are the title and the header. */
  headings: number
}

/** The column with the most accounts. DIDs count for more than handles, which any domain name looks like, and so does a fitting header. */
function layoutOf(sample: Row[]): Layout {
  let best = { delimiter: ',', column: 0, headings: 0, score: 0 }
  for (const delimiter of SEPARATORS) {
    const table = sample.map(({ text }) => cellsOf(text, delimiter))
    for (let column = 0; column < Math.max(...table.map(({ length }) => length)); column++) {
      const accounts = table.map((cells) => accountIn(cells[column]))
      const first = accounts.findIndex(Boolean)
      if (first < 0) continue
      const header = table.slice(0, first).findLastIndex((cells) => HEADING.test(cells[column] ?? ''))
      const count = accounts.reduce((sum, account) => sum + (!account ? 0 : isDid(account) ? 1.5 : 1), 0)
      // In a list of one column, a first line that is not a heading is a mistake to report.
      const isTable = table[first].length > 1
      const headings =
        header >= 0
          ? header + 1
          : isTable
            ? Math.min(first, table.findIndex(({ length }) => length > 1) + 1)
            : 0
      const score = count * (header >= 0 ? 2 : 1) + Number(isTable) / 10
      if (score > best.score) best = { delimiter, column, headings, score }
    }
  }
  return best
}

export async function* readAccountList(
  chunks: AsyncIterable<Uint8Array>,
  wanted?: string,
): AsyncGenerator<Listed, void> {
  const rows = rowsOf(chunks)
  const sample: Row[] = []
  for (let next; sample.length < SAMPLE && !(next = await rows.next()).done;) sample.push(next.value)
  const { delimiter, column: likeliest, headings } = layoutOf(sample)
  const names = headings > 0 ? cellsOf(sample[headings - 1].text, delimiter) : []
  const column =
    wanted === undefined ? likeliest : names.includes(wanted) ? names.indexOf(wanted) : Number(wanted) - 1
  if (!(column >= 0)) throw new ArgumentError(`the list has no column ${quote(wanted ?? '')}`)
  if (names.length > 1) yield { note: `reading the column ${quote(names[column] ?? '')}` }
  for (const part of [sample.slice(headings), rows]) {
    for await (const { number, text } of part) {
      const cell = cellsOf(text, delimiter)[column]
      try {
        yield { account: parseAccount(cell || text) }
      } catch (error) {
        yield { line: number, fault: messageOf(error) }
      }
    }
  }
}
