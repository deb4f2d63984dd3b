import {
  copyFileSync,
  cpSync,
  mkdirSync,
  readFileSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from 'node:fs'
import { dirname, join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import { useFastClock } from '../../support/clock.js'
import { ROOT } from '../../support/command.js'
import { flipped } from '../../support/format.js'
import { startGateway } from '../../support/gateway.js'
import { ZSTD } from '../../support/http.js'
import { bulkyRecords, tidOf } from '../../support/records.js'
import { makeRepo } from '../../support/repo.js'
import { documentOf, sendJson, startStandIn } from '../../support/stand-in.js'
import { expectBytes, expectError, expectRepo, scoped, scratchFolder, setUp } from '../../support/suite.js'
import { until } from '../../support/system.js'

const repo = await makeRepo({ count: 100 })
const newer = await makeRepo({ count: 101, rev: tidOf(1.76e15) })
const { did } = repo
const statusOf = async (gateway, account = did) =>
  (await gateway.getRepo(account, '', ZSTD)).headers['cache-status']

describe('freshness', () => {
  test('within --max-staleness the PDS is not asked, and after it once for all who wait', async () => {
    const clock = useFastClock()
    const { upstream, gateway } = await setUp({ maxStaleness: 20 })
    const account = upstream.host(repo, {
      getLatestCommit: (_response, { usual }) => setTimeout(300).then(usual),
    })
    expect([await statusOf(gateway), await statusOf(gateway)]).toEqual([
      'star-lite; fwd=miss',
      'star-lite; hit',
    ])
    expect(account.calls).toMatchObject({ getRepo: 1, getLatestCommit: 0 })
    clock.skip(20_000)
    expect(await Promise.all(Array.from({ length: 10 }, () => statusOf(gateway)))).toContain(
      'star-lite; hit; detail=revalidated',
    )
    expect(account.calls).toMatchObject({ getRepo: 1, getLatestCommit: 1 })
  })

  test('a new commit replaces every file of the old one, and ends a resume', async () => {
    const { upstream, gateway } = await setUp({ maxStaleness: 0 })
    upstream.host(repo)
    const { etag } = (await gateway.getRepo(did, 'accept=car')).headers
    await gateway.getRepo(did, 'accept=star-l0')
    upstream.host(newer)
    expectRepo(
      await gateway.getRepo(did, 'accept=car', { range: 'bytes=100-', 'if-range': etag }),
      newer.car(),
    )
    expect(gateway.files()).toHaveLength(2)
  })

  test.each([
    ['answers 503', (response) => sendJson(response, 503, {})],
    ['answers 429', (response) => sendJson(response, 429, {})],
    ['drops connections', (response) => response.destroy()],
  ])('while the PDS %s the snapshot is served as stale, until --stale-if-error', async (_name, pds) => {
    const clock = useFastClock()
    const { upstream, gateway } = await setUp({ maxStaleness: 0, staleIfError: 20 })
    const account = upstream.host(repo)
    await gateway.getRepo(did)
    account.on.pds = pds
    const stale = await gateway.getRepo(did, 'accept=car')
    expectRepo(stale, repo.car())
    expect(stale.headers).toMatchObject({
      'cache-status': 'star-lite; hit; detail=stale',
      'cache-control': 'public, max-age=0',
    })
    clock.skip(20_000)
    expect([429, 502]).toContain((await gateway.getRepo(did)).status)
  })

  test.each([
    ['getLatestCommit', {}],
    ['the commit itself', { getLatestCommit: (response) => sendJson(response, 501, {}) }],
  ])('a lower rev in %s never replaces the one held', async (_name, on) => {
    const { upstream, gateway } = await setUp({ maxStaleness: 0 })
    upstream.host(newer)
    await gateway.getRepo(did)
    upstream.host(repo, on)
    const response = await gateway.getRepo(did)
    expectRepo(response, newer.starLite())
    expect(response.headers['cache-status']).toContain('detail=stale')
  })

  test('a bad new version is an error, and is not hidden behind the old one', async () => {
    const { upstream, gateway } = await setUp({ maxStaleness: 0 })
    upstream.host(repo)
    await gateway.getRepo(did)
    upstream.host(newer, { body: flipped(newer.car(), -1) })
    expectError(await gateway.getRepo(did), 502, 'InvalidRepo')
  })

  test('getRepoStatus that finds the account inactive deletes its files', async () => {
    const { upstream, gateway } = await setUp()
    const status = { did, active: false, status: 'takendown' }
    upstream.host(repo, { getRepoStatus: (response) => sendJson(response, 200, status) })
    await gateway.getRepo(did)
    expect((await gateway.get(`/xrpc/com.atproto.sync.getRepoStatus?did=${did}`)).json).toEqual(status)
    expect(gateway.files()).toEqual([])
  })
})

describe('after a restart', () => {
  async function restarted(change) {
    const cacheDir = await scratchFolder()
    const { upstream, gateway } = await setUp({ cacheDir })
    const account = upstream.host(repo)
    await gateway.getRepo(did, 'accept=car')
    await gateway.stop()
    change(account, upstream)
    return { account, gateway: await scoped(startGateway(upstream.url, { cacheDir, maxStaleness: 0 })) }
  }

  test('what is held is served with no download, and is found by its commit', async () => {
    const { account, gateway } = await restarted(() => {})
    expect((await gateway.get(`/ipfs/${repo.cid}`)).status).toBe(200)
    expectRepo(await gateway.getRepo(did, 'accept=car'), repo.car())
    expect(account.calls.getRepo).toBe(1)
  })

  test('with the directory down the snapshot is stale', async () => {
    const { gateway } = await restarted(
      (account) => (account.on.document = (response) => sendJson(response, 503, {})),
    )
    expect(await statusOf(gateway)).toContain('detail=stale')
    expect((await gateway.get(`/repos/${did}.json`)).json).toMatchObject({ did, records: 100 })
  })

  test('a DID that is gone takes its files with it', async () => {
    const { gateway } = await restarted(
      (account) => (account.on.document = (response) => sendJson(response, 410, {})),
    )
    expectError(await gateway.getRepo(did), 400, 'RepoNotFound')
    expect(gateway.files()).toEqual([])
  })

  test('a snapshot that was signed with a key since retired is not served', async () => {
    const { signingKey } = await makeRepo({ keySeed: 5 })
    const { gateway } = await restarted(
      (account, { url }) => (account.document = documentOf({ did, signingKey }, url)),
    )
    expectError(await gateway.getRepo(did), 502, 'InvalidSignature')
  })
})

test('a cache folder of format 1 opens whole', async () => {
  const cacheDir = await scratchFolder()
  cpSync(join(ROOT, 'test/store/cache/cache-format-1'), cacheDir, { recursive: true })
  const held = await makeRepo({ count: 5 })
  const gateway = await scoped(startGateway('http://127.0.0.1:1', { cacheDir, staleIfError: '36500d' }))
  const before = gateway.files()
  expectRepo(await gateway.getRepo(held.did, '', ZSTD), held.starLite())
  expectRepo(await gateway.getRepo(held.did, 'accept=car'), held.car())
  expect(gateway.files()).toEqual(before)
})

describe.each([
  ['small', 1],
  ['large', 24],
])('a %s file that is', (_size, count) => {
  const made = makeRepo({ records: bulkyRecords(1, count, 250_000) })
  const change = (at) => (path) => writeFileSync(path, flipped(readFileSync(path), at))

  test.each([
    ['cut', (path) => truncateSync(path, statSync(path).size - 1000)],
    ['emptied', (path) => truncateSync(path)],
    ['deleted with its folder', (path) => rmSync(dirname(dirname(path)), { recursive: true, force: true })],
    ['changed near its start', change(50)],
    ['changed near its end', change(-2000)],
    ['changed in its trailer', change(-30)],
  ])('%s is noticed and fetched again', async (_name, damage) => {
    const { upstream, gateway } = await setUp({ maxStaleness: '1h' })
    const account = upstream.host(await made)
    await gateway.getRepo(did, 'accept=car')
    await setTimeout(20)
    gateway.files().forEach(damage)
    expectRepo(await gateway.getRepo(did, 'accept=car'), account.repo.car())
    expectRepo(await gateway.getRepo(did, '', ZSTD), account.repo.starLite())
    expect(account.calls.getRepo).toBe(2)
  })
})

test("a file put in another account's place is not served as that account", async () => {
  const { upstream, gateway } = await setUp()
  await statusOf(gateway, upstream.host(repo).repo.did)
  const [target] = gateway.files()
  await statusOf(gateway, upstream.host(await makeRepo({ seed: 2 })).repo.did)
  copyFileSync(
    gateway.files().find((path) => path !== target),
    target,
  )
  expectRepo(await gateway.getRepo(did), repo.starLite())
})

test('a range of a large file crosses checksum segments', async () => {
  const { upstream, gateway } = await setUp()
  const large = upstream.host(await makeRepo({ records: bulkyRecords(1, 24, 250_000) })).repo
  const { body } = await gateway.getRepo(did, 'accept=car', { range: 'bytes=262143-1048576' })
  expectBytes(body, large.car().subarray(262_143, 1_048_577))
})

describe('eviction', () => {
  const sized = (seed, size) => makeRepo({ seed, records: bulkyRecords(seed, 1, size) })
  const bytesIn = (gateway) => gateway.files().reduce((sum, path) => sum + statSync(path).size, 0)

  test('takes the least recently used, and keeps within --cache-size', async () => {
    const { upstream, gateway } = await setUp({ cacheSize: 350_000, maxStaleness: '1h' })
    const accounts = (await Promise.all([1, 2, 3, 4].map((seed) => sized(seed, 100_000)))).map((each) =>
      upstream.host(each),
    )
    for (const index of [0, 1, 2, 0, 3, 0, 2, 3, 1]) {
      await statusOf(gateway, accounts[index].repo.did)
      expect(bytesIn(gateway)).toBeLessThanOrEqual(350_000)
    }
    expect(accounts.map(({ calls }) => calls.getRepo)).toEqual([1, 2, 1, 1])
  })

  test('serves a repo that is larger than the cache, without pushing out the others', async () => {
    const { upstream, gateway } = await setUp({ cacheSize: 150_000, maxStaleness: '1h' })
    const [kept, giant] = [upstream.host(await sized(1, 100_000)), upstream.host(await sized(2, 200_000))]
    await statusOf(gateway, kept.repo.did)
    expectRepo(await gateway.getRepo(giant.repo.did, 'accept=car'), giant.repo.car())
    expect([giant.calls.getRepo, gateway.files().length, await statusOf(gateway, kept.repo.did)]).toEqual([
      1,
      1,
      'star-lite; hit',
    ])
  })

  test('knows the order of use after a restart, and never deletes a file that is not ours', async () => {
    const cacheDir = await scratchFolder()
    const upstream = await scoped(startStandIn())
    const first = await scoped(startGateway(upstream.url, { cacheDir }))
    const accounts = (await Promise.all([1, 2, 3].map((seed) => sized(seed, 100_000)))).map((each) =>
      upstream.host(each),
    )
    for (const account of accounts) await statusOf(first, account.repo.did)
    await first.stop()
    const foreign = [
      join(cacheDir, 'notes.txt'),
      join(cacheDir, 'v1/tmp/mine.tmp'),
      join(cacheDir, 'v2/00/x'),
      `${first.files()[0]}.bak`,
    ]
    for (const path of foreign) {
      mkdirSync(dirname(path), { recursive: true })
      writeFileSync(path, Buffer.alloc(500_000))
    }
    const second = await scoped(
      startGateway(upstream.url, { cacheDir, cacheSize: 150_000, maxStaleness: '1h' }),
    )
    await until(() => second.files().length === foreign.length + 1)
    expect(second.files()).toEqual(expect.arrayContaining(foreign))
    expect(await statusOf(second, accounts[2].repo.did)).toBe('star-lite; hit')
  })
})
