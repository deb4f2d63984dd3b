// Tells from the first lines of a list what separates its cells, where its header is, and whether it is a table at all.
import { isDid } from '../../format/account/parse.ts'
import { accountIn, isSite, resemblesAccount } from './cells.ts'
import { type Column, isNamed } from './columns.ts'
import { headingScore, isFieldPath } from './headings.ts'
import type { Line } from './lines.ts'
import { isComment, type Row, RowSplitter } from './rows.ts'

const SEPARATORS = [',', ';', '\t', '|']
/** How far to look for a header if no row has an account. */
const MOST_TITLE_ROWS = 5
/** More than any sample has, unless its short rows are padded to the width of a very long one. */
const MOST_CELLS = 1_000_000

export interface Layout {
  separator: string
  /** If not, every word of every line is meant as an account. */
  isTable: boolean
  header: Row | undefined
  /** The number of the line at which the title and the header are over. */
  start: number
  columns: Column[]
}

const accountsIn = ({ cells }: Row): string[] => cells.filter((cell) => accountIn(cell))
const filledIn = ({ cells }: Row): string[] => cells.filter(Boolean)

export function mayBeTitle({ text, cells }: Row): boolean {
  return !/^\W*did\W+plc\W/i.test(text) && !cells.some(resemblesAccount)
}

/** The first of the items with the highest score. */
function bestOf<T>(items: T[], scoreOf: (item: T) => number): T | undefined {
  const scores = items.map(scoreOf)
  return items[scores.indexOf(Math.max(...scores))]
}

/** By the separator that lays bare the most accounts. */
function split(sample: Line[]): { separator: string; rows: Row[] } {
  const present = SEPARATORS.filter((separator) => sample.some(({ text }) => text.includes(separator)))
  const splits = (present.length > 0 ? present : [',']).map((separator) => {
    const splitter = new RowSplitter(separator)
    return { separator, rows: [...sample.flatMap((line) => [...splitter.add(line)]), ...splitter.end()] }
  })
  // A link passes for an account even with the rest of its row behind it.
  const isBare = (cell: string): boolean => !SEPARATORS.some((separator) => cell.includes(separator))
  const scoreOf = (row: Row): number =>
    accountsIn(row).filter(isBare).length + (row.cells.length > 1 ? 0.1 : 0)
  return bestOf(splits, ({ rows }) => rows.reduce((sum, row) => sum + scoreOf(row), 0)) ?? splits[0]
}

