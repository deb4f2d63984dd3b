// `JSON.parse` can take 50 bytes of memory for each byte of text, so a limit on the text's size is not enough.
import { FormatError } from '../errors.ts'

/** A did:plc's log, the deepest text that is read, has five levels. */
const MAX_DEPTH = 100
/** Any text may have this many values. A page of `listRepos` has about 5,000. */
const SPARE_VALUES = 100_000
/** It may have one more for each so many bytes. The densest long text that is real, a list of DIDs, takes 35. */
const BYTES_PER_VALUE = 32

const [QUOTE, BACKSLASH, COMMA, OPEN_ARRAY, CLOSE_ARRAY, OPEN_MAP, CLOSE_MAP] = Array.from(
  '"\\,[]{}',
  (char) => char.charCodeAt(0),
)

function overLimit(limit: string): FormatError {
  return new FormatError('LimitExceeded', `the JSON is over the limit of ${limit}`)
}

/** Throws if the text has too many values, or nests them too deeply. Whether it is JSON at all is not checked. */
export function requireBoundedJson(bytes: Uint8Array): void {
  const maxValues = SPARE_VALUES + Math.floor(bytes.length / BYTES_PER_VALUE)
  let values = 1
  let depth = 0
  let previous = 0
  for (let at = 0; at < bytes.length; at++) {
    const byte = bytes[at]
    if (byte <= 0x20) continue
    const closes = byte === CLOSE_ARRAY || byte === CLOSE_MAP
    const beginsItem = !closes && (previous === COMMA || previous === OPEN_ARRAY || previous === OPEN_MAP)
    if (beginsItem && ++values > maxValues) throw overLimit(`${maxValues} values for a text of its size`)
    if (closes) depth--
    else if ((byte === OPEN_ARRAY || byte === OPEN_MAP) && ++depth > MAX_DEPTH)
      throw overLimit(`${MAX_DEPTH} levels of nesting`)
    else if (byte === QUOTE)
      while (++at < bytes.length && bytes[at] !== QUOTE) if (bytes[at] === BACKSLASH) at++
    previous = byte
  }
}
