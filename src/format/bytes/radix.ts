// Base32 and base64 with no padding, written straight into bytes: multiformats builds a string a letter at a time.
import { encodeText } from './text.ts'

export interface Radix {
  digits: Uint8Array
  /** How many bits a digit stands for. */
  bits: number
}

export const BASE32: Radix = { digits: encodeText('abcdefghijklmnopqrstuvwxyz234567'), bits: 5 }
export const BASE64: Radix = {
  digits: encodeText('ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/'),
  bits: 6,
}

/** Writes `from[start..end]` as digits, and returns the position after them. */
export function putDigits(
  { digits, bits }: Radix,
  from: Uint8Array,
  start: number,
  end: number,
  to: Uint8Array,
  at: number,
): number {
  const mask = digits.length - 1
  let held = 0
  let heldBits = 0
  for (let index = start; index < end; index++) {
    held = ((held & 0xff) << 8) | from[index]
    heldBits += 8
    while (heldBits >= bits) {
      heldBits -= bits
      to[at++] = digits[(held >> heldBits) & mask]
    }
  }
  if (heldBits > 0) to[at++] = digits[(held << (bits - heldBits)) & mask]
  return at
}
