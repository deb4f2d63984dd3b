import type { Span } from '../bytes/buffers.ts'
import { sha256 } from '../bytes/digest.ts'
import { decodeText, isUtf8, quote } from '../bytes/text.ts'
import { FormatError } from '../errors.ts'

/** The leading zero bits of the key's SHA-256, halved and rounded down. */
export function keyLayer(key: Span): number {
  const digest = sha256(key.view())
  let index = 0
  while (index < 31 && digest.charCodeAt(index) === 0) index++
  return index * 4 + ((Math.clz32(digest.charCodeAt(index)) - 24) >> 1)
}

export function quoteKey(key: Span): string {
  return quote(decodeText(key.bytes, key.start, key.end))
}

/** For keys that hold a byte outside ASCII, which real ones never do. */
export function requireUtf8(key: Span): void {
  if (!isUtf8(key.view())) throw new FormatError('Malformed', `key ${quoteKey(key)} is not UTF-8`)
}

export function outOfOrder(key: Span): FormatError {
  return new FormatError('NonCanonicalTree', `key ${quoteKey(key)} is out of order or repeated`)
}

export function collectionOf(key: Span): string {
  return decodeText(key.bytes, key.start, key.end).split('/', 1)[0]
}
