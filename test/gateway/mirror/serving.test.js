// What a mirror answers, and when it asks a PDS.
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { AtpAgent } from '@atproto/api'
import { expect, test } from 'vitest'
import { useFastClock } from '../../support/clock.js'
import { starLite } from '../../support/command.js'
import { filesWith } from '../../support/disk.js'
import { convert } from '../../support/format.js'
import { ZSTD } from '../../support/http.js'
import { LIKE, POST, rowOf } from '../../support/network.js'
import { bulkyRecords } from '../../support/records.js'
import { metricOf } from '../../support/relay.js'
import { startCar } from '../../support/stand-in.js'
import { expectBytes, expectError, expectRepo, scratchFolder } from '../../support/suite.js'
import { until } from '../../support/system.js'
import { eventually } from '../../sync/live/support.js'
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
  xrpc,
} from './support.js'

const SECRET = 'a record that its owner has deleted'
const counted = (mirror, outcome, count) =>
  until(async () => (await metricOf(mirror, `firehose_events_total{outcome="${outcome}"`)) >= count)

test('it fills unasked, says how far it is, and then serves every format and diff with no call, after a restart too', async () => {
  const { relay, hosts, accounts, network, start, takeCalls } = await prepare(40, { hosts: 4, pageSize: 4 })
  const large = await network.add(hosts[0], Object.fromEntries(bulkyRecords(1, 30, 100_000)))
  const first = await start()
  expect(await settled(first, 41)).toEqual({
    accounts: { held: 41, pending: 0, failed: 0, inactive: 0 },
    hosts: { listed: 4, done: 4, failing: 0 },
    bytes: expect.closeTo(large.repo.starLite().length, -6),
    full: false,
    cursor: relay.seq,
    lagSeconds: expect.closeTo(0, -1),
  })
  expect([takeCalls(), await metricOf(first, 'mirror_accounts{state="held"')]).toEqual([
    Array(41).fill('getRepo'),
    41,
  ])
  await until(() => first.logs.some(({ msg }) => /holds 41 accounts: [\d.]+ a second, 0 s left/.test(msg)))
  for (const account of [accounts[0], large]) await account.write({ [`${LIKE}/a`]: {} })
  await counted(first, 'journaled', 2)
  await first.stop()
  for (const host of hosts) host.pages.length = 0
  for (const account of [accounts[0], large]) await account.write({ [`${LIKE}/b`]: {} })

  const mirror = await start()
  await counted(mirror, 'journaled', 2)
  await expectServed(mirror, accounts)
  for (const { did, repo, versions } of [accounts[0], large]) {
    expectRepo(await mirror.getRepo(did, 'accept=car'), repo.car())
    expectRepo(
      await mirror.getRepo(did, `accept=car&collection=${LIKE}`),
      await convert(repo.car(), 'car', { collections: LIKE }),
    )
    for (const old of [...versions, { ...versions[0], rev: '2222222222222' }]) {
      const { body } = await mirror.getRepo(did, `accept=car&since=${old.rev}`)
      expectBytes(await convert(body, 'star-lite', { base: old.car() }), repo.starLite())
      if (versions.includes(old)) expect(body.length).toBeLessThan(5000)
    }
    const whole = await mirror.getRepo(did, '', ZSTD)
    const rest = await mirror.getRepo(did, '', {
      ...ZSTD,
      range: 'bytes=20-',
      'if-range': whole.headers.etag,
    })
    expectBytes(rest.body, whole.body.subarray(20))
    expect((await mirror.get(`/repos/${did}.json`)).json.collections[LIKE].records).toBe(2)
    expect(await xrpc(mirror, 'getLatestCommit', `did=${did}`)).toEqual({
      cid: String(repo.cid),
      rev: repo.rev,
    })
    expect(await xrpc(mirror, 'getRepoStatus', `did=${did}`)).toEqual({ did, active: true, rev: repo.rev })
  }
  expect([takeCalls(), hosts.flatMap(({ pages }) => pages)]).toEqual([[], []])
})

