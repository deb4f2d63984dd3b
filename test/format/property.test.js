import { readdirSync } from 'node:fs'
import { gzipSync, zstdCompressSync } from 'node:zlib'
import { MemoryBlockstore, MST } from '@atproto/repo'
import { describe, expect, test } from 'vitest'
import { readRecords, verifyRepo } from '../../src/index.ts'
import { createApi } from '../../src/format/api.ts'
import * as portable from '../../src/format/index.ts'
import { Scratch } from '../../src/format/spill/scratch.ts'
import { decompress } from '../../src/runtime/compression/decompress.ts'
import { spillingScratch } from '../../src/runtime/files/spill.ts'
import { convert, faultOf, flipped } from '../support/format.js'
import { seeded } from '../support/random.js'
import { oddRecords } from '../support/records.js'
import { makeRepo } from '../support/repo.js'
import { expectBytes, scratchFolder } from '../support/suite.js'

const SIZES = [0, 1, 2, 3, 5, 8, 20, 50, 120, 300, 700, 1500]

/** An API with no memory to spare, and counts of the spill files that it opens and closes. */
function spilling(folder) {
  const files = { opened: 0, closed: 0 }
  const scratch = new Scratch(0, () => {
    const file = spillingScratch(folder).openFile()
    files.opened++
    return { ...file, close: () => file.close(files.closed++) }
  })
  return { files, api: createApi({ scratch: () => scratch, decompress }) }
}

describe.each(
  SIZES.flatMap((size, index) => [
    [size, index],
    [size, index + 100],
  ]),
)('%i random records, seed %i', (size, seed) => {
  const random = seeded(seed)
  const made = makeRepo({ seed, records: oddRecords(random, size), curve: seed % 2 ? 'p256' : 'k256' })

  test("our root is @atproto/repo's", async () => {
    const repo = await made
    let tree = await MST.create(new MemoryBlockstore())
    for (const { key, block } of random.shuffle(repo.leaves)) tree = await tree.add(String(key), block.cid)
    const { root, records } = await verifyRepo(repo.starLite(), { signingKey: repo.signingKey })
    expect({ root, records }).toEqual({ root: String(await tree.getPointer()), records: size })
  })

  test.each(['in memory', 'with spilling forced'])('conversions lose nothing, %s', async (mode) => {
    const repo = await made
    const folder = await scratchFolder()
    const { api, files } = mode === 'in memory' ? { api: portable } : spilling(folder)
    const step = (bytes, to) =>
      convert(random.chunks(bytes, random.pick([size > 50 ? 90 : 1, 700, 50_000])), to, {}, api)

    const starLite = await step(repo.shuffledCar(random.below(1e9)), 'star-lite')
    expectBytes(starLite, repo.starLite())
    expectBytes(await step(starLite, 'car'), repo.car())
    const starL0 = await step(starLite, 'star-l0')
    expectBytes(await step(repo.shuffledCar(), 'star-l0'), starL0)
    expectBytes(await step(starL0, 'car'), repo.car())
    expectBytes(await step(starL0, 'star-lite'), starLite)
    if (!files) return
    if (size >= 120) expect(files.opened).toBeGreaterThan(0)
    expect(files.closed).toBe(files.opened)
    expect(readdirSync(folder)).toEqual([])
  })
})

describe.each([
  [0, 1],
  [14, 2],
  [25, 3],
])('an archive of %i records, seed %i', (count, seed) => {
  const records = Array.from({ length: count }, (_, n) => [`a.b.c/${seed}x${n}`, { n }])
  const made = makeRepo({ seed, records })
  const archives = {
    'stream-ordered CAR': (repo) => repo.car(),
    'shuffled CAR': (repo) => repo.shuffledCar(),
    'STAR-lite': (repo) => repo.starLite(),
    'STAR-L0': (repo) => convert(repo.car(), 'star-l0'),
  }

  test.each(Object.keys(archives))(
    'as %s fails with a typed error at any cut or changed byte',
    async (name) => {
      const repo = await made
      const bytes = await archives[name](repo)
      const random = seeded(seed)
      const verify = (input) => verifyRepo(input, { signingKey: repo.signingKey })
      expect((await verify(bytes)).records).toBe(count)
      for (let at = 0; at < bytes.length; at++) {
        await faultOf(verify(bytes.subarray(0, at)), `a cut at ${at}`)
        for (const mask of [1 << random.below(8), 1 + random.below(255)]) {
          await faultOf(verify(flipped(bytes, at, mask)), `byte ${at} changed by ${mask}`)
        }
      }
    },
  )

  test.each([zstdCompressSync, gzipSync])('fails at any cut when compressed (%#)', async (compress) => {
    const bytes = compress((await made).starLite())
    for (const api of [{ verifyRepo }, portable]) {
      expect((await api.verifyRepo(bytes)).records).toBe(count)
      for (let at = 0; at < bytes.length; at++)
        await faultOf(api.verifyRepo(bytes.subarray(0, at)), `a cut at ${at}`)
    }
  })
})

test.each(['star-lite', 'star-l0', 'car'])(
  'no record of a tampered %s is yielded unless it is genuine',
  async (format) => {
    const repo = await makeRepo({ count: 200 })
    const bytes = await convert(repo.car(), format)
    const genuine = new Set(repo.leaves.map(({ key, block }) => `${key} ${block.cid}`))
    const random = seeded(7)
    for (let round = 0; round < 60; round++) {
      const read = async () => {
        const chunks = random.chunks(flipped(bytes, 400 + random.below(bytes.length - 400)), 500)
        for await (const { key, cid } of readRecords(chunks)) expect(genuine).toContain(`${key} ${cid}`)
      }
      await faultOf(read())
    }
  },
)

test('STAR-L0 yields records while the archive is still arriving', async () => {
  const repo = await makeRepo({ count: 500 })
  const bytes = await convert(repo.car(), 'star-l0')
  async function* stalled() {
    yield bytes.subarray(0, bytes.length >> 1)
    await new Promise(() => {})
  }
  const records = readRecords(stalled())
  expect((await records.next()).value.key).toBe(String(repo.leaves[0].key))
  await records.return()
})
