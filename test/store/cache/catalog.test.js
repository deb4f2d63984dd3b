// The cache's catalog is only an index: whatever happens to it, or behind its back, the files decide.
import { execFileSync, spawnSync } from 'node:child_process'
import { existsSync, readFileSync, rmSync, statSync, truncateSync, utimesSync, writeFileSync } from 'node:fs'
import { basename } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { setTimeout } from 'node:timers/promises'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { CacheFolder } from '../../../src/store/cache/folder.ts'
import { Store } from '../../../src/store/cache/store.ts'
import { keyOf, writeFillers, writeSnapshot } from '../../support/cache-files.js'
import { BIN, repoPath, ROOT, spawnGateway } from '../../support/command.js'
import { startGateway } from '../../support/gateway.js'
import { get, ZSTD } from '../../support/http.js'
import { seeded } from '../../support/random.js'
import { metricOf, startRelay } from '../../support/relay.js'
import { makeRepo } from '../../support/repo.js'
import { startStandIn } from '../../support/stand-in.js'
import { describeUnless, expectError, expectRepo, scoped, scratchFolder } from '../../support/suite.js'
import { filesUnder, until } from '../../support/system.js'

const BLOCK = 4096
const NOWHERE = 'http://127.0.0.1:1'
const repo = await makeRepo({ count: 5 })
const versionOf = (index, commit = `commit ${index}`) => ({
  did: `did:example:${index}`,
  commit,
  signingKey: 'key',
  pds: NOWHERE,
})
const indexes = (count) => Array.from({ length: count }, (_, index) => index)
const catalogIn = (cacheDir) => `${cacheDir}/v1/catalog.sqlite`
const put = (store, index, commit) =>
  store.put(versionOf(index, commit), 'snapshot', Buffer.from(`body ${index}`), Date.now())
const heldIn = (cacheDir, count) => {
  const keys = new Set(filesUnder(cacheDir).map((path) => basename(path).slice(0, 32)))
  return indexes(count).filter((index) => keys.has(keyOf(versionOf(index).did)))
}

async function openStore(cacheDir, files = 1e6) {
  const store = new Store(cacheDir, files * BLOCK, 1 << 20)
  const warnings = []
  await store.open({
    warn: (_, message) => warnings.push(message),
    error: (_, message) => warnings.push(message),
  })
  onTestFinished(() => store.close())
  return Object.assign(store, { warnings })
}

/** A closed cache of that many repos, of which the first is the least recently used. */
async function filled(count) {
  const cacheDir = await scratchFolder()
  const store = await openStore(cacheDir)
  for (const index of indexes(count)) await put(store, index)
  store.close()
  // A folder's change time moves in ticks, and what the test does next has to fall in a later one.
  await setTimeout(20)
  return cacheDir
}

async function expectHeld(store, index) {
  const { did, commit } = versionOf(index)
  expect(store.holds(did)).toBe(true)
  expect(await store.ownerOf(commit)).toBe(did)
  expect(String(await (await store.peek(did)).read())).toBe(`body ${index}`)
}

test('after a restart, hits, misses, owners and the size are known without listing a folder', async () => {
  const cacheDir = await filled(300)
  const list = vi.spyOn(CacheFolder.prototype, 'list')
  onTestFinished(() => list.mockRestore())
  const store = await openStore(cacheDir)
  expect(store.usage).toEqual({ files: 300, bytes: 300 * BLOCK })
  await expectHeld(store, 7)
  const { did, commit } = versionOf(300)
  expect([store.holds(did), await store.snapshot(did), await store.ownerOf(commit)]).toEqual([
    false,
    undefined,
    undefined,
  ])
  expect(list).not.toHaveBeenCalled()
})

test('the order of use outlives a restart, and a cache that has shrunk keeps the most recent', async () => {
  const cacheDir = await filled(300)
  const first = await openStore(cacheDir)
  await first.snapshot(versionOf(0).did)
  await first.peek(versionOf(1).did)
  first.close()
  const second = await openStore(cacheDir, 3)
  await until(() => second.usage.files <= 3)
  expect(heldIn(cacheDir, 300)).toEqual([0, 298, 299])
})

