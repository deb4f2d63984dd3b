// The driver's read-ahead, on a virtual clock.
import { expect, test } from 'vitest'
import { Engine } from '../../src/engine/engine.ts'
import { Tasks } from '../../src/runtime/concurrency/tasks.ts'
import { VirtualClock } from '../support/virtual-clock.js'

/** Gives the engine 6,000 accounts as fast as it has room. A visit takes 200 ms, or for good at the host `dead`. */
async function backfill(hostOf, duration) {
  const clock = new VirtualClock()
  const stop = new AbortController()
  const tasks = new Tasks(clock, stop.signal, (reason) => stop.abort(reason))
  const rows = new Map()
  const seen = { given: 0, done: 0, mostAhead: 0 }
  const engine = new Engine({
    tasks,
    places: 32,
    report: () => seen.done++,
    keeper: {
      rows: { get: (did) => rows.get(did), put: (row) => rows.set(row.did, row) },
      tipOf: () => undefined,
      hasCopy: () => true,
      isBackedUp: () => false,
    },
    network: {
      directoryOf: () => 'plc.test',
      widthOf: () => 16,
      lookUp: (did) =>
        tasks
          .sleep(5)
          .then(() => ({ is: 'found', identity: { did, pds: `https://${hostOf(Number(did))}` } })),
      visit: (_account, { job }) =>
        tasks
          .sleep(job.host === 'dead' ? 1e9 : 200)
          .then(() => ({ result: { is: 'updated', outcome: 'downloaded' } })),
    },
  })
  const give = async () => {
    for (; seen.given < 6000; seen.given++) {
      await tasks.until(() => engine.hasRoom)
      await engine.want(String(seen.given), {})
      seen.mostAhead = Math.max(seen.mostAhead, seen.given - seen.done)
    }
  }
  tasks.start(give())
  await clock.run(duration)
  stop.abort()
  return seen
}

test('one host that leaves places free does not have the whole list read ahead', async () => {
  const { done, mostAhead } = await backfill(() => 'only', 100_000)
  expect(done).toBe(6000)
  expect(mostAhead).toBeLessThan(1100)
})

test("a dead host's many accounts do not keep the rest of the list from being read", async () => {
  expect((await backfill((index) => (index < 5000 ? 'dead' : 'healthy'), 20_000)).done).toBe(1000)
})
