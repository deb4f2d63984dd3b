import { decode } from '@ipld/dag-cbor'
import { FormatError, type FormatErrorCode, messageOf } from '../errors.ts'
import type { ByteWriter } from './buffers.ts'

export const UNSIGNED = 0x00
export const NEGATIVE = 0x20
export const BYTES = 0x40
export const TEXT = 0x60
export const ARRAY = 0x80
export const MAP = 0xa0
export const TAG = 0xc0
export const FALSE = 0xf4
export const TRUE = 0xf5
export const NULL = 0xf6

/** The first byte of a one-letter map key. */
export const LETTER = TEXT | 1

/** More than the largest index of segments has, and far more than any real record. */
const SPARE_OBJECTS = 200_000
const BYTES_PER_OBJECT = 32

export function headSize(value: number): number {
  return value < 24 ? 1 : value < 0x100 ? 2 : 3
}

/** Reads a minimal head of type `major` with a value below 65,536. Anything else gives -1. */
export function readHead(bytes: Uint8Array, at: number, major: number): number {
  const info = bytes[at] - major
  if (info >= 0 && info < 24) return info
  if (info === 24 && bytes[at + 1] >= 24) return bytes[at + 1]
  if (info === 25 && bytes[at + 1] > 0) return (bytes[at + 1] << 8) | bytes[at + 2]
  return -1
}

/** Writes a head with a value below 65,536, and returns the position after it. */
export function putHead(bytes: Uint8Array, at: number, major: number, value: number): number {
  if (value < 24) {
    bytes[at++] = major | value
    return at
  }
  if (value < 0x100) bytes[at++] = major | 24
  else {
    bytes[at++] = major | 25
    bytes[at++] = value >> 8
  }
  bytes[at++] = value
  return at
}

export function writeHead(out: ByteWriter, major: number, value: number): void {
  out.reserve(3)
  out.length = putHead(out.bytes, out.length, major, value)
}

/** The position after the item at `at`, which must be valid DAG-CBOR of less than 64 KiB. */
export function skipItem(bytes: Uint8Array, at: number): number {
  for (let items = 1; items > 0; items--) {
    const major = bytes[at] & 0xe0
    const value = readHead(bytes, at, major)
    at += 1 + argumentSize(bytes[at])
    if (major === BYTES || major === TEXT) at += value
    else if (major === ARRAY) items += value
    else if (major === MAP) items += 2 * value
    else if (major === TAG) items++
  }
  return at
}

export function isMap(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === Object.prototype
}

/**
 * Whether decoding would make too many objects. An empty map, list or byte string takes one byte of CBOR, and up to
 * 200 of memory. `spare` of them are allowed, and one more for each 32 bytes. Whether it is valid is not checked.
 */
export function hasTooManyObjects(
  bytes: Uint8Array,
  start: number,
  end: number,
  spare = SPARE_OBJECTS,
): boolean {
  let left = spare + Math.floor((end - start) / BYTES_PER_OBJECT)
  for (let at = start; end - at > left;) {
    const major = bytes[at] & 0xe0
    const size = argumentSize(bytes[at])
    let value = size === 0 ? bytes[at] & 0x1f : 0
    for (const stop = ++at + size; at < stop; at++) value = value * 256 + bytes[at]
    if (major === BYTES || major === TEXT) at += value
    if ((major === BYTES || major === ARRAY || major === MAP || major === TAG) && --left < 0) return true
  }
  return false
}

/** The one way in for CBOR from outside that is decoded whole. */
export function decodeCbor(bytes: Uint8Array, spareObjects?: number): unknown {
  if (hasTooManyObjects(bytes, 0, bytes.length, spareObjects))
    throw new RangeError('it is over the limit of maps, lists and byte strings for its size')
  return decode(bytes)
}

export function decodeMap(
  bytes: Uint8Array,
  code: FormatErrorCode,
  subject: string,
): Record<string, unknown> {
  let value: unknown
  try {
    value = decodeCbor(bytes)
  } catch (cause) {
    throw new FormatError(code, `${subject} is not valid DAG-CBOR: ${messageOf(cause)}`, { cause })
  }
  if (!isMap(value)) throw new FormatError(code, `${subject} is not a CBOR map`)
  return value
}

/** How many bytes follow the first one of a head. */
export function argumentSize(first: number): number {
  return (first & 0x1f) < 24 ? 0 : 1 << ((first & 0x1f) - 24)
}
