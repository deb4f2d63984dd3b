import { verifyRecords } from '@atproto/repo'
import { decode, encode } from '@ipld/dag-cbor'
import { varint } from 'multiformats'
import { describe, expect, test } from 'vitest'
import { readRecords, verifyRepo, verifySlice } from '../../src/index.ts'
import { blocksOf, convert, faultOf } from '../support/format.js'
import { seeded } from '../support/random.js'
import { COLLECTIONS, oddRecords } from '../support/records.js'
import { carOf, inCollections, makeRepo, prefixed } from '../support/repo.js'
import { expectBytes } from '../support/suite.js'

const PATTERNS = [...COLLECTIONS, 'a.*', 'a.b.*', 'a.b.c.*', 'com.*', 'a.a.absent', 'a.b.cc', 'z.z.absent']

/** The length-prefixed parts of a STAR-L0: the commit, then nodes and records. */
function partsOf(starL0) {
  const parts = []
  for (let at = 2; at < starL0.length;) {
    const [length, size] = varint.decode(starL0, at)
    parts.push(starL0.subarray(at + size, (at += size + length)))
  }
  return parts
}

describe.each(Array.from({ length: 40 }, (_, seed) => seed))('a random slice, seed %i', (seed) => {
  const random = seeded(seed)
  const made = makeRepo({ seed, records: oddRecords(random, random.pick([0, 1, 6, 40, 150, 300])) })
  const collections = Array.from({ length: 1 + random.below(3) }, () => random.pick(PATTERNS))
  const chosenOf = (repo) => repo.leaves.filter(({ key }) => inCollections(key, collections))
  const keysIn = async (bytes) =>
    (await Array.fromAsync(readRecords(bytes, { collections }))).map(({ key }) => key)

  test('as CAR holds exactly the range, in stream order, and needs every block', async () => {
    const repo = await made
    const keys = chosenOf(repo).map(({ key }) => String(key))
    const slice = await convert(repo.starLite(), 'car', { collections })
    expectBytes(await convert(repo.shuffledCar(), 'car', { collections }), slice)
    expect(await keysIn(slice)).toEqual(keys)

    // The reference also finds a neighbour's record when it shares its block with one in the range.
    const blocks = await blocksOf(slice)
    const cids = new Set(blocks.map(({ cid }) => String(cid)))
    const found = (await verifyRecords(slice, repo.did, repo.signingKey)).map(
      ({ collection, rkey }) => `${collection}/${rkey}`,
    )
    expect(found.filter((key) => inCollections(key, collections))).toEqual(keys)
    const valuesOf = (leaves) => new Set(leaves.map(({ block }) => String(block.cid)))
    expect(valuesOf(repo.leaves).intersection(cids)).toEqual(valuesOf(chosenOf(repo)))

    let place = -1
    for (const { cid } of blocks) {
      place = repo.blocks.findIndex((block, index) => index > place && block.cid.equals(cid))
      expect(place).toBeGreaterThanOrEqual(0)
    }
    for (const cid of cids) {
      const lacking = carOf(
        repo.cid,
        blocks.filter((block) => String(block.cid) !== cid),
      )
      expect((await faultOf(verifySlice(lacking, { collections }))).code).toBe('MissingBlock')
    }
  })

  test('as STAR-L0 holds the same blocks, and needs every one', async () => {
    const repo = await made
    const slice = await convert(repo.starLite(), 'star-l0', { collections })
    expectBytes(await convert(await convert(repo.car(), 'star-l0'), 'star-l0', { collections }), slice)
    expectBytes(
      await convert(slice, 'car', { collections }),
      await convert(repo.car(), 'car', { collections }),
    )
    expect((await verifySlice(slice, { collections, signingKey: repo.signingKey })).records).toBe(
      chosenOf(repo).length,
    )
    const parts = partsOf(slice)
    for (const index of parts.keys()) {
      const lacking = Buffer.concat([
        slice.subarray(0, 2),
        ...parts.toSpliced(index, 1).map((part) => prefixed(part)),
      ])
      await faultOf(verifySlice(lacking, { collections }))
    }
  })

  test('as STAR-lite has no commit, and a root over the range', async () => {
    const repo = await made
    const slice = await convert(repo.shuffledCar(), 'star-lite', { collections })
    expectBytes(slice, repo.starLiteSlice(chosenOf(repo)))
    expect(await verifyRepo(slice)).toMatchObject({
      commit: undefined,
      signedBy: undefined,
      records: chosenOf(repo).length,
    })
    expect((await faultOf(verifySlice(slice, { collections }))).code).toBe('NoCommit')
    expect((await faultOf(verifyRepo(slice, { signingKey: repo.signingKey }))).code).toBe('NoCommit')
  })
})

test.each(['car', 'star-l0', 'star-lite'])(
  'a %s slice says so where the whole repo is needed',
  async (format) => {
    const slice = await convert((await makeRepo({ count: 300 })).car(), format, {
      collections: ['app.bsky.graph.follow'],
    })
    expect((await faultOf(convert(slice, 'car'))).message).toMatch(/slice.*whole repo|whole repo.*slice/)
  },
)

test.each(['car', 'star-l0'])('a %s slice does not pass for a wider one', async (format) => {
  const slice = await convert((await makeRepo({ count: 900 })).car(), format, {
    collections: ['app.bsky.graph.follow'],
  })
  const { message } = await faultOf(verifySlice(slice, { collections: ['app.bsky.graph.*'] }))
  expect(message).toContain('does not hold all of app.bsky.graph.*')
})

test('STAR-L0 nodes are canonical DAG-CBOR with the fields of the spec', async () => {
  const repo = await makeRepo({ count: 400 })
  const [commit, ...parts] = partsOf(await convert(repo.car(), 'star-l0'))
  expectBytes(commit, repo.blocks[0].bytes)
  const layers = new Map(repo.leaves.map(({ block, layer }) => [String(block.cid), layer]))
  const expected = repo.blocks.slice(1).map(({ cid, bytes }) => {
    if (layers.has(String(cid))) return bytes
    const { l, e } = decode(bytes)
    const entries = e.map(({ p, k, v, t }) => ({
      p,
      k,
      ...(layers.get(String(v)) > 0 && { v, V: true }),
      ...(t && { t, T: true }),
    }))
    return encode({ e: entries, ...(l && { l, L: true }) })
  })
  expectBytes(Buffer.concat(parts), Buffer.concat(expected))
})

test('an empty STAR-L0 is a commit with no data, and nothing else', async () => {
  const parts = partsOf(await convert((await makeRepo({ count: 0 })).car(), 'star-l0'))
  expect(parts.map((part) => Object.keys(decode(part)))).toEqual([['did', 'rev', 'sig', 'prev', 'version']])
})
