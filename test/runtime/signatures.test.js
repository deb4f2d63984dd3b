import { tmpdir } from 'node:os'
import { expect, test } from 'vitest'
import { DEFAULT_LIMITS } from '../../src/format/repo/limits.ts'
import { Pool } from '../../src/runtime/workers/pool.ts'
import { SignatureBatches } from '../../src/runtime/workers/signatures.ts'
import { seeded } from '../support/random.js'
import { keypairOf } from '../support/repo.js'
import { scoped } from '../support/suite.js'

const random = seeded(7)
const cases = []
for (let seed = 0; seed < 100; seed++) {
  const [keypair, message] = [await keypairOf(seed, seed % 10 ? 'k256' : 'p256'), random.bytes(100)]
  const holds = random.next() < 0.7
  const signature = await keypair.sign(holds ? message : random.bytes(100))
  cases.push({ check: [keypair.did(), message, signature], holds })
}

async function expectVerdicts(batches, size) {
  const some = random.shuffle([...cases]).slice(0, size)
  const verdicts = await Promise.all(some.map(({ check }) => batches.holds(...check)))
  expect(verdicts).toEqual(some.map(({ holds }) => holds))
}

test('a steady flood of signatures goes to a thread, a trickle or one burst does not, and each gets its own verdict', async () => {
  const pool = new Pool(1, { spillDirectory: tmpdir(), pages: 1 << 20, forCommand: true })
  await scoped({ stop: () => pool.close() })
  let checkedInThread = 0
  const batches = new SignatureBatches(async (checks) => {
    const verdicts = await pool.read({ work: { kind: 'signatures', checks }, limits: DEFAULT_LIMITS })
    checkedInThread += verdicts.length
    return verdicts
  })
  for (const size of [...Array(20).fill(5), 100, 100, 5]) await expectVerdicts(batches, size)
  expect(pool.threads).toEqual([])
  for (let round = 0; round < 12; round++) await expectVerdicts(batches, 100)
  expect(pool.threads).toHaveLength(1)
  expect(checkedInThread).toBeGreaterThanOrEqual(500)
})

test('a thread that fails changes no verdict', async () => {
  let failures = 0
  const batches = new SignatureBatches(() => Promise.reject(new Error(`crash ${++failures}`)))
  for (let round = 0; round < 12; round++) await expectVerdicts(batches, 100)
  expect(failures).toBeGreaterThan(0)
})
