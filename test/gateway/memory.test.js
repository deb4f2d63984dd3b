// The memory budget. Its figures are in the benchmark: these pin how it is kept.
import { readFileSync } from 'node:fs'
import { Readable } from 'node:stream'
import { finished } from 'node:stream/promises'
import { setImmediate, setTimeout } from 'node:timers/promises'
import { constants, createZstdCompress } from 'node:zlib'
import { expect, onTestFinished, test, vi } from 'vitest'
import { Converter } from '../../src/gateway/converter.ts'
import { Admission } from '../../src/runtime/memory/admission.ts'
import { planMemory } from '../../src/runtime/memory/plan.ts'
import { allowForcedCollections, discarded } from '../../src/runtime/memory/tuning.ts'
import { StoredFile } from '../../src/store/cache/stored-file.ts'
import { repoPath, spawnGateway, starLite } from '../support/command.js'
import { get, ZSTD } from '../support/http.js'
import { bulkyRecords } from '../support/records.js'
import { makeRepo } from '../support/repo.js'
import { startCar } from '../support/stand-in.js'
import {
  describeUnless,
  expectError,
  expectRepo,
  scoped,
  scratchFolder,
  setUp,
  stalling,
} from '../support/suite.js'
import { until } from '../support/system.js'

const MIB = 2 ** 20

test('the budget follows the workers and the container, and the workers follow the budget', async () => {
  const plan = (settings, limit = Infinity) => planMemory({ workers: 4, zstdLevel: 6, ...settings }, limit)
  expect(plan({})).toMatchObject({ budget: 1024 * MIB, workers: 4 })
  expect(plan({}, 500 * MIB)).toMatchObject({ budget: 400 * MIB, workers: 2 })
  expect(plan({ maxMemory: 256 * MIB })).toMatchObject({ workers: 1, permits: { large: 1, arriving: 2 } })
  expect(await starLite(['serve', '--max-memory', '255MiB'])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('at least 256 MiB'),
  })
})

test('jobs start oldest first, small ones pass, and one whose input is still arriving takes no turn of theirs', async () => {
  const admission = new Admission({ small: 1, large: 1, arriving: 1 })
  const started = new Map()
  const late = Promise.withResolvers()
  const jobs = { stalled: new Promise(() => {}), first: 9e6, late: late.promise, second: 9e6, small: 100 }
  for (const [name, size] of Object.entries(jobs))
    void admission.enter(size, 60_000).then((leave) => started.set(name, leave))
  late.resolve(9e6)
  for (const name of ['first', 'late']) {
    await setImmediate()
    started.get(name)()
  }
  await setImmediate()
  expect([...started.keys()]).toEqual(['stalled', 'first', 'small', 'late', 'second'])
})

test('a job that gets no turn in time is told to come back, and takes none later', async () => {
  const admission = new Admission({ small: 1, large: 1, arriving: 1 })
  const leave = await admission.enter(9e6, 10)
  await expect(admission.enter(9e6, 10)).rejects.toMatchObject({ code: 'NotEnoughResources' })
  leave()
  expect(admission.jobs).toBe(0)
})

test('a task that never ends is ended, and gives up its turn', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout'] })
  onTestFinished(() => void vi.useRealTimers())
  const admission = new Admission({ small: 1, large: 1, arriving: 1 })
  const silence = Promise.withResolvers()
  const pool = { start: () => ({ next: () => silence.promise, close: () => silence.reject(new Error()) }) }
  const metrics = { transcodeSeconds: { startTimer: () => () => {} } }
  const converter = new Converter({ upstreamTimeout: 30 * 60_000 }, admission, pool, undefined, metrics)
  const conversion = await converter.derive('did:web:a.test', { length: 100 }, { kind: 'summary' }, 'zstd')
  const outcome = conversion.streaming().catch((error) => error.code)
  await vi.advanceTimersByTimeAsync(59 * 60_000)
  expect(admission.jobs).toBe(1)
  await vi.advanceTimersByTimeAsync(60_000)
  expect([await outcome, admission.jobs]).toEqual(['NotEnoughResources', 0])
})

