// Reads a list that is not JSON: a table, or accounts one after another.
import { quote } from '../../format/bytes/text.ts'
import { accountIn, cleaned, type Listed, listedIn, resemblesAccount, wordsIn } from './cells.ts'
import { type Choice, chooseColumn, findColumn, listedInRow, noteOn } from './columns.ts'
import { isDataDespiteHash, type Layout, layoutOf, mayBeTitle } from './layout.ts'
import type { Line } from './lines.ts'
import { isComment, type Row, RowSplitter } from './rows.ts'
import { rejoined, sampleOf } from './sample.ts'

/** This many lines that are an account each settle the layout, so a slow pipe is not waited on for more. */
const PLAIN_SAMPLE = 50

async function* rowsOf(lines: AsyncIterable<Line>, separator: string): AsyncGenerator<Row, void> {
  const splitter = new RowSplitter(separator)
  for await (const line of lines) for (const row of splitter.add(line)) yield row
  yield* splitter.end()
}

function readPlainRow(row: Row): Listed[] {
  if (isComment(row)) return []
  const cells = row.cells.flatMap((cell) => (accountIn(cell) ? cell : cell.split(/[,;\t|]/).map(cleaned)))
  const parts = cells.filter(Boolean).flatMap((cell) => {
    if (!/[\s,;|]/.test(cell)) return cell
    const words = wordsIn(cell)
    return words.length > 1 && words.every(resemblesAccount) ? words : cell
  })
  if (parts.length > 1 && !parts.some((part) => accountIn(part))) return [listedIn(row.text, row.number)]
  const hasRemarks = parts.length > 1 && accountIn(parts[0]) && !parts.slice(1).some(resemblesAccount)
  return (hasRemarks ? [parts[0]] : parts).map((part) => listedIn(part, row.number))
}

function readTableRow(row: Row, { header, columns }: Layout, choice: Choice): Listed[] {
  const { cells, number } = row
  const [{ index }] = choice
  const width = columns.length
  if (isComment(row) && !(index > 0 && isDataDespiteHash(row, width))) {
    const account = accountIn(cells[index])
    return account ? [{ note: `line ${number} is taken for a comment, so ${account} is left out` }] : []
  }
  const extra = cells.length - width
  if (index > 0 && extra > 0 && accountIn(cells[index + extra])) {
    return [
      {
        line: number,
        fault: `it has ${cells.length} cells, not ${width}: put quotes around any cell with a separator in it`,
      },
    ]
  }
  if (cells.length === 1 && index > 0) return readPlainRow(row)
  const listed = listedInRow(choice, (column) => cells[column.index], number)
  // With no header, a further account on a line may be one more of the list.
  const further = header ? [] : cells.slice(width).filter((cell) => accountIn(cell))
  return [
    listed,
    ...further.map((cell) => ({ line: number, fault: `${quote(cell, 100)} stands beyond the last column` })),
  ]
}

export async function* readText(
  lines: AsyncGenerator<Line, void>,
  wanted: string | undefined,
): AsyncGenerator<Listed, void> {
  const isPlain = (first: Line[]): boolean =>
    first.length === PLAIN_SAMPLE && first.every(({ text }) => accountIn(text))
  const sample = await sampleOf(lines, ({ text }) => text.length, isPlain)
  const layout = layoutOf(sample, wanted)
  const { header, columns, start } = layout
  let choice: Choice | undefined
  if (wanted !== undefined && columns.length > 0) choice = [findColumn(columns, wanted)]
  else if (layout.isTable) choice = chooseColumn(columns)

  if (choice) yield noteOn(choice)
  else if (header) yield noteOn(columns.filter(({ name }) => name))
  else if (columns.slice(1).some(({ cells }) => cells.some((cell) => accountIn(cell))))
    yield { note: 'reading every account on each line' }

  for await (const row of rowsOf(rejoined(sample, lines), layout.separator)) {
    // Files that were joined repeat their header.
    if (row.text === header?.text) continue
    if (row.number < start && mayBeTitle(row)) continue
    for (const listed of choice ? readTableRow(row, layout, choice) : readPlainRow(row)) yield listed
  }
}