test('its lists are exact, in the order of DIDs, and a stock client reads them', async () => {
  const { relay, accounts, start } = await prepare(20)
  const [liker, unliker, leaver, neverActive] = accounts
  await unliker.commit({ [`${LIKE}/a`]: {}, [`${LIKE}/b`]: {} })
  await leaver.commit({ [`${LIKE}/a`]: {} })
  neverActive.status = 'takendown'
  const mirror = await start()
  await settled(mirror, 19)
  const likers = async () =>
    (await pagesOf(mirror, 'listReposByCollection', `collection=${LIKE}`, 1)).map(({ did }) => did)
  await liker.write({ [`${LIKE}/a`]: {} })
  await unliker.write({ [`${LIKE}/a`]: null })
  await counted(mirror, 'journaled', 2)
  expect(await likers()).toEqual(inOrder([liker, unliker, leaver]).map(({ did }) => did))
  await unliker.write({ [`${LIKE}/b`]: null })
  leaver.status = 'deactivated'
  relay.emit('#account', { did: leaver.did, active: false, status: 'deactivated' })
  await settled(mirror, 18)
  expect(await likers()).toEqual([liker.did])
  expect(await pagesOf(mirror, 'listRepos')).toEqual(inOrder(accounts).map(rowOf))
  const { sync } = new AtpAgent({ service: mirror.url }).com.atproto
  expect([(await sync.listRepos()).data.repos.length, (await sync.listHosts()).data.hosts.length]).toEqual([
    20, 2,
  ])
  expectError(await mirror.get('/xrpc/com.atproto.sync.listRepos?cursor=12'), 400, 'InvalidRequest', 'cursor')

  const hubble = (path) => mirror.get(`/xrpc/blue.microcosm.hubble.${path}`)
  expect((await hubble('getStats')).json).toEqual({
    reposByAccountStatus: { active: 18, deactivated: 1, takendown: 1 },
  })
  expect((await hubble(`getRepoInfo?did=${liker.did}`)).json).toEqual({
    did: liker.did,
    pds: liker.home.url,
    archive: { available: true, records: 2, formats: expect.arrayContaining(['application/vnd.ipld.car']) },
    syncState: { state: 'synchronized', rev: liker.repo.rev },
  })
  expect((await hubble(`getRepoInfo?did=${leaver.did}`)).json.archive.available).toBe(false)
  expectError(await hubble('getRepoInfo?did=did:web:nobody.example'), 400, 'RepoNotFound')
  const { status, headers } = await mirror.get('/xrpc/com.atproto.sync.subscribeRepos?cursor=7')
  expect([status, headers.location]).toEqual([
    307,
    `${relay.url}/xrpc/com.atproto.sync.subscribeRepos?cursor=7`,
  ])
})

test('an account that it lacks is fetched when it is asked for, once, and is then kept current', async () => {
  const { relay, hosts, network, start, takeCalls } = await prepare(0)
  relay.hosts.pop()
  const account = await network.add(hosts[1])
  const mirror = await start()
  await settled(mirror, 0)
  await expectServed(mirror, [account])
  await settled(mirror, 1)
  await account.write({ [`${POST}/b`]: {} })
  await counted(mirror, 'journaled', 1)
  await expectServed(mirror, [account])
  expect([takeCalls(), mirror.files().filter((path) => path.endsWith('-snapshot'))]).toEqual([
    ['getRepo'],
    [],
  ])
})

test("after a break it calls nothing current on the stream's word, and the hosts' lists settle that with no call for each", async () => {
  const { relay, hosts, accounts, start, takeCalls } = await prepare(10)
  const first = await start()
  await settled(first, 10)
  await first.stop()
  for (const account of accounts.slice(0, 2)) await account.commit({ [`${POST}/a`]: null })
  relay.kept.length = 0
  const waiting = []
  for (const host of hosts) host.list = (_response, _at, usual) => waiting.push(usual)
  takeCalls()
  const mirror = await start()
  await until(() => waiting.length === 2)
  expect((await untar(mirror)).pending).toHaveLength(10)
  expect((await untar(mirror, `collection=${LIKE}`)).pending).toHaveLength(10)
  await expectServed(mirror, [accounts[0]])
  for (const host of hosts) host.list = undefined
  for (const usual of waiting) usual()
  await until(async () => (await untar(mirror)).pending === undefined)
  await expectTarOf(mirror, accounts)
  expect(takeCalls().filter((method) => method === 'getRepo').length).toBeLessThanOrEqual(3)
})

test.each([
  ['the relay is away', ({ relay }) => ((relay.isDown = true), relay.disconnect()), {}],
  [
    'its sweep is overdue',
    ({ hosts }, clock) => ((hosts[0].list = () => undefined), clock.skip(3 * 3_600_000)),
    { sweep: '1h' },
  ],
])(
  'while %s a request asks the PDS, and gets a stale copy if that is down',
  async (_name, fault, settings) => {
    const clock = useFastClock()
    const scene = await prepare(1)
    const [account] = scene.accounts
    const mirror = await scene.start(settings)
    await settled(mirror, 1)
    await account.commit({ [`${POST}/b`]: {} })
    fault(scene, clock)
    await until(
      async () => (await mirror.getRepo(account.did)).headers['atproto-repo-rev'] === account.repo.rev,
    )
    fault(scene, clock)
    account.home.fault = down
    const response = await mirror.getRepo(account.did)
    expectRepo(response, account.repo.starLite())
    expect(response.headers['cache-status']).toContain('detail=stale')
    clock.skip(25 * 3_600_000)
    expectError(await mirror.getRepo(account.did), 502, 'UpstreamFailure')
  },
)

