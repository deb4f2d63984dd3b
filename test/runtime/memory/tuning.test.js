import { once } from 'node:events'
import { Worker } from 'node:worker_threads'
import { expect, test } from 'vitest'
import { planMemory } from '../../../src/runtime/memory/plan.ts'
import { run } from '../../support/system.js'

const MIB = 2 ** 20
const THREADS = 4
const script = `
  const { workerData: { tuning, arrived } } = require('node:worker_threads')
  import(tuning).then(({ allowForcedCollections, discarded }) => {
    allowForcedCollections()
    Atomics.add(arrived, 0, 1)
    while (Atomics.load(arrived, 0) < ${THREADS});
    discarded(2 ** 23)
  })`

test("threads that ask for their first collection at once do not fail over V8's flag, which they share", async () => {
  const tuning = new URL('../../../src/runtime/memory/tuning.ts', import.meta.url).href
  for (let round = 0; round < 10; round++) {
    const workerData = { tuning, arrived: new Int32Array(new SharedArrayBuffer(4)) }
    const threads = Array.from(
      { length: THREADS },
      () => new Worker(script, { eval: true, execArgv: [], workerData }),
    )
    expect(await Promise.all(threads.map((thread) => once(thread, 'exit')))).toEqual(Array(THREADS).fill([0]))
  }
})

/** Makes objects that live for a while, which is what makes V8 enlarge a heap, and prints the largest sizes in MiB. */
const churn = `
  import { syncBuiltinESMExports } from 'node:module'
  import v8, { getHeapSpaceStatistics } from 'node:v8'
  import { planMemory } from ${JSON.stringify(new URL('../../../src/runtime/memory/plan.ts', import.meta.url))}
  import { limitHeaps } from ${JSON.stringify(new URL('../../../src/runtime/memory/tuning.ts', import.meta.url))}
  const [flags, setFlags] = [[...process.execArgv], v8.setFlagsFromString]
  v8.setFlagsFromString = (flag) => (flags.push(flag), setFlags(flag))
  syncBuiltinESMExports()
  if (process.env.NO_RESTART) process.execve = undefined
  if (!process.env.UNLIMITED) limitHeaps(planMemory({ maxMemory: 2 ** (process.env.ROOMY ? 29 : 28), workers: 1, zstdLevel: 6 }))
  const most = { new_space: 0 }
  const alive = []
  for (let index = 0; index < 4e6; index++) {
    alive[index % 400_000] = { index }
    if (index === 400_000) globalThis.gc?.()
    if (index % 50_000 > 0) continue
    for (const { space_name: name, space_size: size } of getHeapSpaceStatistics())
      if (name in most) most[name] = Math.max(most[name], size / 2 ** 20)
  }
  console.log(JSON.stringify({ ...most, flags, mapsFrom: process.env.MALLOC_MMAP_THRESHOLD_ }))`

async function heapsWith(flags, env) {
  const { text } = await run(process.execPath, [...flags, '--input-type=module', '-e', churn], { env })
  return JSON.parse(text)
}

const LIMITED = [{}, { MALLOC_ARENA_MAX: '4' }, { NO_RESTART: '1' }]

test('the young generation stays in its share, with a restart or without, unless the operator has sized it', async () => {
  // While V8 marks the old generation it lets the young one pass its limit, by an amount that depends on the load.
  const youngWith = async (env) => (await heapsWith(['--no-incremental-marking'], env)).new_space
  expect(await youngWith({ UNLIMITED: '1' })).toBeGreaterThan(16)
  for (const env of LIMITED) expect(await youngWith(env)).toBeLessThanOrEqual(8)
  expect(await youngWith({ NODE_OPTIONS: '--max_semi_space_size=8' })).toBe(16)
})

/** The old generation's next limit over its size, as V8 reports them after the first full collection. */
async function growthWith(env) {
  // With the first flag, V8 goes by what is allocated and not by the time.
  const flags = ['--predictable', '--expose-gc', '--trace-gc-verbose', '--max-semi-space-size=1']
  const { text } = await run(process.execPath, [...flags, '--input-type=module', '-e', churn], { env })
  const [, size, limit] = /\[HeapController\] Limit: old size: (\d+) KB, new limit: (\d+) KB/.exec(text)
  return limit / size
}

test('the old generation grows less than V8 would let it, with a restart or without', async () => {
  expect(await growthWith({ UNLIMITED: '1' })).toBeGreaterThan(2)
  for (const env of LIMITED) expect(await growthWith(env)).toBeLessThan(1.8)
})

test.each([
  ['the least budget', [], {}, ['32']],
  ['twice that', [], { ROOMY: '1' }, ['80', '32']],
  ["the operator's own", ['--initial-old-space-size=800'], { ROOMY: '1' }, ['800']],
])(
  "the floors for full collections, the main thread's and then the workers', with %s",
  async (_name, given, env, floors) => {
    const { flags } = await heapsWith(given, env)
    expect(flags.flatMap((flag) => /^--initial-old-space-size=(.*)/.exec(flag)?.[1] ?? [])).toEqual(floors)
  },
)

test.each([
  ['the least budget', {}, '524288'],
  ['twice that', { ROOMY: '1' }, undefined],
  ["the operator's own", { MALLOC_MMAP_THRESHOLD_: '65536' }, '65536'],
])('the size from which glibc gives buffers back, with %s', async (_name, env, size) => {
  expect((await heapsWith([], env)).mapsFrom).toBe(size)
})

test('the follower and Redis have shares of their own, which the workers give up', () => {
  const settings = { maxMemory: 256 * MIB, workers: 1, zstdLevel: 6 }
  const [plain, following, shared] = [{}, { follow: true }, { redisUrl: 'redis://127.0.0.1' }].map((more) =>
    planMemory({ ...settings, ...more }),
  )
  expect([plain.follower, following.follower > 0]).toEqual([0, true])
  expect(following.pages).toBe(plain.pages - following.follower)
  expect(shared.pages).toBeLessThan(plain.pages)
})
