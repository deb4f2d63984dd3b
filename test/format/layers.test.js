import { hash } from 'node:crypto'
import { expect, test } from 'vitest'
import { Span, spanOf } from '../../src/format/bytes/buffers.ts'
import { findLayers, LANES } from '../../src/format/mst/layers.ts'
import { MAX_SHORT_SIZE, ShortHasher } from '../../src/format/mst/simd/short-hasher.ts'
import { seeded } from '../support/random.js'
import { layerOf } from '../support/repo.js'

test("the four-lane hash agrees with Node's, at every length and in every lane", () => {
  const random = seeded(1)
  const hasher = new ShortHasher()
  for (let round = 0; round < 20 * (MAX_SHORT_SIZE + 1); round++) {
    const messages = Array.from({ length: LANES }, (_, lane) => {
      const length = (round + 17 * lane) % (MAX_SHORT_SIZE + 1)
      return new Span().set(random.bytes(length + 8), 3, 3 + length)
    })
    messages.forEach((message, lane) => hasher.put(lane, message))
    hasher.run()
    expect(messages.map((_, lane) => hasher.firstWord(lane))).toEqual(
      messages.map((message) => hash('sha256', message.view(), 'buffer').readInt32BE()),
    )
  }
})

test('keys of mixed lengths get their own layers, however many come together', () => {
  const random = seeded(2)
  const layers = new Uint8Array(LANES)
  for (let round = 0; round < 5000; round++) {
    const keys = Array.from({ length: 1 + random.below(LANES) }, () => random.bytes(1 + random.below(80)))
    findLayers(keys.map(spanOf), keys.length, layers)
    expect([...layers.subarray(0, keys.length)]).toEqual(keys.map(layerOf))
  }
})
