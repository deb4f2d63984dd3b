import { sha256 as portableSha256 } from '@noble/hashes/sha2.js'
import { nativeCrypto } from './native.ts'

export const DIGEST_SIZE = 32

/** A SHA-256 digest as a string of 32 byte values: Node returns one several times faster than a Buffer. */
export type Digest = string

const nativeHash = nativeCrypto?.hash

export const sha256: (bytes: Uint8Array) => Digest = nativeHash
  ? (bytes) => nativeHash('sha256', bytes, 'latin1' as 'binary')
  : (bytes) => digestAt(portableSha256(bytes), 0)

export function digestAt(bytes: Uint8Array, at: number): Digest {
  // Spreading the bytes would go through an iterator, which is several times slower.
  return Reflect.apply(String.fromCharCode, undefined, bytes.subarray(at, at + DIGEST_SIZE)) as string
}

export function digestBytes(digest: Digest): Uint8Array {
  const bytes = new Uint8Array(DIGEST_SIZE)
  putDigest(digest, bytes, 0)
  return bytes
}

export function putDigest(digest: Digest, to: Uint8Array, at: number): void {
  for (let index = 0; index < DIGEST_SIZE; index++) to[at + index] = digest.charCodeAt(index)
}

export function isDigestAt(digest: Digest, bytes: Uint8Array, at: number): boolean {
  let difference = 0
  for (let index = 0; index < DIGEST_SIZE; index++) difference |= digest.charCodeAt(index) ^ bytes[at + index]
  return difference === 0
}

export function sameDigest(a: Uint8Array, aAt: number, b: Uint8Array, bAt: number): boolean {
  let difference = 0
  for (let index = 0; index < DIGEST_SIZE; index++) difference |= a[aAt + index] ^ b[bAt + index]
  return difference === 0
}
