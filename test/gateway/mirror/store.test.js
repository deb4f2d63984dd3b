// A mirror's store: kills, damage, a full disk, its capacity, and what it takes in.
import { readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { setTimeout } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { Author, newKey, treeWithSteps } from '../../../bench/support/commits.js'
import { BIN, repoPath, starLite } from '../../support/command.js'
import { overwrite } from '../../support/disk.js'
import { startGateway } from '../../support/gateway.js'
import { get, ZSTD } from '../../support/http.js'
import { LIKE, POST } from '../../support/network.js'
import { seeded } from '../../support/random.js'
import { bulkyRecords } from '../../support/records.js'
import { sendJson } from '../../support/stand-in.js'
import { describeWith, expectRepo, scoped } from '../../support/suite.js'
import { filesUnder, run, until } from '../../support/system.js'
import {
  down,
  expectServed,
  expectTarOf,
  inOrder,
  pagesOf,
  prepare,
  settled,
  statusOf,
  untar,
} from './support.js'

const PAGE = 16_384
const databaseIn = (cacheDir) => join(cacheDir, 'mirror/mirror.sqlite')
const largeFilesIn = (cacheDir) => filesUnder(join(cacheDir, 'mirror/repos'))
const wholeDownloads = (accounts) => accounts.reduce((sum, each) => sum + each.wholeDownloads, 0)

test('through kills while it fills and while accounts write, it ends equal to the hosts, with no stray file', async () => {
  const { hosts, accounts, network, cacheDir, spawn } = await prepare(400, { hosts: 4 })
  const large = await network.add(hosts[0], Object.fromEntries(bulkyRecords(1, 6, 100_000)))
  const random = seeded(5)
  for (const host of hosts) host.fault = (_response, usual) => setTimeout(random.below(60)).then(usual)
  for (let kills = 0; kills < 5; kills++) {
    const mirror = await spawn()
    for (let writes = 10 + random.below(40); writes > 0; writes--) {
      const account = random.pick([large, ...accounts.slice(0, 9)])
      await account.write({
        [`${LIKE}/${random.below(3)}`]: null,
        [`${LIKE}/${random.below(3)}`]: { n: random.below(1e9) },
      })
      if (random.below(4) === 0) await get(mirror.url + repoPath(account.did), ZSTD)
    }
    await mirror.stop('SIGKILL')
  }
  const mirror = await spawn()
  await settled(mirror, 401)
  await until(async () => (await statusOf(mirror)).cursor === network.relay.seq)
  await settled(mirror, 401)
  await expectTarOf(mirror, accounts)
  await until(() => largeFilesIn(cacheDir).length === 1)
})

const DAMAGE = {
  'a repo': (path, bytes) =>
    overwrite(
      path,
      bytes.indexOf(Buffer.from('28b52ffd', 'hex'), bytes.length >> 1) + 40,
      Buffer.from('oops'),
    ),
  "an account's row": (path, bytes) =>
    overwrite(path, bytes.indexOf('active', bytes.length >> 1), Buffer.from('ACTIVE')),
  'a page of repos': (path, bytes) => {
    const at = bytes.indexOf(Buffer.from('28b52ffd', 'hex'), bytes.length >> 1)
    overwrite(path, at - (at % PAGE), Buffer.alloc(PAGE))
  },
  'a page of accounts': (path, bytes) => {
    const at = bytes.indexOf('active', bytes.length >> 1)
    overwrite(path, at - (at % PAGE), Buffer.alloc(PAGE, 0xff))
  },
  'its first page': (path) => overwrite(path, 0, Buffer.alloc(PAGE)),
  'its last page': (path, bytes) => truncateSync(path, bytes.length - PAGE),
  "a large repo's file": (_path, _bytes, [file]) => overwrite(file, 1000, Buffer.from('oops')),
  "the whole of a large repo's file": (_path, _bytes, [file]) => rmSync(file),
}

async function filled() {
  const scene = await prepare(300, { hosts: 3 })
  await scene.network.add(scene.hosts[0], Object.fromEntries(bulkyRecords(1, 6, 100_000)))
  const first = await scene.start()
  await settled(first, 301)
  await first.stop()
  return { ...scene, path: databaseIn(scene.cacheDir) }
}

async function expectMended({ accounts, start }) {
  const mirror = await start()
  await expectServed(mirror, accounts)
  const listed = async () => [
    await pagesOf(mirror, 'listRepos', '', 100),
    await pagesOf(mirror, 'listReposByCollection', `collection=${POST}`, 100),
  ]
  // A list may fail while the store is rebuilt, and lack what is being fetched again.
  await until(async () => (await listed().catch(() => [[]])).every(({ length }) => length >= 300))
  await settled(mirror, 301)
  await until(async () => (await untar(mirror)).pending === undefined)
  await expectTarOf(mirror, accounts)
  expect((await listed())[1].map(({ did }) => did)).toEqual(
    inOrder(accounts.slice(0, 300)).map(({ did }) => did),
  )
  return mirror
}

test.each(Object.keys(DAMAGE))(
  'damage to %s costs a refetch of that much, and no wrong answer',
  async (name) => {
    const scene = await filled()
    DAMAGE[name](scene.path, readFileSync(scene.path), largeFilesIn(scene.cacheDir))
    await expectMended(scene)
    const refetched = wholeDownloads(scene.accounts) - 301
    expect(refetched).toBeLessThanOrEqual(name.includes('page') ? 80 : 2)
    if (!name.startsWith('its')) expect(refetched).toBeGreaterThan(0)
  },
)

test.each([1, 2, 3])(
  'seed %i: damage anywhere in the database, or to all of it, gives no wrong answer',
  async (seed) => {
    const scene = await filled()
    const random = seeded(seed)
    const { size } = statSync(scene.path)
    for (let places = 0; places < 12; places++)
      overwrite(
        scene.path,
        100 + random.below(size - 200),
        Buffer.from([random.below(256), random.below(256)]),
      )
    if (seed === 3) writeFileSync(scene.path, 'no database at all'.repeat(100))
    await expectMended(scene)
    await until(() => largeFilesIn(scene.cacheDir).length === 1)
  },
)

test('a store of a later format is refused and left alone, and so is one that another mirror has', async () => {
  const { relay, cacheDir, start } = await prepare(1)
  const first = await start()
  const serve = () =>
    starLite(['serve', '--all', '--port', '0', '--relay-url', relay.url, '--cache-dir', cacheDir])
  expect(await serve()).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('another mirror is running'),
  })
  await first.stop()
  const database = new DatabaseSync(databaseIn(cacheDir))
  database.exec('PRAGMA user_version = 2')
  database.close()
  const before = readFileSync(databaseIn(cacheDir))
  expect(await serve()).toMatchObject({ code: 1, stderr: expect.stringContaining('needs a later release') })
  expect(readFileSync(databaseIn(cacheDir)).equals(before)).toBe(true)
})

