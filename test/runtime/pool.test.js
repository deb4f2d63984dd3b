import { writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { gzipSync, zstdCompressSync } from 'node:zlib'
import { expect, test } from 'vitest'
import { DEFAULT_LIMITS } from '../../src/format/repo/limits.ts'
import { Pool } from '../../src/runtime/workers/pool.ts'
import { makeRepo } from '../support/repo.js'
import { expectBytes, scoped, scratchFolder } from '../support/suite.js'
import { until } from '../support/system.js'

const repo = await makeRepo()
const TASK = {
  work: { kind: 'archive', format: 'car', collections: [] },
  inputCoding: 'identity',
  limits: DEFAULT_LIMITS,
  output: { coding: 'identity', hold: Infinity },
}

test("a command's pool starts a thread only when all are busy, and no more than it may have", async () => {
  const pool = new Pool(3, { spillDirectory: tmpdir(), pages: 1 << 20, forCommand: true })
  await scoped({ stop: () => pool.close() })
  const mayEnd = Promise.withResolvers()
  async function* stalled() {
    await mayEnd.promise
    yield new Uint8Array(repo.starLite())
  }
  const runs = []
  const threads = []
  while (runs.length < 5) {
    runs.push(pool.start(TASK, stalled()))
    await until(() => pool.threads.length >= Math.min(runs.length, 3))
    threads.push(pool.threads.length)
  }
  expect(threads).toEqual([1, 2, 3, 3, 3])
  mayEnd.resolve()
  for (const run of runs) expectBytes((await run.next()).whole, repo.car())
})

async function* piecesOf(bytes, size, failure) {
  for (let at = 0; at < bytes.length; at += size) yield new Uint8Array(bytes.subarray(at, at + size))
  if (failure) throw failure
}

test("a command's small jobs start no thread, and a large one does, with the same result", async () => {
  const pool = new Pool(2, { spillDirectory: tmpdir(), pages: 1 << 20, forCommand: true })
  await scoped({ stop: () => pool.close() })
  expectBytes((await pool.start(TASK, piecesOf(repo.starLite(), 1000)).next()).whole, repo.car())
  const broken = new Error('the connection broke')
  await expect(
    pool.start(TASK, piecesOf(repo.starLite().subarray(0, 2500), 1000, broken)).next(),
  ).rejects.toBe(broken)
  expect(pool.threads).toEqual([])

  const large = await makeRepo({ count: 2000 })
  expectBytes((await pool.start(TASK, piecesOf(large.starLite(), 50_000)).next()).whole, large.car())
  expect(pool.threads).toHaveLength(1)
})

const swollen = await makeRepo({ records: [['a.b.c/1', { text: 'x'.repeat(900_000) }]] })

test.each([
  ['a content coding', 'gzip', gzipSync],
  ['compression of its own', 'identity', zstdCompressSync],
])(
  'a job whose few bytes stand for many, by %s, is left to a thread',
  async (_name, inputCoding, compress) => {
    const pool = new Pool(1, { spillDirectory: tmpdir(), pages: 1 << 20, forCommand: true })
    await scoped({ stop: () => pool.close() })
    const run = pool.start({ ...TASK, inputCoding }, piecesOf(compress(swollen.starLite()), 1000))
    expectBytes((await run.next()).whole, swollen.car())
    expect(pool.threads).toHaveLength(1)
  },
)

test('such a file is not taken for damaged', async () => {
  const pool = new Pool(1, { spillDirectory: tmpdir(), pages: 1 << 20, forCommand: true })
  await scoped({ stop: () => pool.close() })
  const path = `${await scratchFolder()}/swollen.star-lite.zst`
  writeFileSync(path, zstdCompressSync(swollen.starLite()))
  const found = await pool.read({ work: { kind: 'examine', path, collections: [] }, limits: DEFAULT_LIMITS })
  expect([found.is, pool.threads.length]).toEqual(['sound', 1])
})
