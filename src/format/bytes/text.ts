import { requireBoundedJson } from './json-limits.ts'

const lenient = new TextDecoder('utf-8', { ignoreBOM: true })
const strict = new TextDecoder('utf-8', { ignoreBOM: true, fatal: true })
const encoder = new TextEncoder()

export function encodeText(text: string): Uint8Array {
  return encoder.encode(text)
}

export function decodeText(bytes: Uint8Array, start = 0, end = bytes.length): string {
  return lenient.decode(end - start === bytes.length ? bytes : bytes.subarray(start, end))
}

/** Of a batch of whole lines. */
export function splitLines(bytes: Uint8Array): string[] {
  return decodeText(bytes).trimEnd().split('\n')
}

/**
 * The one way in for JSON from outside. It throws a `FormatError` for a text that is over the limits, and a
 * `SyntaxError` for one that is not JSON. It drops a byte-order mark, as `Response.json` does.
 */
export function parseJson(bytes: Uint8Array): unknown {
  requireBoundedJson(bytes)
  return JSON.parse(decodeText(bytes).replace(/^\ufeff/, ''))
}

/** Undefined if the bytes are not JSON, or are over its limits. */
export function parseJsonIfAny(bytes: Uint8Array): unknown {
  try {
    return parseJson(bytes)
  } catch {
    return undefined
  }
}

export function isUtf8(bytes: Uint8Array): boolean {
  try {
    strict.decode(bytes)
    return true
  } catch {
    return false
  }
}

/**
 * Escapes the characters that a terminal or a log would act on: controls and direction overrides.
 * `JsonWriter` knows the ranges that they lie in.
 */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Zl}\p{Zp}\u202a-\u202e\u2066-\u2069]/gu,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )
}

/** Outside text, made fit to stand in a message. */
export function quote(text: string, limit = 900): string {
  return `"${printable(text.length > limit ? `${text.slice(0, limit)}…` : text)}"`
}

export function formatSize(bytes: number): string {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB']
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1)
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${units[power]}`
}

/** Such as "1,200 accounts". */
export function count(number: number, noun: string): string {
  return `${number.toLocaleString('en')} ${noun}${number === 1 ? '' : 's'}`
}

/** Epoch milliseconds in ISO 8601. Null for none, and for 0, which stands for never. */
export function isoTime(time: number | undefined): string | null {
  return time ? new Date(time).toISOString() : null
}
