// Each target reads one mutated input. It may fail with a FormatError; if it does not, its result has to be right.
import assert from 'node:assert/strict'
import { gzipSync, zstdCompressSync } from 'node:zlib'
import { decode, encode } from '@ipld/dag-cbor'
import { readRecords, readStarGate } from '../../src/index.ts'
import { decodeJoinable } from '../../src/runtime/compression/joinable.ts'
import { recordsOf } from '../../src/format/api.ts'
import { Selection } from '../../src/format/repo/selection.ts'
import { parseIndex } from '../../src/format/segments/index-frame.ts'
import { IndexedRepo } from '../../src/format/segments/indexed-repo.ts'
import { indexedArchive } from '../../src/format/segments/reader.ts'
import { indexFrameOf, segmented, splitFile } from '../support/segments.js'
import { Input } from '../../src/format/bytes/input.ts'
import { openArchive } from '../../src/format/recognise/open.ts'
import { recordToJson } from '../../src/format/json.ts'
import { recordLines } from '../../src/format/repo/record-lines.ts'
import { recordLine, recordsIn } from '../../src/format/repo/record.ts'
import { Scratch } from '../../src/format/spill/scratch.ts'
import { writeStarGate } from '../../src/format/codecs/stargate/writer.ts'
import { Workspace } from '../../src/format/spill/workspace.ts'
import { batchOf, oddCbor } from '../support/cbor.js'
import { blocksOf, convert } from '../support/format.js'
import { seeded } from '../support/random.js'
import { COLLECTIONS, oddRecords } from '../support/records.js'
import { blockOf, carOf, inCollections, makeRepo } from '../support/repo.js'
import { blobLinks, plcLog } from './backup-targets.js'
import { didDocument, frame, json, list } from './outside-targets.js'
import { mutate } from './mutate.js'
import { newBlocks, startHistory } from '../support/history.js'

const SLICE = [COLLECTIONS[1]]

async function starGateOf(repo, path) {
  const archive = await openArchive(new Input(repo.starLite()), new Workspace(new Scratch()))
  return Buffer.concat(await Array.fromAsync(writeStarGate(archive, { path, noLeaves: false }, true)))
}

async function sampleOf(count) {
  const repo = await makeRepo({ seed: count, records: oddRecords(seeded(count), count) })
  return {
    ...repo,
    slicedCar: await convert(repo.car(), 'car', { collections: SLICE }),
    starL0: await convert(repo.car(), 'star-l0'),
    slicedStarL0: await convert(repo.car(), 'star-l0', { collections: SLICE }),
    starGates: [await starGateOf(repo, []), await starGateOf(repo, SLICE)],
  }
}

const SAMPLES = await Promise.all([0, 1, 6, 25, 90].map(sampleOf))

function chunked(random, bytes) {
  return random.chunks(bytes, random.pick([50, 2000, 1e6]))
}

/** Holds each record to the original as it is yielded, since none may be yielded unproven. */
async function expectRecords(records, { leaves }, collections) {
  const expected = leaves.filter(({ key }) => !collections || inCollections(key, collections))
  for await (const { key, bytes } of records) {
    const leaf = expected.shift()
    assert.equal(key, String(leaf?.key))
    assert.equal(Buffer.compare(bytes, leaf.block.bytes), 0)
  }
  assert.equal(expected.length, 0, 'records were left out')
}

/** `choose` gives an archive of the sample, and the collections that it is a slice of. */
function archiveTarget(choose) {
  return (random) => {
    const sample = random.pick(SAMPLES)
    const [archive, collections] = choose(random, sample)
    const compress = random.pick([zstdCompressSync, gzipSync])
    const roll = random.next()
    const bytes =
      roll < 0.9
        ? mutate(random, archive)
        : roll < 0.95
          ? compress(mutate(random, archive))
          : mutate(random, compress(archive))
    const records = readRecords(chunked(random, bytes), { signingKey: sample.signingKey, collections })
    return expectRecords(records, sample, collections)
  }
}

/** Changes what a node says while keeping it valid CBOR, to reach the checks behind the parser. */
function reshape(random, bytes) {
  const node = decode(bytes)
  const [entry, other] = [random.pick(node.e), random.pick(node.e)]
  const edits = [
    () => Object.assign(entry, { p: Math.max(entry.p + random.pick([-1, 1, 900]), 0) }),
    () => Object.assign(entry, { k: mutate(random, entry.k) }),
    () => Object.assign(entry, { t: random.pick([null, other.t, other.v, node.l]) }),
    () => Object.assign(node, { l: random.pick([null, other.t, other.v]) }),
    () => Object.assign(node, { e: random.shuffle(node.e) }),
    () => Object.assign(node, { e: node.e.filter((each) => each !== entry) }),
    () => node.e.push(entry),
  ]
  if (entry) random.pick(edits)()
  return encode(node)
}

