import { buffer } from 'node:stream/consumers'
import { zstdCompressSync } from 'node:zlib'
import { describe, expect, test } from 'vitest'
import { decompress } from '../../src/runtime/compression/decompress.ts'
import { spillingScratch } from '../../src/runtime/files/spill.ts'
import { createApi } from '../../src/format/api.ts'
import * as portable from '../../src/format/index.ts'
import { convert, faultOf, flipped } from '../support/format.js'
import { changesByAtproto, diffOf, newBlocks, startHistory } from '../support/history.js'
import { seeded } from '../support/random.js'
import { carOf, inCollections, makeRepo } from '../support/repo.js'
import { expectBytes, scratchFolder } from '../support/suite.js'

const BASES = [
  (repo) => repo.starLite(),
  (repo) => repo.shuffledCar(),
  (repo) => convert(repo.car(), 'star-l0'),
  (repo) => zstdCompressSync(repo.starLite()),
]
const listOf = (changes) => Array.fromAsync(changes, ({ action, key, cid }) => [action, key, cid])

describe.each(['in memory', 'spilling'])('a random history, %s', (mode) => {
  test.each([0, 1, 4, 30, 120, 400])(
    'from %i records is patched to the same bytes, with the same changes',
    async (size) => {
      const scratch = spillingScratch(await scratchFolder(), 0)
      const api = mode === 'spilling' ? createApi({ scratch: () => scratch, decompress }) : portable
      const random = seeded(size + mode.length)
      const history = await startHistory(random, size)
      for (let round = 0; round < 20; round++) {
        const next = await history.step()
        const old = random.pick(history.versions.slice(-4))
        const base = await BASES[round % 4](old)
        const diff = carOf(next.cid, random.shuffle(newBlocks(old, next)))
        const options = { base, signingKey: next.signingKey }
        expectBytes(await convert(random.chunks(diff, 900), 'star-lite', options, api), next.starLite())
        expectBytes(await convert(diff, 'car', options, api), next.car())
        const expected = await changesByAtproto(old, next)
        for (const source of [diff, await random.pick(BASES)(next)])
          expect(await listOf(api.diffRepos(base, source))).toEqual(expected)
        const collections = ['a.b.*']
        expect(await listOf(api.diffRepos(base, diff, { collections }))).toEqual(
          expected.filter(([, key]) => inCollections(key, collections)),
        )
      }
    },
  )
})

describe('a diff', async () => {
  const history = await startHistory(seeded(1), 300)
  const [first] = history.versions
  const old = await history.step((records) => void records.set('a.b.c/first', { n: 1 }))
  const next = await history.step((records) => void records.set('b.b.b/second', { n: 2 }))
  const blocks = newBlocks(old, next)
  const forged = await makeRepo({ keySeed: 9 })

  test.each([
    ...blocks.map((_, index) => [
      `without block ${index}`,
      carOf(next.cid, blocks.toSpliced(index, 1)),
      old.starLite(),
      /neither the diff nor the base/,
    ]),
    ['that is cut', diffOf(old, next).subarray(0, -9), old.starLite(), /cut short/],
    ['that was changed', flipped(diffOf(old, next), -1), old.starLite(), /does not hash/],
    ['under another key', diffOf(old, forged), old.starLite(), /signature/],
    ['for another base', diffOf(old, next), first.starLite(), /for another base/],
    [
      "on another account's base",
      diffOf(old, next),
      (await makeRepo({ seed: 2 })).car(),
      /the base is a repo of/,
    ],
    ['on a damaged base', diffOf(old, next), flipped(old.starLite(), -1), /^in the base/],
  ])('%s yields nothing, and the error names the cause', async (_name, diff, base, message) => {
    const options = { base, signingKey: next.signingKey }
    for (const firstOutput of [
      () =>
        portable
          .convertRepo(diff, { ...options, to: 'star-lite' })
          .getReader()
          .read(),
      () => portable.readRecords(diff, options).next(),
      () => portable.diffRepos(base, diff, { signingKey: next.signingKey }).next(),
    ])
      expect((await faultOf(firstOutput())).message).toMatch(message)
  })

  test('is applied to a signed slice, and a whole repo needs no base', async () => {
    const collections = ['b.b.b']
    const base = await convert(old.car(), 'star-l0', { collections })
    expectBytes(
      await convert(diffOf(old, next), 'car', { base, collections }),
      await convert(next.car(), 'car', { collections }),
    )
    expect((await faultOf(listOf(portable.diffRepos(base, diffOf(old, next))))).code).toBe('MissingBlock')
    expectBytes(
      await buffer(portable.convertRepo(next.car(), { to: 'star-lite', base: Buffer.from('junk') })),
      next.starLite(),
    )
  })

  test('gives records with their account, URI and value', async () => {
    const [change] = await Array.fromAsync(portable.diffRepos(old.car(), diffOf(old, next)))
    expect(change).toMatchObject({
      action: 'create',
      did: next.did,
      rev: next.rev,
      uri: `at://${next.did}/b.b.b/second`,
    })
    expect(change.value).toEqual({ n: 2 })
  })
})
