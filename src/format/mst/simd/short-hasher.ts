import type { Span } from '../../bytes/buffers.ts'
import { add, and, type Code, compile, get, load, set, shiftLeft, shiftRight, store, xor } from './wasm.ts'

export const LANES = 4
/** The longest message that fits one SHA-256 block with its padding. */
export const MAX_SHORT_SIZE = 55

// Places in memory, in vectors.
const SCHEDULE = 0
const ROUND_CONSTANTS = 64
const INITIAL_STATE = 128
const RESULT = 136

/** SHA-256's constants are the first 32 bits of the fractions of these roots of the first primes. */
function rootsOfPrimes(count: number, root: (value: number) => number): number[] {
  const primes: number[] = []
  for (let next = 2; primes.length < count; next++) {
    if (primes.every((prime) => next % prime !== 0)) primes.push(next)
  }
  return primes.map((prime) => Math.floor((root(prime) % 1) * 2 ** 32))
}

function rotations(value: Code, ...counts: number[]): Code {
  return xor(...counts.map((bits) => xor(shiftRight(value, bits), shiftLeft(value, 32 - bits))))
}

/** The 64 rounds of FIPS 180-4, unrolled. The working variables change names, where a loop would move them. */
function rounds(): Code {
  const [X, Y] = [8, 9]
  const [x, y] = [get(X), get(Y)]
  const word = (round: number): Code => load(SCHEDULE + round)
  const names = [0, 1, 2, 3, 4, 5, 6, 7]
  const code: Code = names.map((name) => set(name, load(INITIAL_STATE + name)))
  for (let round = 0; round < 64; round++) {
    if (round >= 16) {
      const sigma0 = xor(rotations(x, 7, 18), shiftRight(x, 3))
      const sigma1 = xor(rotations(y, 17, 19), shiftRight(y, 10))
      code.push(set(X, word(round - 15)), set(Y, word(round - 2)))
      code.push(store(SCHEDULE + round, add(word(round - 16), word(round - 7), sigma0, sigma1)))
    }
    const [a, b, c, d, e, f, g, h] = names.map(get)
    const choice = xor(g, and(e, xor(f, g)))
    const majority = xor(b, and(xor(a, b), xor(b, c)))
    code.push(
      set(X, add(word(round), load(ROUND_CONSTANTS + round), h, choice, rotations(e, 6, 11, 25))),
      set(names[3], add(d, x)),
      set(names[7], add(majority, x, rotations(a, 2, 13, 22))),
    )
    names.unshift(...names.splice(7))
  }
  return [code, store(RESULT, add(get(names[0]), load(INITIAL_STATE)))]
}

/**
 * The first 32 bits of the SHA-256 of four short messages at once. Node's own hash spends five times as long on
 * the call as on a single block, and all that a key's layer needs is the digest's start.
 */
export class ShortHasher {
  readonly run: () => void
  readonly #words: Int32Array

  constructor() {
    const { run, memory } = compile(10, rounds())
    const words = (this.#words = new Int32Array(memory))
    const spread = (first: number, values: number[]): void =>
      values.forEach((value, index) =>
        words.fill(value, (first + index) * LANES, (first + index + 1) * LANES),
      )
    spread(ROUND_CONSTANTS, rootsOfPrimes(64, Math.cbrt))
    spread(INITIAL_STATE, rootsOfPrimes(8, Math.sqrt))
    this.run = run
  }

  put(lane: number, { bytes, start, end }: Span): void {
    const words = this.#words
    let to = lane
    let at = start
    for (; at + 4 <= end; at += 4, to += LANES) {
      words[to] = (bytes[at] << 24) | (bytes[at + 1] << 16) | (bytes[at + 2] << 8) | bytes[at + 3]
    }
    let last = 0x80 << (24 - 8 * (end - at))
    for (let shift = 24; at < end; shift -= 8) last |= bytes[at++] << shift
    words[to] = last
    while ((to += LANES) < 15 * LANES) words[to] = 0
    words[to] = 8 * (end - start)
  }

  firstWord(lane: number): number {
    return this.#words[RESULT * LANES + lane]
  }
}
