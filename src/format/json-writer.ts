import { ByteWriter, compare, matchesAt, Span } from './bytes/buffers.ts'
import {
  argumentSize,
  ARRAY,
  BYTES,
  FALSE,
  hasTooManyObjects,
  MAP,
  NEGATIVE,
  NULL,
  TAG,
  TEXT,
  TRUE,
  UNSIGNED,
} from './bytes/cbor.ts'
import { CID_SIZE, CID_TEXT_SIZE, isCommonLinkAt, LINK_SIZE, putCid } from './bytes/cid.ts'
import { BASE64, putDigits } from './bytes/radix.ts'
import { encodeText, printable } from './bytes/text.ts'

/** In place of a position or a length: this is one for `recordToJson`. */
const UNUSUAL = -1
const MAX_DEPTH = 64
/** The least value that a head with this many more bytes may have, as a smaller one has a shorter form. */
const LEAST = [0, 24, 0x100, 0, 0x1_0000, 0, 0, 0, 0x1_0000_0000]
const RESERVED_KEYS = ['$link', '$bytes', '__proto__'].map(encodeText)
const [QUOTE, COMMA, COLON, OPEN_ARRAY, CLOSE_ARRAY, OPEN_MAP, CLOSE_MAP, ZERO, NINE] =
  encodeText('",:[]{}09')

function literal(text: string): string {
  return printable(JSON.stringify(text))
}

/** 1 for each byte that stands for itself in a string. */
const PLAIN = Uint8Array.from({ length: 256 }, (_, code) =>
  Number(code < 0x80 && literal(String.fromCharCode(code)).length === 3),
)
/** What is written for each character that JSON or `printable` escapes. All of them are in these two ranges. */
const ESCAPES = new Map<number, string>()
for (const [first, last] of [
  [0, 0x9f],
  [0x2028, 0x2069],
]) {
  for (let code = first; code <= last; code++) {
    const escape = literal(String.fromCharCode(code)).slice(1, -1)
    if (escape.length > 1) ESCAPES.set(code, escape)
  }
}

/** The code point of the well-formed UTF-8 sequence of `size` bytes at `at`. */
function codePointAt(bytes: Uint8Array, at: number, size: number): number {
  if (size === 1) return bytes[at] < 0x80 ? bytes[at] : UNUSUAL
  let code = bytes[at] & (0xff >> size)
  for (let index = 1; index < size; index++) {
    if ((bytes[at + index] & 0xc0) !== 0x80) return UNUSUAL
    code = (code << 6) | (bytes[at + index] & 0x3f)
  }
  const least = size === 2 ? 0x80 : size === 3 ? 0x800 : 0x1_0000
  const isSurrogate = code >= 0xd800 && code <= 0xdfff
  return code < least || code > 0x10_ffff || isSurrogate ? UNUSUAL : code
}

/** JavaScript moves keys that are integers to the front, and `recordToJson` has rules for the reserved ones. */
function isUsualKey({ bytes, start, length }: Span): boolean {
  if (length > 0 && bytes[start] >= ZERO && bytes[start] <= NINE) return false
  for (const key of RESERVED_KEYS) if (key.length === length && matchesAt(bytes, start, key)) return false
  return true
}

/**
 * Writes the bytes that `printable(JSON.stringify(recordToJson(…)))` would give, but makes no object or string on
 * the way. It takes only canonical DAG-CBOR of the usual kinds. A method that returns false has met something else,
 * and has left part of it written, for the caller to drop.
 */
export class JsonWriter extends ByteWriter {
  readonly #key = new Span()
  readonly #keyBefore = new Span()
  /** The argument of the head that was read last. */
  #argument = 0

  /** Text that is known to be ASCII, as it is. */
  ascii(text: string): void {
    this.reserve(text.length)
    const { bytes, length } = this
    for (let index = 0; index < text.length; index++) bytes[length + index] = text.charCodeAt(index)
    this.length += text.length
  }

  /** A string, with its quotes. */
  string(text: string): void {
    this.reserve(text.length + 2)
    const { bytes } = this
    let at = this.length
    bytes[at++] = QUOTE
    for (let index = 0; index < text.length; index++) {
      const code = text.charCodeAt(index)
      if (code >= 0x80 || PLAIN[code] === 0) return this.write(encodeText(literal(text)))
      bytes[at++] = code
    }
    bytes[at++] = QUOTE
    this.length = at
  }

  /** UTF-8 as the inside of a string. */
  text(from: Uint8Array, start: number, end: number): boolean {
    for (let at = this.#plainRun(from, start, end); at < end; at = this.#plainRun(from, at, end)) {
      const size = from[at] < 0xc0 ? 1 : from[at] < 0xe0 ? 2 : from[at] < 0xf0 ? 3 : 4
      const code = at + size > end ? UNUSUAL : codePointAt(from, at, size)
      if (code === UNUSUAL) return false
      const escape = ESCAPES.get(code)
      if (escape === undefined) this.copy(from, at, at + size)
      else this.ascii(escape)
      at += size
    }
    return true
  }

