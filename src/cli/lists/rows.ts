// Splits lines into rows of cells. A quoted cell may run over several lines, but a stray quote must swallow none.
import { parse } from 'csv-parse/sync'
import { isDid } from '../../format/account/parse.ts'
import { accountIn, cleaned } from './cells.ts'
import type { Line } from './lines.ts'

export interface Row extends Line {
  cells: string[]
}

/** A quoted cell that runs over more lines than this has a stray quote. */
const MAX_ROW_LINES = 200
const BLANK = /^[\s,;|"]*$|^[\s|:+-]*---[\s|:+-]*$|^"?sep=."?[,;\t]*$/

/** Whether the line opens as a comment does. `#` alone is the heading of a column of numbers. */
export function isComment({ text }: Line): boolean {
  return /^\s*"?(#|\/\/)(?! *"?[,;\t|])/.test(text)
}

function splitPlainly(text: string, separator: string): string[] {
  return text.split(separator).map((cell) => cleaned(cell).replace(/^"|"$/g, ''))
}

/** Undefined if the quotes make no sense. */
function splitAtQuotes(text: string, separator: string): string[] | undefined {
  try {
    const [cells, ...more] = parse(text, { delimiter: separator, relax_quotes: true, trim: true })
    // Most TSV is written with no regard to quotes, so those around a tab and an account are strays.
    const swallows = (cell: string): boolean =>
      cell.includes('\t') && splitPlainly(cell, '\t').some((part) => accountIn(part))
    return more.length > 0 || (separator === '\t' && cells.some(swallows)) ? undefined : cells.map(cleaned)
  } catch {
    return undefined
  }
}

function rowOf(line: Line, separator: string): Row {
  // A comment after an account may have separators in it.
  const [, first, comment] = /^\s*([^\s,;|]+)( +(?:#|\/\/) .*)?/.exec(line.text) ?? []
  const text = comment && accountIn(first) ? first : line.text
  const cells = (text.includes('"') && splitAtQuotes(text, separator)) || splitPlainly(text, separator)
  return { ...line, text, cells }
}

/** Whether each line is a row in its own right: as wide as the rest, with the same kind of account in the same place. */
function standAlone(lines: Line[], separator: string): boolean {
  const [first, ...rest] = lines.map(({ text }) =>
    splitPlainly(text, separator).map((cell) => accountIn(cell)),
  )
  const matches = (other: (string | undefined)[]): boolean =>
    first.some((account, at) => account && other[at] && isDid(account) === isDid(other[at]))
  return rest.every(({ length }) => length === first.length) && rest.some(matches)
}

export class RowSplitter {
  readonly #separator: string
  readonly #closedCell: RegExp
  readonly #openCell: RegExp
  /** The lines of a row whose quoted cell has yet to close. */
  readonly #held: Line[] = []

  constructor(separator: string) {
    this.#separator = separator
    this.#closedCell = new RegExp(`(^|[${separator}]) *"[^"]*"`, 'g')
    this.#openCell = new RegExp(`(^|[${separator}]) *"[^"]*$`)
  }

  *add(line: Line): Generator<Row, void> {
    const held = this.#held
    if (held.length === 0) {
      if (BLANK.test(line.text)) return
      if (line.continues || !this.#endsInQuotes(line.text)) yield rowOf(line, this.#separator)
      else held.push(line)
      return
    }
    held.push(line)
    if (!line.continues && held.length < MAX_ROW_LINES && this.#endsInQuotes(`" ${line.text}`)) return
    const text = held.map((each) => each.text).join('\n')
    const cells = splitAtQuotes(text, this.#separator)
    // Lines that are narrower than the row which they make together are only its parts.
    const areParts = cells && cells.length > held[0].text.split(this.#separator).length
    if (cells && this.#isWellQuoted(text) && (areParts || !standAlone(held, this.#separator))) {
      yield { number: held.splice(0)[0].number, text, cells }
    } else yield* this.#releaseFirst()
  }

  *end(): Generator<Row, void> {
    while (this.#held.length > 0) yield* this.#releaseFirst()
  }

  /** The first line's quote was a stray. */
  *#releaseFirst(): Generator<Row, void> {
    const [first, ...rest] = this.#held.splice(0)
    yield rowOf(first, this.#separator)
    for (const line of rest) yield* this.add(line)
  }

  #withoutClosedCells(text: string): string {
    return text.replaceAll('""', '').replace(this.#closedCell, '$1\0')
  }

  #endsInQuotes(text: string): boolean {
    return text.includes('"') && this.#openCell.test(this.#withoutClosedCells(text))
  }

  /** Every line break is within quotes, and every closing quote ends its cell. */
  #isWellQuoted(text: string): boolean {
    return !new RegExp(`\\n|\\0 *[^ ${this.#separator}]`).test(this.#withoutClosedCells(text))
  }
}
