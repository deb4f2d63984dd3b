import { CID } from 'multiformats'
import { expect, test } from 'vitest'
import { digestOfLink, formatCid } from '../../src/format/bytes/cid.ts'
import { undoOperations } from '../../src/format/mst/undo.ts'
import { proofOf } from '../support/firehose.js'
import { startHistory } from '../support/history.js'
import { seeded } from '../support/random.js'
import { blockOf, layerOf, makeRepo } from '../support/repo.js'
import { readFixture } from '../support/shared.js'
import { describeWithShared } from '../support/suite.js'

function undo(root, { ops, blocks }) {
  const operations = ops.map(({ path, cid, prev }) => ({
    key: Buffer.from(path),
    before: digestOfLink(prev),
    after: digestOfLink(cid),
  }))
  const byDigest = new Map(blocks.map(({ cid, bytes }) => [digestOfLink(cid), bytes]))
  return formatCid(undoOperations(digestOfLink(root), byDigest, operations))
}

function undoIfPossible(root, proof) {
  try {
    return undo(root, proof)
  } catch (error) {
    expect(error.name).toBe('FormatError')
    return undefined
  }
}

describeWithShared('the interop vectors', () => {
  const vectors = JSON.parse(readFixture('interop/commit-proof-fixtures.json'))

  test.each(vectors)('$comment: the blocks of the proof give the root before', async (vector) => {
    const cid = CID.parse(vector.leafValue)
    const keys = [...vector.keys, ...vector.adds].filter((key) => !vector.dels.includes(key))
    const editLeaves = (leaves) =>
      leaves.map((leaf) => ({ ...leaf, block: { cid, bytes: new Uint8Array() } }))
    const next = await makeRepo({ records: keys.map((key) => [key, {}]), editLeaves })
    expect(String(next.root)).toBe(vector.rootAfterCommit)
    const blocks = next.blocks.filter((block) => vector.blocksInProof.includes(String(block.cid)))
    const ops = [
      ...vector.adds.map((path) => ({ path, cid })),
      ...vector.dels.map((path) => ({ path, prev: cid })),
    ]
    expect(undo(next.root, { ops, blocks })).toBe(vector.rootBeforeCommit)
  })
})

test.each([0, 5, 60, 400])(
  'from %i records: true operations give the old root, and no others do',
  async (size) => {
    const random = seeded(size + 1)
    const { versions, step } = await startHistory(random, size)
    const other = blockOf(Buffer.from('another record')).cid
    let lies = 0
    for (let round = 0; round < 25; round++) {
      const [old, next] = [versions.at(-1), await step()]
      const { ops, blocks } = await proofOf(old, next)
      expect(undo(next.root, { ops: random.shuffle(ops), blocks })).toBe(String(old.root))

      const one = random.pick(ops)
      const rest = ops.filter((op) => op !== one)
      const bystander = next.leaves.find(({ key }) => !ops.some(({ path }) => path === String(key)))
      const wrongs = [
        [...ops, { path: 'a.b.c/invented', cid: other }],
        [...ops, { path: 'a.b.c/invented', prev: other }],
        bystander && [...ops, { path: String(bystander.key), cid: bystander.block.cid }],
        bystander && [...ops, { path: String(bystander.key), prev: bystander.block.cid }],
        one && rest,
        one && [...ops, one],
        one && [...rest, { ...one, cid: other }],
        one && [...rest, { ...one, prev: other }],
      ]
      for (const wrong of wrongs.filter(Boolean)) {
        for (const given of [blocks, next.blocks])
          expect(undoIfPossible(next.root, { ops: wrong, blocks: given })).not.toBe(String(old.root))
        lies++
      }
      // With a node fewer it may fail, but never gives another root.
      const lacking = random.pick(blocks)
      const fewer = blocks.filter((block) => block !== lacking)
      expect([undefined, String(old.root)]).toContain(undoIfPossible(next.root, { ops, blocks: fewer }))
    }
    expect(lies).toBeGreaterThan(100)
  },
)

test('a key that is out of its place is refused, though the subtree that would show it is left out', async () => {
  const named = (prefix, layer) => {
    for (let n = 0; ; n++) if (layerOf(`${prefix}${n}`) === layer) return `${prefix}${n}`
  }
  const [low, high] = [named('a.b.c/m', 0), named('a.b.c/z', 1)]
  const old = await makeRepo({ records: [[low, {}]] })
  const next = await makeRepo({
    records: [
      [low, {}],
      [high, { n: 1 }],
    ],
    editLeaves: (leaves) => leaves.toReversed(),
  })
  const ops = [{ path: high, cid: next.leaves[0].block.cid }]
  const withoutSubtree = next.blocks.filter(({ cid }) => !cid.equals(old.root))
  expect(withoutSubtree).toHaveLength(next.blocks.length - 1)
  expect(() => undo(next.root, { ops, blocks: withoutSubtree })).toThrow('are missing')
  expect(() => undo(next.root, { ops, blocks: next.blocks })).toThrow('out of order')
})
