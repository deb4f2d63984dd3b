// Segments of a few hundred bytes, so that small repos have dozens and cuts fall on every layer.
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { crc32, zstdDecompressSync } from 'node:zlib'
import { describe, expect, test } from 'vitest'
import { Input } from '../../../src/format/bytes/input.ts'
import { changesBetween } from '../../../src/format/changes/compare.ts'
import { FORMAT_NAMES, writeArchive } from '../../../src/format/codecs/formats.ts'
import { writeStarGate } from '../../../src/format/codecs/stargate/writer.ts'
import { openArchive } from '../../../src/format/recognise/open.ts'
import { Selection } from '../../../src/format/repo/selection.ts'
import { Tally } from '../../../src/format/repo/tally.ts'
import { indexedArchive, unsharedEntries } from '../../../src/format/segments/reader.ts'
import { verifyRepo } from '../../../src/index.ts'
import { faultOf, flipped } from '../../support/format.js'
import { changesByAtproto, diffOf, startHistory } from '../../support/history.js'
import { seeded } from '../../support/random.js'
import { accountRecords, COLLECTIONS, oddRecords } from '../../support/records.js'
import { layerOf, makeRepo } from '../../support/repo.js'
import { indexFrameOf, segmented, splitFile, withIndexed } from '../../support/segments.js'
import { expectBytes, scratchFolder } from '../../support/suite.js'

async function saved(bytes) {
  const path = join(await scratchFolder(), 'repo.star-lite.zst')
  writeFileSync(path, bytes)
  return path
}

function cutsOf(file) {
  const segments = splitFile(file).index?.segments ?? []
  return segments.slice(0, -1).map(({ keys }) => String(Buffer.from(keys.at(-1)[1])))
}

/** Patches the file to `next`, and holds the result to a fresh conversion and to the plain builder's bytes. */
async function expectPatch(file, old, next, options) {
  const tally = new Tally()
  const patched = await segmented(diffOf(old, next), { ...options, base: await saved(file), tally })
  expectBytes(patched.bytes, (await segmented(next.shuffledCar(), options)).bytes)
  expectBytes(zstdDecompressSync(patched.bytes), next.starLite())
  expect(tally.collections).toEqual((await verifyRepo(next.car())).collections)
  return patched
}

describe('any run of patches gives the bytes of a fresh conversion', () => {
  test.each(Array.from({ length: 19 }, (_, index) => index + 1))('at level %i', async (level) => {
    const random = seeded(level)
    const options = { level, size: random.pick([300, 800, 2500]) }
    const history = await startHistory(random, 200)
    let { bytes } = await segmented(history.versions[0].starLite(), options)
    const cuts = () => cutsOf(bytes).filter(() => random.next() < 0.3)
    const run = () => Buffer.alloc(5 + random.below(200), random.pick(['a', '\0', 'abcd']))
    const edits = [
      (records) => cuts().forEach((key) => records.delete(key)),
      (records) => cuts().forEach((key) => records.set(key, run())),
      // The next segment then begins with a run of one byte, in its first key and in its first record.
      (records) => cuts().forEach((key) => records.set(key + '-'.repeat(12), run())),
    ]
    let copied = 0
    for (let step = 0; step < 14; step++) {
      const next = await history.step(step % 2 === 0 ? edits[(step / 2) % 3] : undefined)
      const patched = await expectPatch(bytes, history.versions.at(-2), next, options)
      bytes = patched.bytes
      copied += patched.copied
    }
    expect(copied).toBeGreaterThan(0)
  })
})