test('a folder with no catalog is served whole while it is scanned, and evicted by its access times', async () => {
  const cacheDir = await scratchFolder()
  const relay = await scoped(startRelay())
  const fillers = writeFillers(cacheDir, 20_000)
  const other = await makeRepo({ seed: 2, count: 5 })
  for (const each of [repo, other]) writeSnapshot(cacheDir, each, each.starLite(), NOWHERE)
  utimesSync(fillers.last, 1, 1)
  // The scan cannot end before the requests have.
  const answered = Promise.withResolvers()
  const { list } = CacheFolder.prototype
  const stall = vi.spyOn(CacheFolder.prototype, 'list').mockImplementationOnce(async function (...args) {
    await answered.promise
    return list.apply(this, args)
  })
  onTestFinished(() => stall.mockRestore())
  const settings = {
    cacheDir,
    cacheSize: 19_000 * BLOCK,
    maxStaleness: '1h',
    follow: true,
    relayUrl: relay.url,
  }
  const gateway = await scoped(startGateway(NOWHERE, settings))
  expectRepo(await gateway.getRepo(repo.did, '', ZSTD), repo.starLite())
  expect((await gateway.get(`/ipfs/${other.cid}`)).status).toBe(200)
  expect(await metricOf(gateway, 'cache_files')).toBeLessThan(10)
  answered.resolve()
  await until(() => metricOf(gateway, 'firehose_connected'), 60_000)
  await until(async () => (await metricOf(gateway, 'cache_files')) === 19_000)
  expect([gateway.files().length, existsSync(fillers.first), existsSync(fillers.last)]).toEqual([
    19_000,
    false,
    false,
  ])
  expectRepo(await gateway.getRepo(other.did, '', ZSTD), other.starLite())
})

const overwrite = (from) => (path) => {
  const bytes = readFileSync(path)
  writeFileSync(path, bytes.fill('garbage', Math.floor(from * bytes.length)))
}

describe.each([
  ['deleted', (path) => rmSync(path)],
  ['emptied', (path) => truncateSync(path)],
  ['cut', (path) => truncateSync(path, statSync(path).size >> 1)],
  ['overwritten', overwrite(0)],
  ['overwritten in its second half', overwrite(0.5)],
])('a catalog that is %s', (_name, damage) => {
  test('loses no file, and is made again', async () => {
    const cacheDir = await filled(300)
    damage(catalogIn(cacheDir))
    const store = await openStore(cacheDir, 300)
    for (const index of indexes(300).reverse()) if (index % 10 === 0) await expectHeld(store, index)
    await put(store, 300)
    await until(() => filesUnder(cacheDir).length === 300 && store.usage.files === 300)
    await expectHeld(store, 300)
  })
})

test('a catalog that is deleted while the gateway runs is made again', async () => {
  const cacheDir = await filled(50)
  const store = await openStore(cacheDir)
  rmSync(catalogIn(cacheDir))
  await put(store, 50)
  await until(() => existsSync(catalogIn(cacheDir)) && store.usage.files === 51)
  store.close()
  expect((await openStore(cacheDir)).usage.files).toBe(51)
})

test('rows that a power cut has lost without a trace are found again', async () => {
  const cacheDir = await filled(50)
  const database = new DatabaseSync(catalogIn(cacheDir))
  database.exec('DELETE FROM files')
  database.close()
  const store = await openStore(cacheDir)
  await until(() => indexes(50).every((index) => store.holds(versionOf(index).did)))
  await until(() => store.usage.files === 50)
})

test('files that an earlier release adds or replaces behind the catalog are seen at once', async () => {
  const cacheDir = await filled(3)
  const { did } = versionOf(0)
  rmSync(filesUnder(cacheDir).find((path) => path.includes(keyOf(did))))
  const path = writeSnapshot(cacheDir, { did, cid: 'newer' }, Buffer.from('x'), NOWHERE)
  const journal = path.replace(/-.{32}-snapshot$/, `-journal-${keyOf('any')}`)
  writeFileSync(journal, 'blocks')
  writeSnapshot(cacheDir, repo, repo.starLite(), NOWHERE)
  const store = await openStore(cacheDir)
  const found = await Promise.all([
    store.holds(repo.did),
    store.snapshot(did),
    store.ownerOf(String(repo.cid)),
  ])
  expect(found).toMatchObject([true, { trailer: { commit: 'newer' } }, repo.did])
  await store.allListed()
  expect([store.usage.files, existsSync(journal)]).toEqual([4, false])
})

test('of two snapshots that a crash has left, the later is kept', async () => {
  const cacheDir = await scratchFolder()
  const [older, later] = ['a', 'b'].map((cid) =>
    writeSnapshot(cacheDir, { ...repo, cid }, Buffer.from(cid), NOWHERE),
  )
  utimesSync(older, 1, 1)
  expect((await (await openStore(cacheDir)).snapshot(repo.did)).trailer.commit).toBe('b')
  expect(filesUnder(cacheDir)).toEqual([later])
})

test("the docs' recipe deletes an account's files, and the size follows", async () => {
  const cacheDir = await filled(3)
  const store = await openStore(cacheDir)
  const version = versionOf(1)
  await store.put(version, 'derived', Buffer.from('x'), Date.now())
  const [recipe] = /key=.*\nrm .*/.exec(readFileSync(`${ROOT}docs/operations.md`, 'utf8'))
  execFileSync('sh', ['-c', recipe.replace('did:plc:abc', version.did)], {
    env: { ...process.env, CACHE_DIR: cacheDir },
  })
  expect([filesUnder(cacheDir).length, heldIn(cacheDir, 3)]).toEqual([2, [0, 2]])
  await until(() => !store.holds(version.did))
  expect([await store.snapshot(version.did), await store.ownerOf(version.commit)]).toEqual([
    undefined,
    undefined,
  ])
  expect(store.usage.files).toBe(2)
})

