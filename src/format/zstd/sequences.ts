// Reads the matches of zstd blocks (RFC 8878, section 3.1.1.3), without decoding any bytes.
import { BackwardBits, type FseTable, readTable, tableOf, tableOfOne } from './fse.ts'
import { blocksIn, COMPRESSED, littleEndian, RAW, RLE } from './layout.ts'

export interface Sequence {
  /** Where the match begins in the decoded bytes. */
  at: number
  /** How many literals come just before it. */
  literals: number
  length: number
  /** From 1 to 3 this names a repeat offset. Any other value is a new offset, plus 3. */
  offsetValue: number
}

function times(count: number, value: number): number[] {
  return new Array<number>(count).fill(value)
}

/** Each code stands for the lengths from where the one before it ends, and is followed by this many bits. */
function lengthCodes(least: number, extraBits: number[]): { base: number; bits: number }[] {
  let next = least
  return extraBits.map((bits) => ({ base: (next += 1 << bits) - (1 << bits), bits }))
}

const LONG_BITS = [7, 8, 9, 10, 11, 12, 13, 14, 15, 16]
const LITERAL_LENGTHS = lengthCodes(0, [...times(16, 0), 1, 1, 1, 1, 2, 2, 3, 3, 4, 6, ...LONG_BITS])
const MATCH_LENGTHS = lengthCodes(3, [...times(32, 0), 1, 1, 1, 1, 2, 2, 3, 3, 4, 4, 5, ...LONG_BITS])

/** For literal lengths, offsets and match lengths, which is the order in which a block gives its tables. */
const PREDEFINED = [
  tableOf(6, [4, 3, ...times(11, 2), 1, 1, 1, ...times(9, 2), 3, 2, ...times(5, 1), ...times(4, -1)]),
  tableOf(5, [...times(6, 1), 2, 2, 2, ...times(15, 1), ...times(5, -1)]),
  tableOf(6, [1, 4, 3, ...times(6, 2), ...times(37, 1), ...times(7, -1)]),
]
const [USE_PREDEFINED, USE_ONE_SYMBOL, USE_DESCRIBED] = [0, 1, 2]

/** How many literals a block has, and where their section ends. */
function skipLiterals(block: Uint8Array): { count: number; end: number } {
  const [type, format] = [block[0] & 3, (block[0] >> 2) & 3]
  if (type === RAW || type === RLE) {
    const headerSize = [1, 2, 1, 3][format]
    const count = littleEndian(block, 0, headerSize) >> (headerSize === 1 ? 3 : 4)
    return { count, end: headerSize + (type === RAW ? count : 1) }
  }
  const headerSize = [3, 3, 4, 5][format]
  const range = 2 ** (4 * headerSize - 2)
  const sizes = Math.floor(littleEndian(block, 0, headerSize) / 16)
  return { count: sizes % range, end: headerSize + Math.floor(sizes / range) }
}

function readCount(block: Uint8Array, at: number): { count: number; end: number } {
  if (block[at] < 128) return { count: block[at], end: at + 1 }
  if (block[at] < 255) return { count: ((block[at] - 128) << 8) + block[at + 1], end: at + 2 }
  return { count: littleEndian(block, at + 1, 2) + 0x7f00, end: at + 3 }
}

/** Replaces those of the tables that the block does not repeat, and returns where its bits begin. */
function readTables(block: Uint8Array, at: number, tables: FseTable[]): number {
  const modes = block[at++]
  for (let kind = 0; kind < 3; kind++) {
    const mode = (modes >> (6 - 2 * kind)) & 3
    if (mode === USE_PREDEFINED) tables[kind] = PREDEFINED[kind]
    else if (mode === USE_ONE_SYMBOL) tables[kind] = tableOfOne(block[at++])
    else if (mode === USE_DESCRIBED) ({ table: tables[kind], end: at } = readTable(block, at))
  }
  return at
}

function requireUsedUp(unread: number): void {
  if (unread !== 0) throw new Error('the sequences of a block do not end where the block does')
}

/**
 * Yields the sequences of a compressed block whose bytes begin at `at`, and returns where they end. `tables` is kept
 * from one block of a frame to the next.
 */
export function* sequencesOfBlock(
  block: Uint8Array,
  at: number,
  tables: FseTable[],
): Generator<Sequence, number> {
  const literalSection = skipLiterals(block)
  let literalsLeft = literalSection.count
  const { count, end } = readCount(block, literalSection.end)
  if (count === 0) {
    requireUsedUp(block.length - end)
    return at + literalsLeft
  }
  const bits = new BackwardBits(block.subarray(readTables(block, end, tables)))
  const [literalTable, offsetTable, matchTable] = tables
  let [literal, offset, match] = tables.map(({ log, states }) => states[bits.read(log)])
  for (let left = count; ;) {
    const offsetValue = 2 ** offset.symbol + bits.read(offset.symbol)
    const length = MATCH_LENGTHS[match.symbol].base + bits.read(MATCH_LENGTHS[match.symbol].bits)
    const literals = LITERAL_LENGTHS[literal.symbol].base + bits.read(LITERAL_LENGTHS[literal.symbol].bits)
    yield { at: at + literals, literals, length, offsetValue }
    at += literals + length
    literalsLeft -= literals
    if (--left === 0) break
    literal = literalTable.states[literal.base + bits.read(literal.bits)]
    match = matchTable.states[match.base + bits.read(match.bits)]
    offset = offsetTable.states[offset.base + bits.read(offset.bits)]
  }
  requireUsedUp(bits.unread)
  return at + literalsLeft
}

/** The sequences of the blocks of one frame, in order. */
export function* sequencesOf(blocks: Uint8Array): Generator<Sequence, void> {
  const tables: FseTable[] = []
  let at = 0
  for (const { type, size, content } of blocksIn(blocks)) {
    at = type === COMPRESSED ? yield* sequencesOfBlock(content, at, tables) : at + size
  }
}

/** The content of a compressed block that repeats the byte before it three times, by a new offset of 1. */
export const REPEAT_LAST_BYTE = Uint8Array.of(
  0, // No literals.
  1, // One sequence,
  0x54, // whose three codes are each given as the one symbol of a table:
  0, // no literals,
  2, // an offset value from 4 to 7,
  0, // and a length of 3.
  0b100, // Behind the marker, the two bits that make that value 4.
)
export const REPEATED_BYTES = 3