describe('a patch', async () => {
  const options = { size: 4000 }
  const records = [...accountRecords(1, 1000)]
  const old = await makeRepo({ records })
  const { bytes: file } = await segmented(old.car(), options)
  const { frame, index, offsets } = splitFile(file)
  const count = index.segments.length
  const withLike = await makeRepo({ records: [...records, ['app.bsky.feed.like/zzz', { new: true }]] })

  test('of one write opens and compresses only its neighbourhood', async () => {
    const random = seeded(3)
    let [opened, rewritten] = [0, 0]
    for (let round = 0; round < 20; round++) {
      const next = await makeRepo({ records: [...records, [`${random.pick(records)[0]}a`, { round }]] })
      const patched = await expectPatch(file, old, next, options)
      opened += patched.opened
      rewritten += count - patched.copied
    }
    expect(count).toBeGreaterThan(30)
    expect(opened / 20).toBeLessThan(3)
    expect(rewritten / 20).toBeLessThan(3)
  })

  test('of a commit with no write opens nothing', async () => {
    const next = await makeRepo({ records, rev: '3zzzzzzzzzzzz' })
    expect(await expectPatch(file, old, next, options)).toMatchObject({ opened: 0, copied: count })
  })

  test('finds a new record whose bytes stand in a distant segment', async () => {
    const next = await makeRepo({ records: [...records, ['z.z.z/copy', old.leaves[300].block.bytes]] })
    expect((await expectPatch(file, old, next, options)).copied).toBeGreaterThan(count - 4)
  })

  test('crosses the line under which there are no segments, both ways', async () => {
    const wide = { size: 60_000 }
    const { bytes } = await segmented(old.car(), wide)
    const [cut] = cutsOf(bytes)
    const few = await makeRepo({ records: records.filter(([key]) => key <= cut) })
    const shrunk = await expectPatch(bytes, old, few, wide)
    expect([shrunk.copied, splitFile(shrunk.bytes).index?.recipe]).toEqual([1, undefined])
    expectBytes((await expectPatch(shrunk.bytes, few, old, wide)).bytes, bytes)
  })

  test('copies nothing that was compressed at another level', async () => {
    expect((await expectPatch(file, old, withLike, { ...options, level: 3 })).copied).toBe(0)
  })

  test.each([
    ['no index', () => frame],
    [
      "another version's index",
      (other) => Buffer.concat([frame, other.subarray(splitFile(other).frame.length)]),
    ],
    ['an index that lacks a key', () => rewritten(({ segments }) => segments[3].keys.shift())],
    [
      'an index with a wrong link',
      () => rewritten(({ segments }) => (segments[3].keys[0][2] = Buffer.alloc(32))),
    ],
    ['an index with a wrong checksum', () => rewritten(({ segments }) => (segments[3].checksum = 1))],
  ])('of a file with %s takes one full pass, and writes the index', async (_name, fileOf) => {
    const base = fileOf((await segmented(withLike.car(), options)).bytes)
    expect(await expectPatch(base, old, withLike, options)).toMatchObject({ copied: 0, opened: 0 })
  })

  function rewritten(edit) {
    const changed = structuredClone(index)
    edit(changed)
    return Buffer.concat([frame, indexFrameOf(changed)])
  }

  test('never copies a flipped bit forward', async () => {
    const random = seeded(4)
    const fresh = (await segmented(withLike.car(), options)).bytes
    const spots = [
      [0, offsets[0]],
      [offsets[0], frame.length],
      [frame.length - 3, frame.length + 8],
      [frame.length, file.length],
      [file.length - 40, file.length],
    ]
    const outcomes = new Set()
    for (let round = 0; round < 75; round++) {
      const [from, to] = spots[round % spots.length]
      const base = await saved(flipped(file, from + random.below(to - from), 1 << random.below(8)))
      const patching = segmented(diffOf(old, withLike), { ...options, base })
      const patched = await patching.catch(() => undefined)
      if (patched) expectBytes(patched.bytes, fresh)
      else await faultOf(patching)
      outcomes.add(patched ? 'mended' : 'refused')
    }
    expect(outcomes).toEqual(new Set(['mended', 'refused']))
  })

  test('refuses a signed tree that hangs an old subtree in the wrong place', async () => {
    const editNode = (node, layer) =>
      layer === 3 && node.e.length > 0
        ? { ...node, l: node.e[0].t, e: node.e.with(0, { ...node.e[0], t: node.l }) }
        : node
    const next = await makeRepo({ records, editNode })
    const fault = await faultOf(segmented(diffOf(old, next), { ...options, base: await saved(file) }))
    expect(fault.code).toBe('NonCanonicalTree')
  })

  test('holds copied segments to the limits', async () => {
    const path = await saved(file)
    const isUsed = (limits) => withIndexed(path, (repo) => repo !== undefined, limits)
    const largest = Math.max(...old.leaves.map(({ block }) => block.bytes.length))
    const size = old.starLite().length
    expect(await isUsed({ maxRecordSize: largest, maxRepoSize: size })).toBe(true)
    expect(await isUsed({ maxRecordSize: largest - 1 })).toBe(false)
    expect(await isUsed({ maxRepoSize: size - 1 })).toBe(false)
  })

  test('has segments that another program can find, check and decode one by one', () => {
    const parts = index.segments.map(({ checksum, size }, place) => {
      const blocks = file.subarray(offsets[place], offsets[place + 1])
      const decoded = zstdDecompressSync(Buffer.concat([file.subarray(0, 6), blocks, frame.subarray(-3)]))
      expect([crc32(blocks), decoded.length]).toEqual([checksum, size])
      return decoded
    })
    expectBytes(Buffer.concat([file.subarray(9, offsets[0]), ...parts]), old.starLite())
  })
})

