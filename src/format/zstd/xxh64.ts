// XXH64 with a seed of 0, whose low 32 bits are a zstd frame's checksum. The libraries that have it are WebAssembly,
// which a page's security policy may forbid, or several times slower than the decoder.
import { concat } from '../bytes/buffers.ts'

const PRIME_1 = 0x9e3779b185ebca87n
const PRIME_2 = 0xc2b2ae3d27d4eb4fn
const PRIME_3 = 0x165667b19e3779f9n
const PRIME_4 = 0x85ebca77c2b2ae63n
const PRIME_5 = 0x27d4eb2f165667c5n
/** Four lanes of eight bytes. */
const STRIPE_SIZE = 32

function wrap(value: bigint): bigint {
  return BigInt.asUintN(64, value)
}

function rotate(value: bigint, bits: bigint): bigint {
  return wrap((wrap(value) << bits) | (wrap(value) >> (64n - bits)))
}

/** The rotation is written out, because with constant shifts V8 keeps all of this in machine words. */
function round(lane: bigint, word: bigint): bigint {
  const sum = BigInt.asUintN(64, lane + word * PRIME_2)
  return BigInt.asUintN(64, BigInt.asUintN(64, (sum << 31n) | (sum >> 33n)) * PRIME_1)
}

export class Xxh64 {
  readonly #lanes = BigUint64Array.of(PRIME_1 + PRIME_2, PRIME_2, 0n, -PRIME_1)
  /** What is left over after the last whole stripe. */
  #tail: Uint8Array = new Uint8Array(0)
  #length = 0

  update(chunk: Uint8Array): void {
    const bytes = concat([this.#tail, chunk])
    const view = new DataView(bytes.buffer, bytes.byteOffset)
    const end = bytes.length - (bytes.length % STRIPE_SIZE)
    const lanes = this.#lanes
    for (let at = 0; at < end; at += 8) {
      const lane = (at >> 3) & 3
      lanes[lane] = round(lanes[lane], view.getBigUint64(at, true))
    }
    this.#tail = bytes.slice(end)
    this.#length += chunk.length
  }

  digest(): bigint {
    const tail = new DataView(this.#tail.buffer)
    let hash = (this.#length < STRIPE_SIZE ? PRIME_5 : this.#merged()) + BigInt(this.#length)
    let at = 0
    for (; at + 8 <= tail.byteLength; at += 8)
      hash = rotate(hash ^ round(0n, tail.getBigUint64(at, true)), 27n) * PRIME_1 + PRIME_4
    for (; at + 4 <= tail.byteLength; at += 4)
      hash = rotate(hash ^ (BigInt(tail.getUint32(at, true)) * PRIME_1), 23n) * PRIME_2 + PRIME_3
    for (; at < tail.byteLength; at++)
      hash = rotate(hash ^ (BigInt(tail.getUint8(at)) * PRIME_5), 11n) * PRIME_1
    hash = wrap(hash)
    hash = wrap((hash ^ (hash >> 33n)) * PRIME_2)
    hash = wrap((hash ^ (hash >> 29n)) * PRIME_3)
    return hash ^ (hash >> 32n)
  }

  #merged(): bigint {
    const [a, b, c, d] = this.#lanes
    const sum = rotate(a, 1n) + rotate(b, 7n) + rotate(c, 12n) + rotate(d, 18n)
    return this.#lanes.reduce((hash, lane) => wrap((hash ^ round(0n, lane)) * PRIME_1 + PRIME_4), sum)
  }
}
