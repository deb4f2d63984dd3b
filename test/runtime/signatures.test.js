import { tmpdir } from 'node:os'
import { setTimeout } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { unlessAborted } from '../../src/format/bytes/input.ts'
import { DEFAULT_LIMITS } from '../../src/format/repo/limits.ts'
import { Pool } from '../../src/runtime/workers/pool.ts'
import { checkSignatures, SignatureBatches } from '../../src/runtime/workers/signatures.ts'
import { seeded } from '../support/random.js'
import { keypairOf } from '../support/repo.js'
import { scoped } from '../support/suite.js'
import { VirtualClock } from '../support/virtual-clock.js'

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
  const pool = new Pool(4, { spillDirectory: tmpdir(), pages: 1 << 20, forCommand: true })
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
  expect(pool.threads.length).toBeGreaterThan(0)
  expect(checkedInThread).toBeGreaterThanOrEqual(500)
})

/** Batches whose next large one goes to this stand-in for a thread. */
async function flooded(inThread, clock) {
  let isFlooded = false
  const batches = new SignatureBatches(
    (checks, signal) => (isFlooded ? inThread(checks, signal) : checkSignatures(checks)),
    clock,
  )
  for (let round = 0; round < 12; round++) await expectVerdicts(batches, 100)
  isFlooded = true
  return batches
}

test('a thread that fails changes no verdict, and is not tried again at once', async () => {
  let failures = 0
  const batches = await flooded(() => Promise.reject(new Error(`crash ${++failures}`)))
  for (let round = 0; round < 12; round++) await expectVerdicts(batches, 100)
  expect(failures).toBe(1)
})

test('a thread has one batch at a time, and one that never answers is given up', async () => {
  const [clock, sizes] = [new VirtualClock(), []]
  const batches = await flooded((checks, signal) => {
    sizes.push(checks.length)
    return unlessAborted(new Promise(() => {}), signal)
  }, clock)
  const checked = []
  while (checked.length < 3) {
    checked.push(expectVerdicts(batches, 50))
    await setTimeout(5)
  }
  expect(sizes).toEqual([50])
  await clock.run(2000)
  await Promise.all(checked)
})