test.each([
  ['no key that would cut', (layer) => layer === 0],
  ['a high layer at every key', (layer) => layer >= 3],
])('keys that are mined to give %s still make segments of bounded size', async (_name, isWanted) => {
  const records = []
  for (let count = 0; records.length < 300; count++) {
    if (isWanted(layerOf(`a.b.c/${count}`))) records.push([`a.b.c/${count}`, { count }])
  }
  const [old, next] = await Promise.all(
    [records, records.slice(1)].map((each) => makeRepo({ records: each })),
  )
  const { bytes } = await segmented(old.car(), { size: 400 })
  const sizes = splitFile(bytes)
    .index.segments.slice(0, -1)
    .map(({ size }) => size)
  expect(Math.min(...sizes)).toBeGreaterThanOrEqual(400)
  expect(Math.max(...sizes)).toBeLessThan(830)
  const { opened } = await expectPatch(bytes, old, next, { size: 400 })
  expect(opened).toBeLessThanOrEqual(sizes.length + 1)
})

test('slices and proofs from the index equal those from a full pass', async () => {
  for (let seed = 0; seed < 8; seed++) {
    const random = seeded(seed)
    const repo = await makeRepo({ records: oddRecords(random, 150 + random.below(200)) })
    const { bytes } = await segmented(repo.shuffledCar(), { size: random.pick([100, 600, 3000]) })
    await withIndexed(await saved(bytes), async (indexed, opened, workspace) => {
      const expectSame = async (write) => {
        const whole = await openArchive(new Input(repo.starLite()), workspace)
        expectBytes(await buffer(write(indexedArchive(indexed))), await buffer(write(whole)))
      }
      for (const collections of [[], ['a.b.*'], ['no.such.name'], random.shuffle(COLLECTIONS).slice(0, 2)]) {
        for (const format of FORMAT_NAMES) {
          await expectSame((archive) => writeArchive(archive, format, Selection.ofCollections(collections)))
        }
      }
      const keys = [
        random.pick(cutsOf(bytes)),
        ...random
          .shuffle(repo.leaves)
          .slice(0, 3)
          .map(({ key }) => key),
      ]
      for (const key of keys.flatMap((each) => [String(each), `${each}-`])) {
        const path = key.split('/')
        opened.length = 0
        await expectSame((archive) => writeArchive(archive, 'car', Selection.ofPath(path)))
        const reached = indexed
          .segmentsIn(Selection.ofPath(path))
          .map((each) => indexed.segments.indexOf(each))
        expect(reached).toEqual(expect.arrayContaining(opened))
        expect(reached).toHaveLength(1)
        for (const each of [path, path.slice(0, 1)]) {
          await expectSame((archive) => writeStarGate(archive, { path: each, noLeaves: false }, true))
        }
      }
      expect(indexed.tally.collections).toEqual((await verifyRepo(repo.car())).collections)
    })
  }
})

test("a record with the bytes of the next segment's first node does not hide that segment", async () => {
  const records = Array.from({ length: 600 }, (_, at) => [`a.b.c/${1000 + at}`, Buffer.alloc(1000)])
  const plain = await makeRepo({ records })
  const options = { size: 12_000 }
  const { segments } = splitFile((await segmented(plain.car(), options)).bytes).index
  for (let place = 2; place + 1 < segments.length; place += 2) {
    const [subtree] = segments[place + 1].keys[0] ?? []
    if (!subtree) continue
    const node = plain.blocks.find(({ cid }) => Buffer.from(subtree).equals(cid.multihash.digest)).bytes
    const cut = String(Buffer.from(segments[place - 1].keys.at(-1)[1]))
    const first = records.findIndex(([key]) => key > cut)
    // The second record makes up the size, so that no cut moves.
    records[first][1] = node
    records[first + 1][1] = Buffer.alloc(2000 - node.length)
  }
  const repo = await makeRepo({ records })
  await withIndexed(await saved((await segmented(repo.car(), options)).bytes), async (indexed) => {
    const slice = writeArchive(indexedArchive(indexed), 'car', Selection.ofCollections(['a.b.c']))
    expectBytes(await buffer(slice), repo.car())
  })
})

test('the segments that two versions do not share give all their changes', async () => {
  const history = await startHistory(seeded(5), 300)
  const fileOf = async (repo) => saved((await segmented(repo.car(), { size: 500 })).bytes)
  let compared = 0
  for (let step = 0; step < 20; step++) {
    const [old, next] = [history.versions.at(-1), await history.step()]
    const paths = [await fileOf(old), await fileOf(next)]
    await withIndexed(paths[0], (before) =>
      withIndexed(paths[1], async (after) => {
        if (!before || !after) return
        const batches = changesBetween(unsharedEntries(before, after), unsharedEntries(after, before))
        const changes = (await Array.fromAsync(batches)).flat()
        expect(changes.map(({ action, key, cid }) => [action, key, cid])).toEqual(
          await changesByAtproto(old, next),
        )
        compared++
      }),
    )
  }
  expect(compared).toBeGreaterThan(5)
})
