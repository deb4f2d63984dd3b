// Reads lists of accounts as people save them.
import type { Listed } from './cells.ts'
import { opensJson, readJson } from './json.ts'
import { type Line, linesOf } from './lines.ts'
import { isComment } from './rows.ts'
import { rejoined, sampleOf } from './sample.ts'
import { readText } from './text.ts'

export type { Listed }

const isContent = (line: Line): boolean => line.text.trim() !== '' && !isComment(line)

/**
 * `column` is a name, or a number from 1. A fault of the whole file, such as two columns that could be meant, is
 * thrown as an `ArgumentError` before the first item.
 */
export async function* readAccountList(
  chunks: AsyncIterable<Uint8Array>,
  column?: string,
): AsyncGenerator<Listed, void> {
  const lines = linesOf(chunks)
  try {
    const opening = await sampleOf(
      lines,
      ({ text }) => text.length,
      (sample) => sample.some(isContent),
    )
    const read = opensJson(opening.at(-1)?.text ?? '') ? readJson : readText
    yield* read(rejoined(opening, lines), column)
  } finally {
    await lines.return()
  }
}