describeWith(['prlimit'], 'a disk that fills up', () => {
  test('holds the filling back while what is held is served, and loses nothing', async () => {
    const { relay, accounts, network, hosts, spawn } = await prepare(20)
    const mirror = await spawn(['--sweep', '1s'], {
      launch: ['prlimit', '--fsize=unlimited:unlimited', process.execPath, BIN],
    })
    const limit = (size) => run('prlimit', ['--pid', String(mirror.pid), `--fsize=${size}:unlimited`])
    await settled(mirror, 20)
    await limit(1)
    await accounts[0].write({ [`${POST}/a`]: null })
    await until(async () => (await statusOf(mirror)).full)
    for (let more = 0; more < 10; more++) await network.add(hosts[0])
    await expectServed(mirror, accounts.slice(0, 20))
    expect(mirror.output()).toContain('nothing can be stored')
    await limit('unlimited')
    expect(await settled(mirror, 30)).toMatchObject({ full: false, cursor: relay.seq })
    await mirror.stop('SIGKILL')
    for (const host of hosts) host.fault = down
    await expectServed(await spawn(), accounts)
  })
})

test('at --cache-size it says so, takes no more, keeps what it has current, and serves the rest when asked', async () => {
  const { accounts, start } = await prepare(100)
  const first = await start({ cacheSize: 60_000 })
  await until(async () => (await statusOf(first)).full)
  await until(async () => (await statusOf(first)).accounts.pending === 0)
  const { accounts: counts, bytes, full } = await statusOf(first)
  const held = (await pagesOf(first, 'listRepos')).map(({ did }) => accounts.find((each) => each.did === did))
  expect([held.length, counts.failed, full]).toEqual([counts.held, 0, true])
  expect(bytes).toBeGreaterThan(55_000)
  expect(bytes).toBeLessThan(62_000)
  expect(first.logs.filter(({ msg }) => msg.includes('the mirror is full'))).toHaveLength(1)
  for (const account of [...held.slice(0, 3), accounts.find((each) => !held.includes(each))])
    await account.write({ [`${LIKE}/a`]: {} })
  await settled(first, held.length)
  await expectServed(first, accounts)
  await expectTarOf(first, held)
  await first.stop()
  expect((await settled(await start(), 100, 10_000)).full).toBe(false)
})