test.each([
  ['that follows the copy', false],
  ['that comes after a gap', true],
])(
  'no answer has a record whose delete %s, and it leaves the disk within the hour',
  async (_name, hasGap) => {
    const clock = useFastClock()
    const { accounts, cacheDir, start } = await prepare(2)
    const [account, other] = accounts
    await account.commit({ [`${POST}/secret`]: { text: SECRET } })
    const first = await start()
    await settled(first, 2)
    account.exported = account.repo
    await account.write({ [`${POST}/too`]: { text: SECRET } }, hasGap)
    await account.write({ [`${POST}/secret`]: null, [`${POST}/too`]: null })
    await counted(first, hasGap ? 'gap' : 'journaled', hasGap ? 1 : 2)
    await first.stop()
    expect(filesWith(cacheDir, SECRET)).not.toEqual([])
    const mirror = await start()
    if (hasGap) {
      expectError(await mirror.getRepo(account.did), 502, 'UpstreamFailure', 'has deleted a record')
      expect(await untar(mirror)).toMatchObject({
        names: [expect.stringContaining(other.did.slice(8)), 'pending.txt'],
        pending: [account.did],
      })
    }
    clock.skip(55 * 60_000)
    await until(() => filesWith(cacheDir, SECRET).length === 0)
    account.exported = undefined
    await until(async () => (await mirror.getRepo(account.did)).status === 200)
    await expectServed(mirror, accounts)
  },
)

test('an account that the relay calls inactive is not served while its PDS cannot say, and is again if that says otherwise', async () => {
  const { relay, accounts, start } = await prepare(2)
  const [account, other] = accounts
  const mirror = await start()
  await settled(mirror, 2)
  account.home.fault = down
  relay.emit('#account', { did: account.did, active: false, status: 'deactivated' })
  await counted(mirror, 'account', 1)
  expectError(await mirror.getRepo(account.did), 400, 'RepoDeactivated')
  expect((await untar(mirror)).names).toEqual([expect.stringContaining(other.did.slice(8)), 'pending.txt'])
  account.home.fault = undefined
  await settled(mirror, 2)
  await expectServed(mirror, accounts)
  expect(account.wholeDownloads).toBe(1)
})

test('a takedown at the relay and a block each delete the copy, hold across a restart, and can be lifted', async () => {
  const { relay, hosts, accounts, cacheDir, start, takeCalls } = await prepare(6, { hosts: 3 })
  const barred = [accounts[0], accounts[1], accounts[2], accounts[5]]
  for (const account of barred) await account.commit({ [`${POST}/secret`]: { text: SECRET } })
  const block = join(await scratchFolder(), 'block')
  writeFileSync(block, '')
  const first = await start({ block })
  await settled(first, 6)
  takeCalls()
  relay.emit('#account', { did: accounts[0].did, active: false, status: 'takendown' })
  writeFileSync(block, `${accounts[1].did}\n${hosts[2].name}\n`)
  expect((await settled(first, 2)).accounts.inactive).toBe(4)
  await until(() => filesWith(cacheDir, SECRET).length === 0)
  await first.stop()
  const mirror = await start({ block, sweep: '300ms' })
  for (const account of barred) await account.write({ [`${POST}/b`]: {} })
  await setTimeout(1000)
  for (const { did } of barred) expectError(await mirror.getRepo(did), 400, 'RepoTakendown')
  await expectTarOf(mirror, [accounts[3], accounts[4]])
  expect(takeCalls()).toEqual([])
  relay.statuses[accounts[0].did] = { active: true }
  writeFileSync(block, '')
  await settled(mirror, 6)
  await expectTarOf(mirror, accounts)
})

