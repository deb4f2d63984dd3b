// Tells from the first lines of a list what separates its cells, where its header is, and whether it is a table at all.
import { isDid } from '../../format/account/parse.ts'
import { accountIn, isSite, resemblesAccount } from './cells.ts'
import { type Column, isNamed } from './columns.ts'
import { headingScore, isFieldPath } from './headings.ts'
import type { Line } from './lines.ts'
import { isComment, type Row, RowSplitter } from './rows.ts'

const SEPARATORS = [',', ';', '\t', '|']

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
  return !/^\W*did\W*(plc|web)/i.test(text) && !cells.some(resemblesAccount)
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
  const scoreOf = (row: Row): number => accountsIn(row).length + (row.cells.length > 1 ? 0.1 : 0)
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

/** Accounts with commas or the like between them: on one line, or on lines of uneven length. */
function isRunOn(body: Row[]): boolean {
  const cells = body.flatMap(filledIn)
  const accounts = body.flatMap(accountsIn)
  if (accounts.length < 2 || accounts.some(isSite)) return false
  if (body.every(({ number }) => number === body[0].number)) return resemblesAccount(cells[0])
  const kindsAt = (index: number): string =>
    [...new Set(body.flatMap((row) => (row.cells[index] ? [isDid(row.cells[index])] : [])))].join()
  const isPaired =
    body.every((row) => row.cells.length <= 2) && [kindsAt(0), kindsAt(1)].sort().join() === 'false,true'
  const isUneven = body.some((row) => row.cells.length !== body[0].cells.length)
  return isUneven && !isPaired && cells.every(resemblesAccount)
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
  const width = Math.max(usual, header?.cells.length ?? 0)
  return Array.from({ length: width }, (_, index) => ({
    index,
    name: header?.cells[index] ?? '',
    cells: body.map(({ cells }) => cells[index] ?? ''),
  }))
}

export function layoutOf(sample: Line[], wanted: string | undefined): Layout {
  const { separator, rows: all } = split(sample)
  const width = all.find((row) => !isComment(row) && filledIn(row).length > 1)?.cells.length ?? 1
  const rows = all.filter(
    (row) => !isComment(row) || (isDataDespiteHash(row, width) && accountsIn(row).length > 0),
  )
  const first = rows.findIndex((row) => accountsIn(row).length > 0 && !row.cells.some(isFieldPath))
  const top = first < 0 ? rows.slice(0, 5) : rows.slice(0, first)
  const above = top.filter((row) => row.cells.some(isFieldPath) || mayBeTitle(row))
  const below = rows.slice(Math.max(first, 0))

  const isByName = wanted !== undefined && !/^\s*\d+\s*$/.test(wanted)
  const asked = isByName
    ? rows
        .slice(0, first < 0 ? undefined : first + 1)
        .find(({ cells }) => cells.some((cell) => isNamed(cell, wanted)))
    : undefined
  const wide = below.filter((row) => filledIn(row).length > 1)
  const hasRows = 2 * wide.length >= below.length && wide.length > 0
  const tableHeader =
    wide.length > 0 || below.some(({ cells }) => cells.length > 1) || first < 0
      ? (tableHeaderIn(above) ?? commentedHeaderIn(all, rows[first]))
      : undefined
  const isTable = tableHeader !== undefined || (hasRows && !isRunOn(below))
  // In a list of one column, a first line that does not read like a heading is a mistake to report.
  const heading = bestOf(above.filter(scoreAsHeader).reverse(), scoreAsHeader)
  const header = asked ?? (isTable ? tableHeader : heading)
  const start = header ? header.number + 1 : isTable ? wide[0].number : 0
  const body = rows.filter(({ number }) => number >= start)
  return { separator, isTable, header, start, columns: columnsOf(header, body) }
}
