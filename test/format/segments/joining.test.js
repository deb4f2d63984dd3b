import { constants, zstdCompressSync, zstdDecompressSync } from 'node:zlib'
import { decompress as fzstd } from 'fzstd'
import { describe, expect, test } from 'vitest'
import { compressJoinable } from '../../../src/runtime/compression/joinable.ts'
import { sequencesOf } from '../../../src/format/zstd/sequences.ts'
import { seeded } from '../../support/random.js'
import { makeRepo } from '../../support/repo.js'

const HEADER = Buffer.from('28b52ffd0058', 'hex')
const END = Buffer.from([1, 0, 0])
const LEVELS = Array.from({ length: 19 }, (_, index) => index + 1)
const starLite = (await makeRepo({ count: 2500 })).starLite()

/** The blocks of an ordinary frame, none marked as the last. */
function plainBlocks(bytes, level) {
  const params = {
    [constants.ZSTD_c_compressionLevel]: level,
    [constants.ZSTD_c_contentSizeFlag]: 0,
    [constants.ZSTD_c_windowLog]: 21,
  }
  const blocks = zstdCompressSync(bytes, { params, pledgedSrcSize: bytes.length }).subarray(6)
  for (let at = 0; at < blocks.length;) {
    const header = blocks.readUIntLE(at, 3)
    blocks[at] &= ~1
    at += 3 + ((header & 6) === 2 ? 1 : header >> 3)
  }
  return blocks
}

// Noise that ends in three far matches, so that an inherited offset lands on other bytes.
const noise = seeded(1).bytes(9000)
const leadIn = Buffer.concat([noise, ...[4000, 2000, 0].map((at) => noise.subarray(at, at + 1000))])
const leadBlocks = plainBlocks(leadIn, 6)

function survivesJoining(blocks, bytes, decode = zstdDecompressSync) {
  const decoded = decode(Buffer.concat([HEADER, leadBlocks, blocks, END]))
  return Buffer.compare(decoded.subarray(leadIn.length), bytes) === 0
}

/** Text, noise, and stretches with a period of 1 to 8, in any order. */
function trickyBytes(random) {
  const stretch = () => {
    const length = random.pick([4, 6, 20, 300])
    const at = random.below(starLite.length - length)
    const kinds = [
      () => random.bytes(length),
      () => starLite.subarray(at, at + length),
      () => Buffer.alloc(length + 8, random.bytes(random.pick([1, 1, 3, 4, 7, 8]))),
    ]
    return random.pick(kinds)()
  }
  return Buffer.concat(Array.from({ length: 1 + random.below(12) }, stretch))
}

describe.each(LEVELS)('at level %i', (level) => {
  test('a segment decodes alike behind any other, where its plain blocks would not', async () => {
    const random = seeded(level)
    let hazards = 0
    for (let round = 0; round < 60; round++) {
      const bytes = trickyBytes(random)
      const blocks = await compressJoinable(bytes, level)
      hazards += !survivesJoining(plainBlocks(bytes, level), bytes)
      expect(survivesJoining(blocks, bytes), `round ${round}`).toBe(true)
      expect(survivesJoining(blocks, bytes, fzstd), `round ${round}`).toBe(true)
    }
    expect(hazards).toBeGreaterThan(0)
  })

  test.each([1, 4, 8])('records that are all padding of period %i still compress', async (period) => {
    const random = seeded(period)
    const padding = Buffer.alloc(1000, 'abcdefgh'.slice(0, period))
    const bytes = Buffer.concat(Array.from({ length: 40 }, () => [random.bytes(period), padding]).flat())
    const blocks = await compressJoinable(bytes, level)
    expect(survivesJoining(blocks, bytes)).toBe(true)
    expect(blocks.length).toBeLessThan(plainBlocks(bytes, level).length + 400)
  })
})

test('a run is caught that comes after whole blocks with no match', async () => {
  const random = seeded(2)
  const bytes = Buffer.concat([random.bytes(300_000), Buffer.alloc(500, 'a'), starLite.subarray(0, 5000)])
  expect(survivesJoining(await compressJoinable(bytes, 6), bytes)).toBe(true)
})

test.each([1, 3, 6, 12, 16])('the matches that are read back at level %i are those in the bytes', (level) => {
  const random = seeded(level)
  const samples = [starLite, ...Array.from({ length: 50 }, () => trickyBytes(random))]
  samples.push(
    Buffer.concat([starLite.subarray(0, 70_000), Buffer.alloc(300_000), random.bytes(140_000), starLite]),
  )
  let matched = 0
  for (const bytes of samples) {
    let offsets = [1, 4, 8]
    for (const { at, literals, length, offsetValue } of sequencesOf(plainBlocks(bytes, level))) {
      const named = offsetValue > 3 ? 4 : offsetValue - Number(literals > 0)
      const offset = [...offsets, offsets[0] - 1, offsetValue - 3][named]
      offsets = [offset, ...offsets.toSpliced(Math.min(named, 2), 1)]
      if (bytes.compare(bytes, at - offset, at - offset + length, at, at + length) !== 0)
        expect.fail(`at ${at}`)
      matched += length
    }
  }
  expect(matched).toBeGreaterThan(starLite.length)
})
