import { afterEach, expect, test } from 'vitest'
import { encodeIndex, parseIndex } from '../../../src/format/segments/index-frame.ts'
import { keepRecentIndexes } from '../../../src/format/segments/recent-indexes.ts'
import { flipped } from '../../support/format.js'
import { makeRepo } from '../../support/repo.js'
import { segmented, splitFile } from '../../support/segments.js'

const files = []
for (const seed of [1, 2, 3]) {
  files.push((await segmented((await makeRepo({ seed, count: 200 })).car(), { size: 4000 })).bytes)
}
const frames = files.map((file) => new Uint8Array(file.subarray(splitFile(file).frame.length)))
const parsed = frames.map((frame) => parseIndex(frame))

afterEach(() => keepRecentIndexes(0))

test('no index is kept unless the thread has asked for that', () => {
  expect(parseIndex(frames[0])).not.toBe(parsed[0])
})

test('an index that has been written is not parsed', () => {
  keepRecentIndexes(1 << 20)
  const index = structuredClone(parsed[0])
  expect(parseIndex(encodeIndex(index))).toBe(index)
})

test('what a writer keeps is what its bytes parse to', async () => {
  keepRecentIndexes(1 << 20)
  await segmented((await makeRepo({ seed: 1, count: 200 })).car(), { size: 4000 })
  expect(parseIndex(frames[0])).toEqual(parsed[0])
})

test('a flipped bit anywhere in a kept index is refused', () => {
  keepRecentIndexes(1 << 20)
  parseIndex(frames[0])
  for (let at = 0; at < frames[0].length; at++) {
    expect(() => parseIndex(flipped(frames[0], at))).toThrow('the index of segments has a bad')
  }
})

test('the least recently used index makes way', () => {
  keepRecentIndexes(frames.reduce((total, { length }) => total + length, -200))
  const [first, second] = [0, 1, 0, 2].map((which) => parseIndex(frames[which]))
  expect(parseIndex(frames[0])).toBe(first)
  expect(parseIndex(frames[1])).not.toBe(second)
})

test('an index that is too large to keep pushes no other out', () => {
  keepRecentIndexes(frames[0].length)
  const kept = parseIndex(frames[0])
  const large = encodeIndex({ ...parsed[1], recipe: 'x'.repeat(frames[0].length) })
  expect(parseIndex(large)).not.toBe(parseIndex(large))
  expect(parseIndex(frames[0])).toBe(kept)
})