/** Hashes would stop a changed node at the door, so every block above it is hashed again, and left unsigned. */
async function mstNode(random) {
  const { blocks, leaves } = random.pick(SAMPLES)
  const records = new Set(leaves.map(({ block }) => block))
  const rewritten = [...blocks]
  let index = blocks.indexOf(random.pick(blocks.slice(1).filter((block) => !records.has(block))))
  rewritten[index] = blockOf(random.pick([mutate, reshape])(random, blocks[index].bytes))
  while (index > 0) {
    const [before, after] = [blocks[index].cid.bytes, rewritten[index].cid.bytes]
    index = blocks.findIndex(({ bytes }) => Buffer.from(bytes).includes(before))
    const bytes = Buffer.from(blocks[index].bytes)
    bytes.set(after, bytes.indexOf(before))
    rewritten[index] = blockOf(bytes)
  }
  const car = carOf(rewritten[0].cid, rewritten)
  const found = await Array.fromAsync(readRecords(chunked(random, car)), ({ key, bytes }) => [key, bytes])
  // A tree that passes has to be the one canonical tree over its records.
  assert.equal(String((await makeRepo({ records: found })).root), String(decode(rewritten[0].bytes).data))
}

async function starGate(random) {
  const sample = random.pick(SAMPLES)
  const collections = random.pick([undefined, SLICE])
  const response = sample.starGates[collections ? 1 : 0]
  let bytes = mutate(random, response)
  if (random.next() < 0.5) {
    // A message is under its own hash alone, so a changed one can be given a new CID.
    const blocks = await blocksOf(response)
    const message = random.pick(blocks.filter((block) => 'knd' in decode(block.bytes)))
    bytes = carOf(sample.cid, blocks.with(blocks.indexOf(message), blockOf(mutate(random, message.bytes))))
  }
  const options = { commit: String(sample.cid), collection: collections?.[0] }
  await expectRecords(readStarGate(chunked(random, bytes), options), sample, collections)
}

const HISTORY = await startHistory(seeded(1), 60)
while (HISTORY.versions.length < 12) await HISTORY.step()

/** Either the diff or its base is mutated, or the diff loses a block. */
async function diff(random) {
  const [old, next] = [random.pick(HISTORY.versions), random.pick(HISTORY.versions)]
  const blocks = newBlocks(old, next)
  let [source, base] = [carOf(next.cid, blocks), random.pick([old.starLite, old.shuffledCar])()]
  const roll = random.next()
  if (roll < 0.5) source = mutate(random, source)
  else if (roll < 0.8) base = mutate(random, base)
  else source = carOf(next.cid, blocks.toSpliced(random.below(blocks.length), 1))
  await expectRecords(readRecords(chunked(random, source), { base, signingKey: next.signingKey }), next)
}

/** Its line is the same by the direct writer as by the plain way, whether or not it has a JSON form. */
async function record(random) {
  const bytes = mutate(random, oddCbor(random, random.pick([0, 0.05])))
  const batch = batchOf([
    ['a.b.c/1', bytes],
    ['a.b.c/2', oddCbor(random, 0)],
  ])
  const plain = Array.from(recordsIn(batch, 'did:web:a.test'), recordLine).join('')
  assert.deepEqual(Buffer.from(recordLines(batch, 'did:web:a.test')), Buffer.from(plain))
  recordToJson(bytes)
}

const INDEXED = await Promise.all(
  SAMPLES.slice(3).map(async (sample) => ({
    sample,
    ...splitFile((await segmented(sample.car(), { size: 300 })).bytes),
  })),
)

/** Changes what an index says while keeping it valid CBOR. */
function misstate(random, index) {
  const { segments } = (index = structuredClone(index))
  const [segment, other] = [random.pick(segments), random.pick(segments)]
  const name = random.pick(Object.keys(segment))
  const edits = [
    () => (segment[name] = random.pick([other[name], null, 0, 2 ** 32 - 1, -1, 'text', [], [[]]])),
    () => segment.keys.push(...other.keys.splice(0, 1)),
    () => segment.keys.forEach((key) => (key[0] = random.pick([null, key[2]]))),
    () => (index.segments = random.shuffle(segments)),
    () => segments.pop(),
  ]
  random.pick(edits)()
  return index
}

/** The index is mutated, mostly under a right checksum. Whatever it is then believed for has to be true. */
async function segmentIndex(random) {
  const { sample, frame, body, index, offsets } = random.pick(INDEXED)
  const mutations = [
    () => mutate(random, indexFrameOf(body)),
    () => indexFrameOf(mutate(random, body)),
    () => indexFrameOf(misstate(random, index)),
  ]
  const parsed = parseIndex(random.pick(mutations)())
  async function* decodeSegment(segment) {
    const place = parsed.segments.indexOf(segment)
    yield await decodeJoinable(frame.subarray(offsets[place], offsets[place + 1]), segment.size)
  }
  const file = { index: parsed, head: frame.subarray(9, offsets[0]), decode: decodeSegment }
  const repo = await IndexedRepo.open(file, new Workspace(new Scratch()))
  const collections = random.pick([undefined, SLICE])
  const entries = indexedArchive(repo).entries(Selection.ofCollections(collections))
  await expectRecords(recordsOf(entries, sample.did), sample, collections)
}

export const TARGETS = {
  diff,
  record,
  'plc-log': plcLog,
  'blob-links': blobLinks,
  json,
  'did-document': didDocument,
  list,
  frame,
  index: segmentIndex,
  car: archiveTarget((random, sample) =>
    random.pick([[sample.car()], [sample.shuffledCar()], [sample.slicedCar, SLICE]]),
  ),
  'mst-node': mstNode,
  'star-lite': archiveTarget((_random, sample) => [sample.starLite()]),
  'star-l0': archiveTarget((random, sample) => random.pick([[sample.starL0], [sample.slicedStarL0, SLICE]])),
  stargate: starGate,
}