test('a host with endless accounts of its own cannot use up the disk, and is named', async () => {
  const { directory, relay, hosts, network, start } = await prepare(10)
  const [tree, key] = [await treeWithSteps(3, 1), newKey()]
  relay.hosts.push({ hostname: new URL(directory.url).host, accountCount: 5 })
  directory.on.listRepos = (response, { searchParams }) => {
    const authors = Array.from({ length: 200 }, () => new Author(tree, key))
    for (const author of authors) author.hostAt(directory)
    const cursor = String(Number(searchParams.get('cursor')) + 1)
    sendJson(response, 200, { repos: authors.map(({ did, rev }) => ({ did, rev, active: true })), cursor })
  }
  const mirror = await start({ cacheSize: '3MiB' })
  await until(async () => (await statusOf(mirror)).hosts.failing === 1, 120_000)
  const late = await network.add(hosts[0])
  await late.write({ [`${LIKE}/a`]: {} })
  await until(async () => (await pagesOf(mirror, 'listReposByCollection', `collection=${LIKE}`)).length === 1)
  const { accounts, full } = await statusOf(mirror)
  expect([accounts.held, full]).toEqual([1010 + 11, false])
  expect(mirror.logs.filter(({ msg }) => msg.includes(new URL(directory.url).host))).toHaveLength(2)
})

test('a cache of format 1 in its folder is taken in, and only what has changed is fetched', async () => {
  const { relay, hosts, accounts, network, plcUrl, cacheDir, start, takeCalls } = await prepare(9, {
    hosts: 3,
  })
  await network.add(hosts[0], Object.fromEntries(bulkyRecords(1, 30, 100_000)))
  const gateway = await scoped(startGateway(plcUrl, { cacheDir }))
  await expectServed(gateway, accounts)
  await gateway.stop()
  await accounts[0].commit({ [`${LIKE}/a`]: {} })
  relay.hosts.pop()
  takeCalls()
  const mirror = await start()
  await settled(mirror, 10)
  await expectTarOf(mirror, accounts)
  expect([takeCalls().sort(), wholeDownloads(accounts)]).toEqual([
    [...Array(3).fill('getLatestCommit'), 'getRepo'],
    10,
  ])
  await until(() => mirror.files().every((path) => !path.includes('/v1/')))
})

test('with --mirror-url it fills from that, and asks a PDS only for what its list shows to be behind', async () => {
  const { plcUrl, relay, accounts, start, takeCalls } = await prepare(20)
  const first = await start()
  await settled(first, 20)
  await accounts[0].commit({ [`${POST}/a`]: null })
  takeCalls()
  const second = await scoped(startGateway(plcUrl, { all: true, relayUrl: first.url, mirrorUrl: first.url }))
  await settled(second, 20)
  await accounts[1].write({ [`${LIKE}/a`]: {} })
  await until(async () => (await statusOf(second)).cursor === relay.seq)
  await expectTarOf(second, accounts)
  expect([takeCalls(), wholeDownloads(accounts)]).toEqual([['getRepo'], 20])
  expectRepo(await second.getRepo(accounts[0].did), accounts[0].repo.starLite())
})