test('a second process on the folder serves from it, and takes over the catalog when the first has gone', async () => {
  const cacheDir = await filled(3)
  const first = await openStore(cacheDir)
  const second = await openStore(cacheDir)
  await expectHeld(second, 0)
  await put(second, 1, 'newer')
  expect((await first.snapshot(versionOf(1).did)).trailer.commit).toBe('newer')
  expect([filesUnder(cacheDir).length, second.warnings]).toEqual([
    3,
    [expect.stringContaining('cannot be written')],
  ])
  first.close()
  await second.allListed()
  expect(second.usage.files).toBe(3)
})

test('SIGKILL at seeded points leaves a catalog that comes to match the files', async () => {
  const cacheDir = await scratchFolder()
  const random = seeded(3)
  for (let round = 0; round < 5; round++) {
    const script = `
      import { Store } from ${JSON.stringify(`${ROOT}src/store/cache/store.ts`)}
      const store = new Store(${JSON.stringify(cacheDir)}, 200 * ${BLOCK}, 1 << 20)
      await store.open(console)
      setTimeout(() => process.kill(process.pid, 'SIGKILL'), ${100 + random.below(300)})
      for (let index = 0; ; index++) {
        await store.put({ did: 'did:example:' + (index % 300), commit: '${round} ' + index }, 'snapshot', Buffer.of(1), 1)
        await new Promise(setImmediate)
      }`
    expect(spawnSync(process.execPath, ['--input-type=module', '-e', script]).signal).toBe('SIGKILL')
    const store = await openStore(cacheDir)
    const held = heldIn(cacheDir, 300)
    expect(held.length).toBeGreaterThan(0)
    for (const index of held) expect(await store.peek(versionOf(index).did)).toBeDefined()
    await store.allListed()
    expect([store.usage.files, filesUnder(cacheDir).length, store.warnings]).toEqual([
      held.length,
      held.length,
      [],
    ])
    store.close()
  }
})

const UNSHARE = ['--map-root-user', '--mount']
const lack = spawnSync('unshare', [...UNSHARE, 'true']).status !== 0 && 'no mount namespace can be made here'

describeUnless(lack, 'on a disk that is full', () => {
  /** A gateway on a copy of the cache, in a small file system that a file of ballast has filled. */
  async function startOnFullDisk(source, plcUrl, files, prepare = ':') {
    const cacheDir = await scratchFolder()
    const script = [
      'mount -t tmpfs -o size=4m none "$1" || exit',
      'cp -a "$0"/v1 "$1"',
      prepare,
      'cat /dev/zero > "$1"/ballast',
      'shift',
      'exec "$@"',
    ].join('\n')
    const launch = ['unshare', ...UNSHARE, 'sh', '-c', script, source, cacheDir, process.execPath, BIN]
    const flags = ['--workers', 1, '--max-staleness', '1h', '--cache-size', files * BLOCK]
    const { url, pid } = await scoped(spawnGateway(plcUrl, cacheDir, flags, { launch }))
    return { inside: `/proc/${pid}/root${cacheDir}`, getRepo: ({ did }) => get(url + repoPath(did), ZSTD) }
  }

  test.each([
    ['a catalog', ':'],
    ['no catalog', 'rm "$1"/v1/catalog.sqlite*'],
  ])('a cache with %s serves what it holds, and goes on when there is room', async (_name, prepare) => {
    const source = await filled(40)
    writeSnapshot(source, repo, repo.starLite(), NOWHERE)
    const upstream = await scoped(startStandIn())
    const fresh = upstream.host(await makeRepo({ seed: 2, count: 5 })).repo
    const { inside, getRepo } = await startOnFullDisk(source, upstream.url, 42, prepare)
    expectRepo(await getRepo(repo), repo.starLite())
    expectError(await getRepo(fresh), 503, 'NotEnoughResources', 'is full')
    await setTimeout(200)
    expectRepo(await getRepo(repo), repo.starLite())
    rmSync(`${inside}/ballast`)
    for (const seed of [3, 4, 5]) {
      const next = upstream.host(await makeRepo({ seed, count: 5 })).repo
      expectRepo(await getRepo(next), next.starLite())
    }
    await until(() => filesUnder(inside).length === 42)
    expectRepo(await getRepo(repo), repo.starLite())
  })

  test('a smaller --cache-size makes room', async () => {
    const source = await filled(300)
    rmSync(`${catalogIn(source)}-journal`)
    const { inside } = await startOnFullDisk(source, NOWHERE, 2)
    await until(() => filesUnder(`${inside}/v1`).length <= 2)
    expect(heldIn(`${inside}/v1`, 300)).toEqual([298, 299])
  })
})
