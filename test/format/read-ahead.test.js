import { expect, onTestFinished, test } from 'vitest'
import { Span } from '../../src/format/bytes/buffers.ts'
import { Scratch } from '../../src/format/spill/scratch.ts'
import { Spool } from '../../src/format/spill/spool.ts'
import { openSpillFile } from '../../src/runtime/files/spill.ts'
import { seeded } from '../support/random.js'
import { scratchFolder } from '../support/suite.js'

const BLOCKS = 40_000

/** Spills blocks of 1 to 500 bytes, reads them back in that order, and counts what is asked of the file. */
async function readBack(order) {
  const [random, folder] = [seeded(1), await scratchFolder()]
  const asked = { reads: 0, bytes: 0 }
  const scratch = new Scratch(1 << 20, () => {
    const file = openSpillFile(folder)
    const read = (into, at, length, position) => {
      Object.assign(asked, { reads: asked.reads + 1, bytes: asked.bytes + length })
      file.read(into, at, length, position)
    }
    return { ...file, read }
  })
  const spool = new Spool(scratch)
  onTestFinished(() => spool.close())
  const blocks = Array.from({ length: BLOCKS }, () => {
    const block = { offset: spool.length, bytes: random.bytes(1 + random.below(500)) }
    spool.append(block.bytes)
    return block
  })
  const span = new Span()
  const wrong = order(blocks).filter(({ offset, bytes }) => {
    spool.read(offset, bytes.length, span)
    return Buffer.compare(span.view(), bytes) !== 0
  })
  expect(wrong.length).toBe(0)
  return { reads: asked.reads / BLOCKS, bytes: asked.bytes / spool.length }
}

test('blocks that lie close together are read from a spill file in batches', async () => {
  const { reads, bytes } = await readBack((blocks) => blocks.toReversed())
  expect(reads).toBeLessThan(0.1)
  expect(bytes).toBeLessThan(1.1)
})

test('blocks in random order do not each bring a batch with them', async () => {
  const { reads, bytes } = await readBack((blocks) => seeded(2).shuffle(blocks))
  expect(reads).toBeLessThan(1)
  expect(bytes).toBeLessThan(6)
})
