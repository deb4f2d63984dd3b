// `sync --all`, sweeps, `--block` and `--relay-takedowns`, on a network whose relay knows only a part of it.
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { zstdDecompressSync } from 'node:zlib'
import { expect, onTestFinished, test } from 'vitest'
import { inspectFolder, RepoClient } from '../../src/index.ts'
import { settled } from '../gateway/mirror/support.js'
import { startGateway } from '../support/gateway.js'
import { starLite } from '../support/command.js'
import { POST, rowOf, startNetwork } from '../support/network.js'
import { seeded } from '../support/random.js'
import { didOf } from '../support/records.js'
import { replay, tableOf } from '../support/replay.js'
import { sendJson } from '../support/stand-in.js'
import { expectBytes, scoped, scratchFolder } from '../support/suite.js'
import { until } from '../support/system.js'
import { eventually } from './live/support.js'
import { nameOf } from './support.js'

async function prepare(accounts, options) {
  const network = await scoped(startNetwork(options))
  await network.fill(accounts)
  const cwd = await scratchFolder()
  const dir = join(cwd, 'dir')
  const [changes, warnings, results] = [[], [], []]
  const sync = (more, settings) => {
    const client = new RepoClient({ plcUrl: network.plcUrl, allowPrivateUpstreams: true, ...settings })
    const listeners = {
      onChange: (change) => changes.push(change),
      onWarning: (warning) => warnings.push(warning),
      onResult: (result) => results.push(result),
    }
    return client
      .sync(dir, { all: true, relayUrl: network.relay.url, ...listeners, ...more })
      .finally(() => client.close())
  }
  const follow = (more, settings) => {
    const stopping = new AbortController()
    const ended = sync({ follow: true, signal: stopping.signal, ...more }, settings).catch((error) => error)
    const stop = async () => (stopping.abort('stopped'), expect(await ended).toBe('stopped'))
    onTestFinished(stop)
    return { stop }
  }
  const isCurrent = (some = network.accounts) =>
    eventually(() => replay(changes)).toEqual(tableOf(some.map(({ repo }) => repo)))
  const statusOf = ({ did }) =>
    changes.findLast((change) => change.action === 'account' && change.did === did)?.status
  return { ...network, network, cwd, dir, changes, warnings, results, sync, follow, isCurrent, statusOf }
}

test('a relay that lists 100 of 240 accounts gives all 240, and a rerun asks no PDS about any', async () => {
  const { relay, accounts, sync, warnings, isCurrent, takeCalls } = await prepare(240, { hosts: 6 })
  relay.repos = accounts.slice(0, 100).map(rowOf)
  for (const [index, status] of ['idle', 'offline', 'throttled'].entries()) relay.hosts[index].status = status
  expect(await sync()).toMatchObject({ downloaded: 240, unchanged: 0, failed: 0 })
  await isCurrent()
  expect([takeCalls().length, warnings]).toEqual([240, []])
  expect([(await sync()).unchanged, takeCalls()]).toEqual([240, []])
})

test('a banned host is not asked, and an account that only the relay lists is fetched', async () => {
  const { relay, hosts, accounts, sync, isCurrent } = await prepare(6, { hosts: 3 })
  relay.hosts[0].status = 'banned'
  relay.hosts.pop()
  relay.repos = [rowOf(accounts[2])]
  await sync()
  await isCurrent([accounts[1], accounts[2], accounts[4]])
  expect([hosts[0].pages, hosts[0].calls, hosts[2].pages]).toEqual([[], [], []])
})

test('a listed host is behind the address guard, and its name is never a URL', async () => {
  const { relay, hosts, sync, warnings } = await prepare(2)
  relay.hosts[1].hostname = `user@${hosts[1].name}/path`
  await expect(sync({}, { allowPrivateUpstreams: false })).rejects.toThrow("no host's list")
  expect(hosts.map(({ connections }) => connections())).toEqual([0, 0])
  expect(warnings).toEqual([
    expect.stringContaining('no host name'),
    expect.stringContaining('is not a public address'),
  ])
})

test('a relay that lists no hosts is taken for a PDS, and a run says so if it is none', async () => {
  const { relay, hosts, accounts, sync, warnings, takeCalls } = await prepare(4)
  expect((await sync({ relayUrl: hosts[0].url })).downloaded).toBe(2)
  takeCalls()
  expect([(await sync({ relayUrl: hosts[0].url })).unchanged, takeCalls(), warnings]).toEqual([2, [], []])
  Object.assign(relay, { hosts: undefined, repos: accounts.map(rowOf) })
  expect(await sync()).toMatchObject({ downloaded: 2, unchanged: 2 })
  expect(warnings).toEqual([expect.stringContaining('lists no hosts')])
})