  /** The text of the CID whose bytes begin at `at`. */
  cid(from: Uint8Array, at: number): void {
    this.reserve(CID_TEXT_SIZE)
    this.length = putCid(from, at, this.bytes, this.length)
  }

  record(from: Uint8Array, start: number, end: number): boolean {
    return !hasTooManyObjects(from, start, end) && this.#item(from, start, end, 0) === end
  }

  #plainRun(from: Uint8Array, at: number, end: number): number {
    this.reserve(end - at)
    const { bytes } = this
    let { length } = this
    while (at < end && PLAIN[from[at]] === 1) bytes[length++] = from[at++]
    this.length = length
    return at
  }

  // Each of these reads from `at`, never past `end`, and returns the position after what it has read.

  #head(from: Uint8Array, at: number, end: number): number {
    const size = argumentSize(from[at])
    if (size > 8 || at + size >= end) return UNUSUAL
    let value = size === 0 ? from[at] & 0x1f : 0
    for (let index = 1; index <= size; index++) value = value * 256 + from[at + index]
    this.#argument = value
    return value < LEAST[size] || value >= Number.MAX_SAFE_INTEGER ? UNUSUAL : at + 1 + size
  }

  #item(from: Uint8Array, start: number, end: number, depth: number): number {
    const at = this.#head(from, start, end)
    if (at === UNUSUAL || depth > MAX_DEPTH) return UNUSUAL
    const argument = this.#argument
    switch (from[start] & 0xe0) {
      case TEXT:
        return this.#quoted(from, at, end, argument)
      case MAP:
        return this.#map(from, at, end, argument, depth)
      case ARRAY:
        return this.#array(from, at, end, argument, depth)
      case BYTES:
        return this.#base64(from, at, end, argument)
      case TAG:
        return this.#link(from, start, end)
      case UNSIGNED:
        this.ascii(String(argument))
        return at
      case NEGATIVE:
        this.ascii(String(-1 - argument))
        return at
    }
    if (from[start] < FALSE || from[start] > NULL) return UNUSUAL
    this.ascii(from[start] === NULL ? 'null' : String(from[start] === TRUE))
    return at
  }

  #quoted(from: Uint8Array, at: number, end: number, length: number): number {
    this.byte(QUOTE)
    if (at + length > end || !this.text(from, at, at + length)) return UNUSUAL
    this.byte(QUOTE)
    return at + length
  }

  #base64(from: Uint8Array, at: number, end: number, length: number): number {
    if (at + length > end) return UNUSUAL
    this.ascii('{"$bytes":"')
    this.reserve(2 * length)
    this.length = putDigits(BASE64, from, at, at + length, this.bytes, this.length)
    this.ascii('"}')
    return at + length
  }

  #link(from: Uint8Array, at: number, end: number): number {
    if (at + LINK_SIZE > end || !isCommonLinkAt(from, at)) return UNUSUAL
    this.ascii('{"$link":"')
    this.cid(from, at + LINK_SIZE - CID_SIZE)
    this.ascii('"}')
    return at + LINK_SIZE
  }

  #array(from: Uint8Array, at: number, end: number, count: number, depth: number): number {
    this.byte(OPEN_ARRAY)
    for (let index = 0; index < count && at !== UNUSUAL; index++) {
      if (index > 0) this.byte(COMMA)
      at = this.#item(from, at, end, depth + 1)
    }
    this.byte(CLOSE_ARRAY)
    return at
  }

  #map(from: Uint8Array, at: number, end: number, count: number, depth: number): number {
    this.byte(OPEN_MAP)
    let beforeStart = 0
    let beforeEnd = 0
    for (let index = 0; index < count && at !== UNUSUAL; index++) {
      if (index > 0) this.byte(COMMA)
      const keyStart = (from[at] & 0xe0) === TEXT ? this.#head(from, at, end) : UNUSUAL
      if (keyStart === UNUSUAL) return UNUSUAL
      const keyEnd = this.#quoted(from, keyStart, end, this.#argument)
      if (keyEnd === UNUSUAL || !isUsualKey(this.#key.set(from, keyStart, keyEnd))) return UNUSUAL
      // With their heads, canonical keys are in plain byte order, and keys in order have no repeats.
      if (compare(this.#keyBefore.set(from, beforeStart, beforeEnd), this.#key.set(from, at, keyEnd)) >= 0)
        return UNUSUAL
      beforeStart = at
      beforeEnd = keyEnd
      this.byte(COLON)
      at = this.#item(from, keyEnd, end, depth + 1)
    }
    this.byte(CLOSE_MAP)
    return at
  }
}
