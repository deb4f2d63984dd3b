import { once } from 'node:events'
import { Worker } from 'node:worker_threads'
import { expect, test } from 'vitest'

const THREADS = 4
const script = `
  const { workerData: { tuning, arrived } } = require('node:worker_threads')
  import(tuning).then(({ discarded }) => {
    Atomics.add(arrived, 0, 1)
    while (Atomics.load(arrived, 0) < ${THREADS});
    discarded(2 ** 23)
  })`

test("threads that ask for their first collection at once do not fail over V8's flag, which they share", async () => {
  const tuning = new URL('../../src/memory/tuning.ts', import.meta.url).href
  for (let round = 0; round < 10; round++) {
    const workerData = { tuning, arrived: new Int32Array(new SharedArrayBuffer(4)) }
    const threads = Array.from(
      { length: THREADS },
      () => new Worker(script, { eval: true, execArgv: [], workerData }),
    )
    expect(await Promise.all(threads.map((thread) => once(thread, 'exit')))).toEqual(Array(THREADS).fill([0]))
  }
})
