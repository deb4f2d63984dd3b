import { FormatError } from '../errors.ts'

export const INCOMPLETE = -1

/**
 * Reads an unsigned LEB128, or returns `INCOMPLETE` if `end` comes first. Only the minimal encoding is valid,
 * so `varintSize` of the value is the number of bytes read.
 */
export function readVarint(bytes: Uint8Array, at: number, end: number): number {
  if (at >= end) return INCOMPLETE
  const first = bytes[at]
  if (first < 0x80) return first
  let value = first & 0x7f
  let scale = 0x80
  for (let index = 1; index < 10; index++) {
    if (at + index >= end) return INCOMPLETE
    const byte = bytes[at + index]
    if (byte === 0) throw new FormatError('Malformed', 'a length prefix is padded: varints must be minimal')
    value += (byte & 0x7f) * scale
    if (byte < 0x80) return value
    scale *= 0x80
  }
  throw new FormatError('Malformed', 'a length prefix runs past 10 bytes')
}

export function varintSize(value: number): number {
  if (value < 0x80) return 1
  let size = 2
  for (let limit = 0x4000; value >= limit; limit *= 0x80) size++
  return size
}
