// The entropy coding of a zstd block's sequences (RFC 8878, section 4.1). It checks nothing, since it is given only
// blocks that our own encoder has written or that a decoder has accepted.

/** For each state: its symbol, and the next state as a base and the number of bits to add to that. */
export interface FseTable {
  log: number
  states: { symbol: number; bits: number; base: number }[]
}

function highestBit(value: number): number {
  return 31 - Math.clz32(value)
}

function bitsAt(bytes: Uint8Array, position: number, count: number): number {
  if (count > 16) return bitsAt(bytes, position, 16) + bitsAt(bytes, position + 16, count - 16) * 2 ** 16
  const at = position >> 3
  return ((bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16)) >> (position & 7)) & ((1 << count) - 1)
}

/** A stream of bits that is read from its end, where the highest set bit marks its start. */
export class BackwardBits {
  readonly #bytes: Uint8Array
  #position: number

  constructor(bytes: Uint8Array) {
    this.#bytes = bytes
    this.#position = 8 * (bytes.length - 1) + highestBit(bytes[bytes.length - 1])
  }

  /** Negative once more bits have been read than there are. */
  get unread(): number {
    return this.#position
  }

  read(count: number): number {
    this.#position -= count
    return bitsAt(this.#bytes, this.#position, count)
  }
}

/** The table for each symbol's share of the states. A share of -1 is one state at the table's end. */
export function tableOf(log: number, shares: readonly number[]): FseTable {
  const size = 1 << log
  const symbols = new Array<number>(size)
  let end = size
  for (const [symbol, share] of shares.entries()) if (share === -1) symbols[--end] = symbol
  let position = 0
  for (const [symbol, share] of shares.entries()) {
    for (let placed = 0; placed < share; placed++) {
      symbols[position] = symbol
      do position = (position + (size >> 1) + (size >> 3) + 3) & (size - 1)
      while (position >= end)
    }
  }
  const counters = shares.map(Math.abs)
  const states = symbols.map((symbol) => {
    const counter = counters[symbol]++
    const bits = log - highestBit(counter)
    return { symbol, bits, base: (counter << bits) - size }
  })
  return { log, states }
}

export function tableOfOne(symbol: number): FseTable {
  return { log: 0, states: [{ symbol, bits: 0, base: 0 }] }
}

/** Reads the description of a table, and says where it ends. */
export function readTable(bytes: Uint8Array, at: number): { table: FseTable; end: number } {
  let position = 8 * at
  const read = (count: number): number => bitsAt(bytes, (position += count) - count, count)
  const log = read(4) + 5
  const shares: number[] = []
  for (let left = 1 << log; left > 0;) {
    // A value from 0 to left + 1. The small ones take one bit less.
    const bits = highestBit(left + 1)
    const shortValues = (2 << bits) - 1 - (left + 1)
    let value = read(bits)
    if (value >= shortValues && read(1) === 1) value += (1 << bits) - shortValues
    shares.push(value - 1)
    left -= Math.abs(value - 1)
    for (let zeros = 3; value === 1 && zeros === 3;) {
      zeros = read(2)
      shares.push(...new Array<number>(zeros).fill(0))
    }
  }
  return { table: tableOf(log, shares), end: Math.ceil(position / 8) }
}
