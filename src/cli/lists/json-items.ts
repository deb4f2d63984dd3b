// Walks JSON a token at a time, since `JSON.parse` would need a whole list in memory. It forgives what people leave
// in JSON that they have edited or printed: comments, single quotes, and commas too many or too few.
import { quote } from '../../format/bytes/text.ts'
import type { Line } from './lines.ts'

/** A value at the top, or in an array. Nested objects are flattened into it, and arrays give items of their own. */
export interface Item {
  line: number
  /** The keys that lead to its array, joined by dots. */
  list: string
  /** By the keys that lead to each, those of `list` included. Undefined if the item only marks an array's start. */
  fields: Map<string, string> | undefined
}

export interface Fault {
  line: number
  fault: string
}

interface Frame {
  closer: string
  path: string
  line: number
  /** The item that its values go into. Undefined if each value is an item. */
  item: Item | undefined
  ownsItem: boolean
  /** In an object, the key whose value comes next. */
  key?: string
  count: number
  /** The characters that its item and the items around it hold. */
  held: { length: number }
}

const TOKEN =
  /[\s,:]*(?:([[\]{}])|("[^"\\]*(?:\\.[^"\\]*)*"|'[^'\\]*(?:\\.[^'\\]*)*')|(?:#|\/\/).*|((?:did:|at:|https?:)[^\s,[\]{}]+|[^\s,:[\]{}"']+)|$)/sy
const MAX_DEPTH = 100
const MAX_FIELDS = 1000
const MAX_STRING = 1 << 20
const MAX_PATH = 1000
/** Characters in the fields of the items that are open. */
const MAX_HELD = 4 << 20

function unquoted(token: string): string {
  try {
    return token.includes('\\') ? (JSON.parse(token) as string) : token.slice(1, -1)
  } catch {
    return token.slice(1, -1)
  }
}

class JsonWalker {
  /** What has been completed, for the caller to take. */
  readonly found: (Item | Fault)[] = []
  readonly #stack: Frame[] = []
  #line = 0
  /** The start of a string that the last piece of a long line ended in. */
  #carried = ''
  #brokenLine = 0

  add({ number, text: piece, continues }: Line): void {
    if (number === this.#brokenLine) return
    const [outermost] = this.#stack
    // In JSON lines, a line that was cut short must not take in the next.
    if (
      number !== this.#line &&
      piece.startsWith('{') &&
      outermost?.closer === '}' &&
      outermost.line === this.#line &&
      this.#stack.at(-1)?.closer === '}'
    )
      this.end()
    this.#line = number
    const text = this.#carried + piece
    this.#carried = ''
    for (let at = 0; at < text.length && number !== this.#brokenLine; at = TOKEN.lastIndex) {
      TOKEN.lastIndex = at
      const match = TOKEN.exec(text)
      if (!match) {
        if (continues && text.length - at < MAX_STRING) this.#carried = text.slice(at)
        else this.#break('a string does not end')
        return
      }
      const [, bracket, string, word] = match
      if (bracket === '[' || bracket === '{') this.#open(bracket)
      else if (bracket) this.#close(bracket)
      else if (string) this.#value(unquoted(string).trim())
      else if (word) this.#value(/^(null|None|NaN)$/.test(word) ? '' : word)
    }
  }

  end(): void {
    const [outermost] = this.#stack.splice(0)
    if (outermost) this.found.push({ line: outermost.line, fault: 'the JSON that begins here is cut short' })
  }

  /** Drops the rest of the line, and whatever began on it. */
  #break(cause: string): void {
    this.found.push({
      line: this.#line,
      fault: `the JSON is broken, so the rest of the line is not read: ${cause}`,
    })
    this.#brokenLine = this.#line
    while (this.#stack.at(-1)?.line === this.#line) this.#stack.pop()
    const frame = this.#stack.at(-1)
    if (frame) frame.key = undefined
  }

  /** The path of the value that comes next. */
  #nextPath(): string {
    const frame = this.#stack.at(-1)
    if (!frame?.item) return frame?.path ?? ''
    const key = frame.key ?? String(++frame.count)
    frame.key = undefined
    return frame.path ? `${frame.path}.${key}` : key
  }

  #open(bracket: string): void {
    const parent = this.#stack.at(-1)
    if (this.#stack.length === MAX_DEPTH) return this.#break('it is nested too deeply')
    if (parent?.closer === '}' && parent.key === undefined)
      return this.#break(`${quote(bracket)} stands where a key should`)
    const line = this.#line
    const path = this.#nextPath()
    // An array directly within an array is a row, with its cells numbered.
    const isList = bracket === '[' && parent?.closer !== ']'
    const ownsItem = !isList && !parent?.item
    const item = ownsItem
      ? { line, list: path, fields: new Map<string, string>() }
      : isList
        ? undefined
        : parent?.item
    const held = parent && !ownsItem ? parent.held : { length: parent?.held.length ?? 0 }
    if (isList) this.found.push({ line, list: path, fields: undefined })
    this.#stack.push({ closer: bracket === '[' ? ']' : '}', path, line, item, ownsItem, count: 0, held })
  }

  #close(bracket: string): void {
    const frame = this.#stack.at(-1)
    if (frame?.closer !== bracket) return this.#break(`${quote(bracket)} closes nothing`)
    this.#stack.pop()
    if (frame.item && frame.ownsItem) this.found.push(frame.item)
  }

  #value(value: string): void {
    const frame = this.#stack.at(-1)
    if (frame?.closer === '}' && frame.key === undefined) {
      if (frame.path.length + value.length > MAX_PATH) this.#break('its keys are too long')
      else frame.key = value
      return
    }
    const path = this.#nextPath()
    const fields = frame?.item?.fields
    if (!fields) this.found.push({ line: this.#line, list: path, fields: new Map([[path, value]]) })
    else if (fields.size === MAX_FIELDS) this.#break(`one item has over ${MAX_FIELDS} fields`)
    else if ((frame.held.length += path.length + value.length) > MAX_HELD)
      this.#break('one item is too large')
    else fields.set(path, value)
  }
}

export async function* itemsOf(lines: AsyncIterable<Line>): AsyncGenerator<Item | Fault, void> {
  const walker = new JsonWalker()
  for await (const line of lines) {
    walker.add(line)
    for (const found of walker.found.splice(0)) yield found
  }
  walker.end()
  yield* walker.found
}