test("only the row of the account's own host counts, or spares a call", async () => {
  const { relay, hosts, accounts, network, sync, isCurrent, warnings } = await prepare(2, { hosts: 3 })
  const unlisted = await network.add(hosts[2])
  relay.hosts.pop()
  await sync()
  const [old] = accounts.map(rowOf)
  hosts[1].extraRows.push(old, { ...old, active: false, status: 'takendown' }, rowOf(unlisted))
  relay.repos = [old]
  await accounts[0].commit({ [`${POST}/a`]: null, [`${POST}/b`]: {} })
  hosts[0].list = (response) => sendJson(response, 403, {})
  expect(await sync()).toMatchObject({ unchanged: 1, inactive: 0, failed: 0 })
  await isCurrent(accounts.slice(0, 2))
  expect(warnings.sort()).toEqual(
    [`the list at ${hosts[0].name} could not be read`, `the list at ${hosts[1].name} has 2 foreign rows`]
      .sort()
      .map((start) => expect.stringContaining(start)),
  )
})

test.each([
  [
    'made-up DIDs',
    (random) => Array.from({ length: 100 }, () => ({ did: didOf(random), active: true })),
    'foreign rows',
  ],
  [
    'made-up inactive DIDs',
    (random) => Array.from({ length: 100 }, () => ({ did: didOf(random), active: false })),
    'foreign rows',
  ],
  ['empty pages', () => [], 'endless empty pages'],
  [
    'one account again and again',
    (_random, row) => Array(1000).fill(row),
    'far more than the relay knows of',
  ],
])(
  'a host that lists %s without end is cut short and named, and the others are whole',
  async (_name, pageOf, reason) => {
    const { hosts, accounts, sync, isCurrent, warnings, dir } = await prepare(30, { hosts: 3 })
    const random = seeded(1)
    hosts[0].list = (response, at) =>
      sendJson(response, 200, { repos: pageOf(random, rowOf(accounts[0])), cursor: String(at + 1) })
    const { downloaded } = await sync()
    await isCurrent(
      accounts.filter(({ home }, index) => home !== hosts[0] || (index === 0 && downloaded === 21)),
    )
    expect(warnings).toEqual([expect.stringMatching(`${hosts[0].name} .*${reason}`)])
    expect((await inspectFolder(dir)).accounts).toHaveLength(downloaded)
  },
)

test("a run that was stopped goes on from each host's cursor", async () => {
  const { hosts, sync, isCurrent, results, warnings } = await prepare(20, { pageSize: 3 })
  hosts[1].list = (_response, at, usual) => at < 6 && usual()
  const stopping = new AbortController()
  const stopped = sync({ signal: stopping.signal }).catch(() => undefined)
  await until(() => results.length === 16 && hosts[0].pages.includes(10))
  await setTimeout(100)
  stopping.abort()
  await stopped
  for (const host of hosts) Object.assign(host, { list: undefined, pages: [] })
  expect((await sync()).downloaded).toBe(4)
  await isCurrent()
  expect([hosts.map(({ pages }) => pages), warnings]).toEqual([
    [[], [6, 9, 10]],
    [expect.stringContaining('read on from')],
  ])
})

test('a sweep finds what the relay left out, while one host hangs, and visits nothing else', async () => {
  const { relay, hosts, accounts, network, follow, isCurrent, statusOf, takeCalls } = await prepare(12, {
    hosts: 3,
  })
  relay.repos = accounts.map(rowOf)
  follow({ sweep: '500ms' })
  await isCurrent()
  hosts[2].list = () => undefined
  takeCalls()
  const [changed, takenDown, , deleted] = accounts
  await changed.commit({ [`${POST}/a`]: null, [`${POST}/b`]: {} })
  takenDown.status = 'takendown'
  deleted.status = 'deleted'
  const added = await network.add(hosts[1])
  await eventually(() => [takenDown, deleted].map(statusOf)).toEqual(['takendown', 'deleted'])
  await isCurrent(accounts.filter(({ status }) => status === 'active'))
  expect(added.wholeDownloads).toBe(1)
  // The relay's list still calls the two active, and no sweep asks about them again.
  await setTimeout(1000)
  takeCalls()
  await setTimeout(2000)
  expect(takeCalls()).toEqual([])
})

test('a sweep finds an account that has moved to another host unheard', async () => {
  const { hosts, accounts, follow, isCurrent } = await prepare(2)
  follow({ sweep: '300ms' })
  await isCurrent()
  hosts[0].extraRows.push(rowOf(accounts[0]))
  accounts[0].home = hosts[1]
  await accounts[0].commit({ [`${POST}/b`]: {} })
  await isCurrent()
})

