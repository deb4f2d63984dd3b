import { expect, test } from 'vitest'
import { Tasks } from '../../../src/runtime/concurrency/tasks.ts'
import { relistAll } from '../../../src/sync/folder/relist.ts'
import { VirtualClock } from '../../support/virtual-clock.js'

test('a fault stops a replay at once, though its other lanes wait for the consumer', async () => {
  const [clock, stop, fault] = [new VirtualClock(), new AbortController(), new Error('the disk has failed')]
  const tasks = new Tasks(clock, stop.signal, (reason) => stop.abort(reason))
  let asked = 0
  const keeper = {
    rows: { all: () => [{ did: 'did:plc:a' }, { did: 'did:plc:b' }] },
    isBackedUp: () => ++asked > 1,
    relist: () => Promise.reject(fault),
  }
  const engine = { account: () => ({ status: 'active', state: { is: 'current' } }) }
  void tasks.start(relistAll(keeper, engine, tasks, { width: 2, owns: () => true }))
  await clock.run(1000)
  expect(stop.signal.reason).toBe(fault)
})
