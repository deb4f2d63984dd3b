// Turns a list's bytes into lines of text, or says what the file is instead.
import { stripVTControlCharacters } from 'node:util'
import { Input } from '../../format/bytes/input.ts'
import { ArgumentError } from '../../format/errors.ts'

export interface Line {
  number: number
  text: string
  /** The line goes on in the next item. A very long one comes in pieces, so that it is never held whole. */
  continues?: boolean
}

const HEAD_SIZE = 512
const PIECE_LENGTH = 1 << 17
const NOT_LISTS: [opening: RegExp, what: string][] = [
  [/^PK\p{Cc}{2}/u, 'a spreadsheet such as .xlsx, or another zip archive'],
  [/^%PDF-/, 'a PDF'],
  [/^\{\\rtf/, 'rich text'],
  [/^\s*<(\?xml|!doctype|html|table)/i, 'HTML or XML'],
  [/^\p{Cc}\ufffd|^\(\ufffd\/\ufffd/u, 'a compressed file'],
  [/^(\P{Cc}*\p{Cc}){8}/u, 'a binary file'],
]

function encodingOf([first, second]: Uint8Array): string {
  // Without a byte-order mark, UTF-16 shows in the zero byte of its first letter.
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return 'utf-16le'
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return 'utf-16be'
  return 'utf-8'
}

async function* textOf(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<string, void> {
  const input = new Input(chunks)
  try {
    const head = await input.peek(HEAD_SIZE)
    const encoding = encodingOf(head)
    const opening = stripVTControlCharacters(new TextDecoder(encoding).decode(head)).replace(/\s/g, ' ')
    const what = NOT_LISTS.find(([pattern]) => pattern.test(opening))?.[1]
    if (what) throw new ArgumentError(`this is ${what}, not a list in plain text: save it as CSV in UTF-8`)
    const decoder = new TextDecoder(encoding)
    for await (const chunk of input.rest()) yield decoder.decode(chunk, { stream: true })
    yield decoder.decode()
  } finally {
    input.close()
  }
}

/** After the last separator, so that no account is cut in two. */
function endOfPiece(text: string): number {
  const last = Math.max(...[...',;\t| '].map((separator) => text.lastIndexOf(separator)))
  return last < 0 ? text.length : last + 1
}

/** Less what comes with text that was copied from a terminal or a chat: colours, and Markdown's fences. */
function bare(line: string): string {
  return /^```\w*\s*$/.test(line) ? '' : stripVTControlCharacters(line)
}

export async function* linesOf(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Line, void> {
  let number = 1
  let rest = ''
  for await (const chunk of textOf(chunks)) {
    // Files that were joined have byte-order marks, or DOS's end-of-file mark, in the middle.
    const text = rest + chunk.replaceAll('\ufeff', '').replaceAll('\x1a', '')
    // A last CR waits, as it may be half of a CRLF.
    const lines = text.split(/\r\n|\n|\r(?!$)/)
    rest = lines.pop() ?? ''
    for (const line of lines) yield { number: number++, text: bare(line) }
    if (rest.length > PIECE_LENGTH) {
      const end = endOfPiece(rest)
      yield { number, text: rest.slice(0, end), continues: true }
      rest = rest.slice(end)
    }
  }
  yield { number, text: bare(rest.replace(/\r$/, '')) }
}