test.each(['lists', 'does not list'])(
  'a run that ends follows an account whose old host still lists it, if the relay %s the new one',
  async (listing) => {
    const { relay, hosts, accounts, sync, isCurrent } = await prepare(1)
    await sync()
    hosts[0].extraRows.push(rowOf(accounts[0]))
    accounts[0].home = hosts[1]
    await accounts[0].commit({ [`${POST}/a`]: null, [`${POST}/b`]: {} })
    hosts[1].list = (_response, _at, usual) => setTimeout(200).then(usual)
    if (listing !== 'lists') Object.assign(relay, { hosts: [relay.hosts[0]], repos: accounts.map(rowOf) })
    expect((await sync()).failed).toBe(0)
    await isCurrent()
  },
)

test.each([[undefined], [[]]])('the known hosts are still read when the relay lists %j', async (none) => {
  const { relay, hosts, network, sync, isCurrent, warnings, takeCalls } = await prepare(4)
  await sync()
  takeCalls()
  relay.hosts = none
  await network.add(hosts[0])
  await sync()
  await isCurrent()
  expect([takeCalls(), warnings]).toEqual([['getRepo'], [expect.stringContaining('that it gave before')]])
})

test('a relay that lists no hosts at first is asked again', async () => {
  const { relay, follow, isCurrent, warnings } = await prepare(4)
  const { hosts } = relay
  relay.hosts = undefined
  follow()
  await until(() => warnings.length > 0)
  relay.hosts = hosts
  await isCurrent()
})

test('a cursor from an earlier round that fails is given up, however it fails', async () => {
  const { hosts, accounts, sync, isCurrent } = await prepare(6, { hosts: 1, pageSize: 2 })
  hosts[0].list = (response, at, usual) => (at > 0 ? sendJson(response, 403, {}) : usual())
  expect((await sync()).downloaded).toBe(2)
  hosts[0].list = (response, at) => sendJson(response, at > 0 ? 403 : 200, { repos: accounts.map(rowOf) })
  await sync()
  await isCurrent()
})

test('a list that ignores its cursor does not pass for complete', async () => {
  const { hosts, accounts, sync, warnings } = await prepare(6, { hosts: 1 })
  hosts[0].list = (response) =>
    sendJson(response, 200, { repos: accounts.slice(0, 2).map(rowOf), cursor: '2' })
  await sync()
  expect(warnings).toEqual([expect.stringContaining('go round in a circle')])
})

test("a host whose list asks for a long pause is named, and holds up no other host's", async () => {
  const { hosts, accounts, sync, isCurrent, warnings } = await prepare(2)
  hosts[0].list = (response) => response.writeHead(429, { 'retry-after': '3600' }).end()
  const stopping = new AbortController()
  const stopped = sync({ signal: stopping.signal }).catch(() => undefined)
  onTestFinished(() => (stopping.abort(), stopped))
  await isCurrent(accounts.slice(1))
  await eventually(() => warnings).toEqual([expect.stringMatching(`waits for .*${hosts[0].name}`)])
})

test('a run fails if one list cannot be read and the others are empty', async () => {
  const { hosts, sync } = await prepare(1)
  hosts[0].list = (response) => sendJson(response, 403, {})
  await expect(sync()).rejects.toThrow("no host's list")
})

test('hosts that the relay has all banned are read no more', async () => {
  const { relay, hosts, sync } = await prepare(2)
  await sync()
  for (const [index, host] of hosts.entries()) [relay.hosts[index].status, host.pages] = ['banned', []]
  await sync()
  expect(hosts.map(({ pages }) => pages)).toEqual([[], []])
})

test('a host cannot plant many accounts that never resolve', async () => {
  const { hosts, sync, dir, plcUrl } = await prepare(1, { hosts: 1 })
  const didAt = (n) => `did:web:host${n}.example.com`
  const fetch = (url, init) =>
    url.origin === plcUrl ? globalThis.fetch(url, init) : Promise.resolve(new Response(null, { status: 403 }))
  hosts[0].extraRows = Array.from({ length: 100 }, (_, n) => ({ did: didAt(n), active: true }))
  const { failed } = await sync({}, { fetch })
  expect(failed).toBeGreaterThan(0)
  expect((await inspectFolder(dir)).accounts.length).toBeLessThan(30)
})

