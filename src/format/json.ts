import { base64 } from 'multiformats/bases/base64'
import { argumentSize, BYTES, decodeCbor, isMap, TEXT } from './bytes/cbor.ts'
import { asLink } from './bytes/cid.ts'
import { isUtf8 } from './bytes/text.ts'
import { FormatError, messageOf } from './errors.ts'

export type Json = null | boolean | number | string | Json[] | JsonObject
export type JsonObject = { [key: string]: Json }

const UNDEFINED = 0xf7

function toJson(value: unknown): Json {
  if (value instanceof Uint8Array) return { $bytes: base64.baseEncode(value) }
  if (Array.isArray(value)) return value.map(toJson)
  if (isMap(value) && ('$link' in value || '$bytes' in value)) {
    throw new TypeError('a map holds a "$link" or "$bytes" key, and would read as a link or as bytes')
  }
  if (isMap(value)) return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, toJson(item)]))
  if (typeof value === 'bigint') throw new RangeError(`the integer ${value} is too large for JSON`)
  if (typeof value !== 'object' || value === null) return value as Json
  const link = asLink(value)
  if (link) return { $link: link.toString() }
  throw new TypeError('a map holds a "__proto__" key')
}

/** Throws at the first item of valid CBOR that the decoder changes without a word. */
function requireFaithful(bytes: Uint8Array): void {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
  for (let at = 0; at < bytes.length;) {
    const head = bytes[at++]
    const size = argumentSize(head)
    let value = size === 0 ? head & 0x1f : 0
    for (let index = 0; index < size; index++) value = value * 256 + bytes[at + index]
    if (head === UNDEFINED) throw new TypeError('it holds "undefined"')
    if (head > UNDEFINED && (size !== 8 || Number.isInteger(view.getFloat64(at)))) {
      throw new TypeError('it holds a float that JSON would turn into an integer, or into a wider float')
    }
    at += size
    if ((head & 0xe0) === TEXT && !isText(bytes, at, at + value)) throw new TypeError('a string is not UTF-8')
    if ((head & 0xe0) === TEXT || (head & 0xe0) === BYTES) at += value
  }
}

function isText(bytes: Uint8Array, start: number, end: number): boolean {
  while (start < end && bytes[start] < 0x80) start++
  return start === end || isUtf8(bytes.subarray(start, end))
}

/** A record in atproto's JSON form, with `$link` and `$bytes`. Throws if JSON cannot show it faithfully. */
export function recordToJson(bytes: Uint8Array): Json {
  try {
    const json = toJson(decodeCbor(bytes))
    requireFaithful(bytes)
    return json
  } catch (cause) {
    throw new FormatError('Malformed', `the record has no JSON form: ${messageOf(cause)}`, { cause })
  }
}
