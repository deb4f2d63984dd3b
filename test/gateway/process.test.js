// The gateway as a process: signals, and a disk that takes no more.
import { setTimeout } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { BIN, repoPath, spawnGateway } from '../support/command.js'
import { get, open, ZSTD } from '../support/http.js'
import { seeded } from '../support/random.js'
import { bulkyRecords } from '../support/records.js'
import { makeRepo } from '../support/repo.js'
import { startStandIn } from '../support/stand-in.js'
import { expectError, expectRepo, scoped, scratchFolder, stalling } from '../support/suite.js'
import { accepts, filesUnder, until } from '../support/system.js'

const small = await makeRepo({ seed: 100 })
const records = bulkyRecords(1, 400, 25_000)
const large = await makeRepo({ records })
const temporaryFiles = (cacheDir) => filesUnder(cacheDir).filter((path) => path.endsWith('.tmp'))

async function prepare() {
  const upstream = await scoped(startStandIn())
  const cacheDir = await scratchFolder()
  const start = (flags = [], options = {}) =>
    scoped(spawnGateway(upstream.url, cacheDir, ['--workers', 1, ...flags], options))
  return { upstream, cacheDir, start }
}

test('SIGKILL at seeded points leaves no corrupt answer and no litter, and loses no finished snapshot', async () => {
  const { upstream, cacheDir, start } = await prepare()
  const random = seeded(5)
  const finished = []
  let littered = 0
  let gateway = await start()
  for (let seed = 1; seed <= 8; seed++) {
    const repo = await makeRepo({ seed, records })
    const car = repo.car()
    // Odd rounds die during the download. Even ones die after it, while the files are being finished.
    const stall = stalling(
      car,
      seed % 2 ? Math.floor((car.length * (seed + random.next())) / 8) : car.length - 1,
    )
    upstream.host(repo, { getRepo: stall.handler })
    const interrupted = get(gateway.url + repoPath(repo.did, 'accept=car')).catch(() => ({}))
    await stall.reached
    if (seed % 2 === 0) stall.finish()
    if (seed % 2 && seed > 4) await until(() => temporaryFiles(cacheDir).length > 0)
    await setTimeout(random.below(150))
    await gateway.stop('SIGKILL')
    if ((await interrupted).complete) expectRepo(await interrupted, car)
    littered += temporaryFiles(cacheDir).length

    gateway = await start()
    expect(temporaryFiles(cacheDir)).toEqual([])
    const account = upstream.host(repo)
    expectRepo(await get(gateway.url + repoPath(repo.did, 'accept=car')), car)
    finished.push({ account, downloads: account.calls.getRepo })
  }
  for (const { account, downloads } of finished) {
    expectRepo(await get(gateway.url + repoPath(account.repo.did), ZSTD), account.repo.starLite())
    expect(account.calls.getRepo).toBe(downloads)
  }
  expect(filesUnder(cacheDir)).toHaveLength(2 * finished.length)
  expect(littered).toBeGreaterThan(0)
})

test.each([
  ['finishes a running transfer', true],
  ['destroys one that outlasts the deadline', false],
])('SIGTERM %s, then exits', async (_name, finishes) => {
  const { upstream, cacheDir, start } = await prepare()
  const gateway = await start(['--shutdown-timeout', finishes ? '60s' : '300ms'])
  const stall = stalling(large.car(), 9e6)
  upstream.host(large, { getRepo: stall.handler })
  const client = await open(gateway.url + repoPath(large.did), { ...ZSTD, connection: 'keep-alive' })
  const exited = gateway.stop()
  await until(async () => !(await accepts(gateway.port)))
  if (finishes) {
    stall.finish()
    expectRepo(await client.done, large.starLite())
  } else expect((await client.done).complete).toBe(false)
  expect(await exited).toEqual([0, null])
  expect(temporaryFiles(cacheDir)).toEqual([])
})

test('a disk that takes no more gives a 503, and harms nothing held', async () => {
  const { upstream, cacheDir, start } = await prepare()
  // A limit on file size makes writes fail part-way, as a full disk does, and needs no privilege.
  const gateway = await start([], {
    launch: ['sh', '-c', 'ulimit -f 2000; exec "$@"', 'sh', process.execPath, BIN],
  })
  const held = upstream.host(small)
  await get(gateway.url + repoPath(small.did), ZSTD)
  const before = filesUnder(cacheDir)
  for (const repo of [large, await makeRepo({ seed: 3, records: records.slice(0, 100) })]) {
    const response = await get(gateway.url + repoPath(upstream.host(repo).repo.did), ZSTD)
    expectError(response, 503, 'NotEnoughResources', 'cache disk')
    expect(response.headers['retry-after']).toBeDefined()
  }
  expect(filesUnder(cacheDir)).toEqual(before)
  expectRepo(await get(gateway.url + repoPath(small.did), ZSTD), small.starLite())
  expect(held.calls.getRepo).toBe(1)
})