test("a gateway's copy is not taken for an account that its own host lists as inactive", async () => {
  const { plcUrl, relay, hosts, accounts, sync } = await prepare(2)
  const mirror = await scoped(startGateway(plcUrl, { all: true, relayUrl: relay.url }))
  await settled(mirror, 2)
  relay.repos = accounts.map(rowOf)
  accounts[0].status = 'takendown'
  // The relay's list must not get in first.
  hosts[0].list = (_response, at, usual) => setTimeout(at === 0 ? 3000 : 0).then(usual)
  expect(await sync({}, { gateway: mirror.url })).toMatchObject({ downloaded: 1, inactive: 1 })
})

test('--block lists accounts as takendown, fetches them no more, and deletes no file even with --prune', async () => {
  const { hosts, accounts, sync, cwd, dir, takeCalls, statusOf, isCurrent } = await prepare(6, { hosts: 3 })
  const block = join(cwd, 'block')
  writeFileSync(block, `# never fetched\n${accounts[4].did}  # a comment\n`)
  expect(await sync({ block })).toMatchObject({ downloaded: 5, inactive: 1 })
  writeFileSync(block, [accounts[4].did, accounts[1].did, hosts[0].name].join('\r\n'))
  takeCalls()
  for (let run = 0; run < 2; run++)
    expect(await sync({ block, prune: true })).toMatchObject({ inactive: 4, unchanged: 2 })
  expect([takeCalls(), [0, 1, 3].map((index) => statusOf(accounts[index]))]).toEqual([
    [],
    Array(3).fill('takendown'),
  ])
  for (const { repo } of [accounts[0], accounts[1]])
    expectBytes(zstdDecompressSync(readFileSync(join(dir, nameOf(repo)))), repo.starLite())
  await sync()
  await isCurrent()
})

test('a run that follows reads the block list again, and a bad line unblocks nothing', async () => {
  const { accounts, follow, cwd, statusOf, isCurrent, warnings, takeCalls } = await prepare(2)
  const [blocked, other] = accounts
  const block = join(cwd, 'block')
  writeFileSync(block, '')
  const run = follow({ block })
  await isCurrent()
  writeFileSync(block, blocked.did)
  await eventually(() => statusOf(blocked)).toBe('takendown')
  writeFileSync(block, blocked.did.slice(0, -1))
  await until(() => warnings.length === 1)
  expect(warnings[0]).toContain('line 1 of the block list')
  await run.stop()
  follow({ block })
  takeCalls()
  for (const account of [blocked, other]) await account.write({ [`${POST}/b`]: {} })
  await isCurrent([other])
  await setTimeout(700)
  expect([statusOf(blocked), blocked.home.calls]).toEqual(['takendown', []])
  writeFileSync(block, '')
  await isCurrent()
})

test("the relay's takedown counts only with --relay-takedowns, across restarts, until the relay lifts it", async () => {
  const { relay, accounts, follow, statusOf, isCurrent, dir } = await prepare(2)
  const [first, second] = accounts
  const takeDown = ({ did }, status) => relay.emit('#account', { did, active: false, status })
  let run = follow()
  await isCurrent()
  takeDown(first, 'takendown')
  await until(() => first.home.calls.includes('getRepoStatus'))
  await run.stop()
  expect(statusOf(first)).not.toBe('takendown')

  const options = { relayTakedowns: true, prune: true, sweep: '500ms' }
  run = follow(options)
  await until(() => relay.clients.size === 1)
  takeDown(first, 'takendown')
  takeDown(second, 'suspended')
  await eventually(() => accounts.map(statusOf)).toEqual(['takendown', 'suspended'])
  await run.stop()
  follow(options)
  await setTimeout(1500)
  expect([accounts.map(statusOf), existsSync(join(dir, nameOf(first)))]).toEqual([
    ['takendown', 'suspended'],
    true,
  ])
  relay.emit('#account', { did: first.did, active: true })
  relay.statuses[second.did] = { active: true }
  await isCurrent()
})

test('--using at a relay that has no such method says so, and --using-url names another', async () => {
  const { relay, accounts, cwd, plcUrl } = await prepare(2)
  relay.byCollection[POST] = [accounts[1].did]
  const lacking = await scoped(startNetwork({ hosts: 0 }))
  lacking.relay.byCollection = undefined
  const args = [
    'sync',
    'dir',
    '--using',
    POST,
    '--relay-url',
    lacking.relay.url,
    '--plc-url',
    plcUrl,
    '--allow-private-upstreams',
  ]
  expect(await starLite(args, { cwd })).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/has no listReposByCollection.*--using-url/),
  })
  expect((await starLite([...args, '--using-url', relay.url], { cwd })).code).toBe(0)
  expect((await inspectFolder(join(cwd, 'dir'))).accounts.map(({ did }) => did)).toEqual([accounts[1].did])
})
