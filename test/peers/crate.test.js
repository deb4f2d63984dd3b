// The `star-lite` crate, by the format's author, and we have to write the same bytes and accept each other's.
import { writeFileSync } from 'node:fs'
import { beforeAll, expect, test } from 'vitest'
import { verifyRepo } from '../../src/index.ts'
import { convert, flipped } from '../support/format.js'
import { buildCrate, LACKS } from '../support/peers.js'
import { seeded } from '../support/random.js'
import { oddRecords } from '../support/records.js'
import { makeRepo } from '../support/repo.js'
import { repoFixtures } from '../support/shared.js'
import { describeUnless, expectBytes, scratchFolder } from '../support/suite.js'
import { run } from '../support/system.js'

const made = async (name, options) => {
  const repo = await makeRepo(options)
  return { name, car: repo.shuffledCar(), signingKey: repo.signingKey }
}
const REPOS = [
  ...(await Promise.all([0, 1, 90, 5000].map((count) => made(`${count} records`, { count })))),
  await made('a p256 key', { curve: 'p256' }),
  await made('keys of every shape', { records: oddRecords(seeded(3), 500) }),
  ...repoFixtures()
    .filter(({ file }) => file === 'large.car')
    .map(({ file, bytes, signingKey }) => ({ name: file, car: bytes, signingKey })),
]

describeUnless(LACKS.crate, 'the crate', () => {
  let program
  beforeAll(async () => void (program = await buildCrate()))

  async function crate(work, bytes) {
    const path = `${await scratchFolder()}/input`
    writeFileSync(path, bytes)
    return run(program, [work, path])
  }

  test.each(REPOS)('agrees with us both ways on $name', async ({ car, signingKey }) => {
    const [ours, theirs] = [await convert(car, 'star-lite'), (await crate('toStarLite', car)).stdout]
    expectBytes(ours, theirs)
    expectBytes(await convert(theirs, 'car'), (await crate('toCar', ours)).stdout)
    const { root } = await verifyRepo(theirs, { signingKey })
    expect(await crate('verify', ours)).toMatchObject({ code: 0, text: root })
  })

  test('refuses a changed record, as we do', async () => {
    const changed = flipped(await convert(REPOS[2].car, 'star-lite'), -1)
    expect((await crate('verify', changed)).code).toBe(1)
    await expect(verifyRepo(changed)).rejects.toMatchObject({ code: 'RootMismatch' })
  })
})
