import { expect, test } from 'vitest'
import { decode } from '@ipld/dag-cbor'
import { spanOf } from '../../src/format/bytes/buffers.ts'
import { formatCid } from '../../src/format/bytes/cid.ts'
import { MstBuilder } from '../../src/format/mst/builder.ts'
import { seeded } from '../support/random.js'
import { oddRecords } from '../support/records.js'
import { layerOf, makeRepo } from '../support/repo.js'

const digestOf = (cid) => Buffer.from(cid.multihash.digest).toString('latin1')

/** The tree in key order as keys and whole subtrees, where `enter` says which nodes are opened. */
function piecesOf({ blocks, leaves, root }, enter) {
  const nodes = new Map(blocks.map(({ cid, bytes }) => [String(cid), bytes]))
  function* open(cid, layer) {
    if (cid === null) return
    if (!enter(layer)) return yield { cid, layer }
    const { l, e } = decode(nodes.get(String(cid)))
    yield* open(l, layer - 1)
    let key = Buffer.alloc(0)
    for (const { p, k, v, t } of e) {
      key = Buffer.concat([key.subarray(0, p), k])
      yield { key, cid: v }
      yield* open(t, layer - 1)
    }
  }
  return [...open(root, Math.max(0, ...leaves.map(({ layer }) => layer)))]
}

function build(pieces) {
  const builder = new MstBuilder()
  for (const { key, cid, layer } of pieces) {
    if (key) builder.add(spanOf(key), digestOf(cid))
    else builder.addSubtree(digestOf(cid), layer)
  }
  return formatCid(builder.finish())
}

function keyOn(layer, prefix) {
  for (let count = 0; ; count++) if (layerOf(prefix + count) === layer) return Buffer.from(prefix + count)
}

test('any mix of keys and whole subtrees gives the root of the repo', async () => {
  let subtrees = 0
  for (let seed = 0; seed < 40; seed++) {
    const random = seeded(seed)
    const repo = await makeRepo({ records: oddRecords(random, random.pick([0, 1, 2, 10, 300])) })
    for (const share of [0, 0.5, 0.8, 0.95]) {
      const pieces = piecesOf(repo, () => random.next() < share)
      subtrees += pieces.filter(({ key }) => !key).length
      expect(build(pieces), `seed ${seed}`).toBe(String(repo.root))
    }
  }
  expect(subtrees).toBeGreaterThan(100)
})

test('a subtree beside a far higher key is hung from empty nodes', async () => {
  const records = oddRecords(seeded(1), 10)
  const old = await makeRepo({ records })
  const [whole] = piecesOf(old, () => false)
  for (const prefix of ['0/', 'z/']) {
    const key = keyOn(whole.layer + 3, prefix)
    const next = await makeRepo({ records: [...records, [String(key), {}]] })
    const added = { key, cid: next.leaves.find((leaf) => leaf.key.equals(key)).block.cid }
    expect(build(prefix === '0/' ? [added, whole] : [whole, added])).toBe(String(next.root))
  }
})

test('a subtree that its neighbours would have to join is refused', async () => {
  const { root: cid } = await makeRepo({ count: 5 })
  const subtree = { cid, layer: 1 }
  const [low, high] = [1, 2].map((layer) => (prefix) => ({ key: keyOn(layer, prefix), cid }))
  for (const pieces of [
    [subtree, subtree],
    [low('a/'), subtree],
    [subtree, low('z/')],
    [high('a/'), subtree, low('z/')],
    [high('a/'), subtree, subtree, high('z/')],
  ]) {
    expect(() => build(pieces)).toThrow(`subtree ${cid} cannot be taken whole`)
  }
})