/** A row of a table whose first cell merely begins with `#`, as in `#1 Fan`. */
export function isDataDespiteHash(row: Row, width: number): boolean {
  const isHashed = /^\s*("#|#[^\s#])/.test(row.text) && !accountIn(row.cells[0].slice(1))
  return (
    isHashed &&
    width > 1 &&
    filledIn(row).length > 1 &&
    (row.cells.length >= width || accountsIn(row).length > 0)
  )
}

/** DIDs in one column, and handles in the other. */
function isPaired(body: Row[]): boolean {
  const holdDids = (at: number): boolean =>
    body.every(
      ({ cells }) =>
        cells.length <= 2 && cells.every((cell, index) => !cell || isDid(cell) === (index === at)),
    )
  return holdDids(0) || holdDids(1)
}

/** Accounts with commas or the like between them: on one line, or on lines of uneven length. */
function isRunOn(body: Row[]): boolean {
  const cells = body.flatMap(filledIn)
  const accounts = body.flatMap(accountsIn)
  if (accounts.length < 2 || accounts.some(isSite)) return false
  if (body.every(({ number }) => number === body[0].number)) return resemblesAccount(cells[0])
  const isUneven = body.some((row) => row.cells.length !== body[0].cells.length)
  return isUneven && !isPaired(body) && cells.every(resemblesAccount)
}

function scoreAsHeader(row: Row): number {
  return row.cells.reduce((sum, cell) => sum + headingScore(cell), 0)
}

function tableHeaderIn(above: Row[]): Row | undefined {
  const wide = above.filter(({ cells }) => cells.slice(1).some(Boolean))
  return bestOf(wide, (row) => scoreAsHeader(row) + filledIn(row).length)
}

/** A header that is written as a comment, as in `# name,handle`. */
function commentedHeaderIn(rows: Row[], first: Row | undefined): Row | undefined {
  const row = rows[rows.findIndex((each) => each === first) - 1] as Row | undefined
  if (!row || row.cells.length < 2 || row.cells.length !== first?.cells.length) return undefined
  const cells = row.cells.with(0, row.cells[0].replace(/^[#/\s]+/, ''))
  return isComment(row) && cells.some((cell) => headingScore(cell) === 2) ? { ...row, cells } : undefined
}

function columnsOf(header: Row | undefined, body: Row[]): Column[] {
  const widths = body.map(({ cells }) => cells.length).sort((a, b) => a - b)
  // R writes one heading too few, but a few rows that are wider than the header have a stray separator.
  const usual = widths.at(header ? (widths.length - 1) >> 1 : -1) ?? 0
  const width = Math.min(
    Math.max(usual, header?.cells.length ?? 0),
    Math.floor(MOST_CELLS / (body.length + 1)),
  )
  return Array.from({ length: width }, (_, index) => ({
    index,
    name: header?.cells[index] ?? '',
    cells: body.map(({ cells }) => cells[index] ?? ''),
  }))
}

/** The rows less the comments. */
function withoutComments(rows: Row[]): Row[] {
  const plain = rows.filter((row) => !isComment(row))
  const width = (plain.length > 0 ? plain : rows).find((row) => filledIn(row).length > 1)?.cells.length ?? 1
  return rows.filter(
    (row) => !isComment(row) || (isDataDespiteHash(row, width) && accountsIn(row).length > 0),
  )
}

/** Whether rows with no header above them are those of a table. */
function formTable(body: Row[]): boolean {
  const wide = body.filter(({ cells }) => cells.length > 1)
  if (wide.length === 0 || isRunOn(body)) return false
  return 2 * wide.length >= body.length || wide.some(({ cells }) => !isSite(cells[0]) && cells.some(isSite))
}

/** The row with the name that `--column` gave, which is the header whatever it looks like. */
function rowNaming(rows: Row[], wanted: string | undefined): Row | undefined {
  if (wanted === undefined || /^\s*\d+\s*$/.test(wanted)) return undefined
  return rows.find(({ cells }) => cells.some((cell) => isNamed(cell, wanted)))
}

export function layoutOf(sample: Line[], wanted: string | undefined): Layout {
  const { separator, rows: all } = split(sample)
  const rows = withoutComments(all)
  const first = rows.findIndex((row) => accountsIn(row).length > 0 && !row.cells.some(isFieldPath))
  const top = rows.slice(0, first < 0 ? MOST_TITLE_ROWS : first)
  const above = top.filter((row) => row.cells.some(isFieldPath) || mayBeTitle(row))
  const below = rows.slice(Math.max(first, 0))

  const hasCells = below.some(({ cells }) => cells.length > 1)
  const tableHeader = hasCells ? (tableHeaderIn(above) ?? commentedHeaderIn(all, rows[first])) : undefined
  const isTable = tableHeader !== undefined || formTable(below)
  // In a list of one column, a first line that does not read like a heading is a mistake to report.
  const heading = bestOf(above.filter(scoreAsHeader).reverse(), scoreAsHeader)
  const header = rowNaming([...top, ...below.slice(0, 1)], wanted) ?? (isTable ? tableHeader : heading)
  const start = header ? header.number + 1 : isTable ? below[0].number : 0
  const body = rows.filter(({ number }) => number >= start)
  return { separator, isTable, header, start, columns: columnsOf(header, body) }
}