test('stalled downloads hold up no healthy one, and each is whole once it goes on', async () => {
  const { upstream, gateway } = await setUp({ upstreamConcurrency: 64 })
  const records = bulkyRecords(1, 80, 25_000)
  const repos = await Promise.all(Array.from({ length: 21 }, (_, seed) => makeRepo({ seed, records })))
  const healthy = upstream.host(repos.pop()).repo
  const stalls = repos.map((repo, index) => stalling(repo.car(), Math.floor(1000 * 1.45 ** index)))
  const responses = repos.map((repo, index) =>
    gateway.getRepo(upstream.host(repo, { getRepo: stalls[index].handler }).repo.did, '', ZSTD),
  )
  await Promise.all(stalls.map(({ reached }) => reached))
  expectRepo(await gateway.getRepo(healthy.did, 'accept=car'), healthy.car())
  for (const stall of stalls) await setTimeout(30, stall.finish())
  for (const [index, response] of responses.entries()) expectRepo(await response, repos[index].starLite())
})

test('a body is read as it is sent once responses hold their allowance', async () => {
  const { upstream, gateway } = await setUp()
  const { repo } = upstream.host(await makeRepo({ records: bulkyRecords(1, 40, 25_000) }))
  const { free } = gateway.parts.responseMemory
  await gateway.getRepo(repo.did, '', ZSTD)
  await until(() => gateway.parts.responseMemory.free === free)
  const read = vi.spyOn(StoredFile.prototype, 'read')
  onTestFinished(() => read.mockRestore())
  for (const allowance of [free, 0]) {
    gateway.parts.responseMemory.free = allowance
    expectRepo(await get(gateway.url + repoPath(repo.did), ZSTD), repo.starLite())
    await until(() => gateway.parts.responseMemory.free === allowance)
  }
  expect(read.mock.settledResults.map(({ value }) => value instanceof Readable)).toEqual([false, true])
})

test('a worker decodes one wide zstd window at a time', async () => {
  const { upstream, gateway } = await setUp()
  const repos = await Promise.all([1, 2].map((seed) => makeRepo({ seed })))
  const encoders = repos.map((repo) => {
    const encoder = createZstdCompress({ params: { [constants.ZSTD_c_windowLog]: 25 } })
    encoder.write(repo.car().subarray(0, 1000), () => encoder.flush())
    upstream.host(repo, {
      getRepo: (response) => encoder.pipe(startCar(response, { 'content-encoding': 'zstd' })),
    })
    return encoder
  })
  const first = gateway.getRepo(repos[0].did)
  await setTimeout(2000)
  expectError(await gateway.getRepo(repos[1].did), 503, 'NotEnoughResources', 'zstd window')
  encoders[0].end(repos[0].car().subarray(1000))
  expectRepo(await first, repos[0].starLite())
})

test('buffers that die old are collected long before V8 would', () => {
  allowForcedCollections()
  const window = []
  let peak = 0
  const before = process.memoryUsage().arrayBuffers
  for (let index = 0; index < 600; index++) {
    window[index % 12] = Buffer.alloc(MIB)
    discarded(MIB)
    peak = Math.max(peak, process.memoryUsage().arrayBuffers - before)
  }
  expect(peak / MIB).toBeLessThan(64)
})

describeUnless(process.platform !== 'linux' && 'this is not Linux', "the server's arenas", () => {
  test.each([
    [undefined, '1'],
    ['5', '5'],
  ])('with MALLOC_ARENA_MAX=%s are %s', async (given, expected) => {
    const env = { ...process.env, MALLOC_ARENA_MAX: given }
    const { pid } = await scoped(
      spawnGateway('http://127.0.0.1:1', await scratchFolder(), ['--workers', 2], { env }),
    )
    expect(readFileSync(`/proc/${pid}/environ`, 'utf8').split('\0')).toContain(`MALLOC_ARENA_MAX=${expected}`)
  })
})

test('an idle worker frees the 32 MiB of pages that a repo took, and serves the next one', async () => {
  const { upstream, gateway } = await setUp()
  const [worker] = gateway.parts.pool.threads
  const buffersAlive = async () => {
    // Only for the full collection that comes with it.
    await finished((await worker.getHeapSnapshot()).resume())
    return (await worker.getHeapStatistics()).external_memory
  }
  for (const seed of [1, 2]) {
    const repo = await makeRepo({ seed, records: bulkyRecords(seed, 64, MIB / 2) })
    upstream.host(repo)
    expectRepo(await gateway.getRepo(repo.did), repo.starLite())
    await until(async () => (await buffersAlive()) < 16 * MIB, 30_000)
  }
})