test('a host that hangs holds up neither the others nor the clients, and its accounts arrive once it is back', async () => {
  const { hosts, accounts, start } = await prepare(90, { hosts: 3 })
  const hung = []
  hosts[0].fault = (_response, usual) => hung.push(usual)
  const mirror = await start({ upstreamConcurrency: 4 })
  await until(async () => (await statusOf(mirror)).accounts.held === 60)
  // Half of the host's calls are left to the clients.
  expect(hung).toHaveLength(2)
  const asked = accounts.findLast(({ home }) => home === hosts[0])
  const answer = mirror.getRepo(asked.did)
  await until(() => hung.length === 3)
  hung.pop()()
  expectRepo(await answer, asked.repo.starLite())
  expect((await untar(mirror)).pending).toHaveLength(30)
  hosts[0].fault = undefined
  for (const usual of hung) usual()
  await settled(mirror, 90)
})

test("a host's rate limit is kept", async () => {
  const { hosts, start } = await prepare(40)
  let [pausedUntil, early] = [0, 0]
  hosts[0].fault = (response, usual) => {
    if (hosts[0].calls.length === 5) pausedUntil = Date.now() + 1500
    if (Date.now() >= pausedUntil) return usual()
    early += Number(Date.now() > pausedUntil - 1200)
    response.writeHead(429, { 'ratelimit-remaining': 0, 'ratelimit-reset': pausedUntil / 1000 }).end()
  }
  expect((await settled(await start(), 40)).accounts.failed + early).toBe(0)
})

test('--all needs a relay', async () => {
  expect(await starLite(['serve', '--all'])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('--all needs a relay'),
  })
})

test("another host's row for a blocked account is not published", async () => {
  const { accounts, hosts, start } = await prepare(2)
  const block = join(await scratchFolder(), 'block')
  writeFileSync(block, accounts[0].did)
  hosts[1].extraRows.push({ ...rowOf(accounts[1]), did: accounts[0].did, rev: '3zzzzzzzzzzzz' })
  hosts[0].list = down
  const mirror = await start({ block })
  await settled(mirror, 1)
  expect(JSON.stringify(await pagesOf(mirror, 'listRepos'))).not.toContain('3zzzzzzzzzzzz')
})

test('no record is passed on for an account that is known to be inactive, though its PDS exports it', async () => {
  const { accounts, relay, start } = await prepare(1)
  const [{ did, home, repo }] = accounts
  const mirror = await start()
  await settled(mirror, 1)
  accounts[0].status = 'deactivated'
  home.fault = (response, usual) =>
    response.req.url.includes('getRecord') ? startCar(response).end(repo.car()) : usual()
  relay.emit('#account', { did, active: false, status: 'deactivated' })
  await settled(mirror, 0)
  const path = `/xrpc/com.atproto.sync.getRecord?did=${did}&collection=${POST}&rkey=a`
  expectError(await mirror.get(path), 400, 'RepoDeactivated')
})

test('no repo is called synchronized while the relay is away', async () => {
  const { accounts, relay, start } = await prepare(1)
  const mirror = await start()
  await settled(mirror, 1)
  const path = `/xrpc/blue.microcosm.hubble.getRepoInfo?did=${accounts[0].did}`
  const stateIs = (state) => until(async () => (await mirror.get(path)).json.syncState.state === state, 5000)
  await stateIs('synchronized')
  relay.isDown = true
  relay.disconnect()
  await stateIs('desynchronized')
  expect((await statusOf(mirror)).lagSeconds).toBeGreaterThan(0)
})

test("a gateway that becomes a mirror keeps the relay's takedowns", async () => {
  const { accounts, relay, start } = await prepare(2)
  const [{ did }] = accounts
  const gateway = await start({ all: false, follow: true })
  await until(() => relay.clients.size === 1)
  relay.emit('#account', { did, active: false, status: 'takendown' })
  await until(async () => (await gateway.getRepo(did)).status === 400)
  await gateway.stop()
  const mirror = await start()
  await settled(mirror, 1, 5000)
  expectError(await mirror.getRepo(did), 400, 'RepoTakendown')
})

test('after a gap, the tar names an inactive account until its host has been heard from', async () => {
  const { accounts, relay, hosts, start } = await prepare(2)
  const [returned, deleted] = accounts
  const first = await start()
  await settled(first, 2)
  Object.assign(returned, { status: 'deactivated' })
  Object.assign(deleted, { status: 'deleted' })
  for (const { did, status } of accounts) relay.emit('#account', { did, active: false, status })
  await settled(first, 0)
  await first.stop()
  returned.status = 'active'
  relay.emit('#account', { did: returned.did, active: true })
  relay.kept.length = 0
  hosts[0].list = () => undefined
  const second = await start()
  await until(async () => (await statusOf(second)).cursor === relay.seq)
  await eventually(async () => (await untar(second)).pending, 5000).toEqual([returned.did])
})
