// Whose word it takes for an account to have gone.
import { describe, expect, test } from 'vitest'
import { inspectFolder } from '../../src/index.ts'
import { useFastClock } from '../support/clock.js'
import { linesOf, namesIn } from '../support/folder.js'
import { hostVersions } from '../support/history.js'
import { serve } from '../support/http.js'
import { startReference } from '../support/reference.js'
import { replay, tableOf } from '../support/replay.js'
import { useQuickRetries } from '../support/retries.js'
import { redirectingTo, sendJson, startStandIn } from '../support/stand-in.js'
import { expectBytes, scoped } from '../support/suite.js'
import { inactive, nameOf, prepare, refusing, versionOf } from './support.js'

useQuickRetries()

const repos = await Promise.all([1, 2].map((seed) => versionOf(seed, 1, 3)))
const [repo, other] = repos
const names = repos.map((each) => nameOf(each)).sort()
const listOf = (entries) => scoped(serve((_, response) => sendJson(response, 200, { repos: entries() })))

describe('a 404 that is no tombstone', () => {
  test('deletes nothing and lists nothing, and the command fails', async () => {
    const { command, dir, read } = await prepare(repos)
    await command('sync dir --from list --changes log')
    const proxy = await scoped(serve((_, response) => response.writeHead(404).end('404 page not found')))
    const { code, stderr } = await command(`sync dir --prune --changes log --plc-url ${proxy.url}`)
    expect([code, namesIn(dir), linesOf(read('log')).length]).toEqual([1, names, 12])
    expect(stderr).toContain('does not show that the account has gone')
  })

  test.each([
    [
      'a directory that lacks the DID',
      { document: (response) => sendJson(response, 404, { message: 'DID not registered: x' }) },
    ],
    ["a page of the PDS's proxy", { pds: (response) => response.writeHead(404).end('<html>') }],
    ['a document that names no PDS', { document: (response) => sendJson(response, 200, { id: repo.did }) }],
  ])('from %s is a failure', async (_name, on) => {
    const { sync, dids, dir, accounts } = await prepare(repos)
    await sync({ accounts: dids })
    accounts[0].on = on
    expect(await sync({ prune: true })).toMatchObject({ failed: 1, unchanged: 1, changes: [] })
    expect(namesIn(dir)).toEqual(names)
  })
})

test.each([
  ['a 410', (response) => response.writeHead(410).end()],
  [
    '"DID not available"',
    (response) => sendJson(response, 404, { message: `DID not available: ${repo.did}` }),
  ],
])(
  '%s from the directory is a deletion, which is told once, and again when its file is pruned',
  async (_name, document) => {
    const { sync, dids, dir, accounts } = await prepare(repos)
    await sync({ accounts: dids })
    accounts[0].on.document = document
    expect((await sync()).changes).toEqual([{ action: 'account', did: repo.did, status: 'deleted' }])
    expect(namesIn(dir)).toEqual(names)
    const lines = []
    for (const prune of [false, true, true]) lines.push((await sync({ prune })).changes.length)
    expect([lines, namesIn(dir)]).toEqual([[0, 1, 0], [nameOf(other)]])
  },
)

test('the word of a PDS does not count while no look-up shows that it is still the one', async () => {
  const { sync, dids, dir, accounts } = await prepare(repos)
  await sync({ accounts: dids })
  const { document: lookUps } = accounts[0].calls
  accounts[0].on = { pds: refusing(400, 'RepoDeactivated') }
  accounts[0].on.document = (response, { call, usual }) =>
    call === lookUps + 1 ? usual() : response.writeHead(400).end()
  expect(await sync({ prune: true })).toMatchObject({ failed: 1, inactive: 0, changes: [] })
  expect(namesIn(dir)).toEqual(names)
})

test('an account that a list calls inactive or omits is asked about at the PDS that it has now', async () => {
  const a = await scoped(startReference())
  const b = await scoped(startReference({ plcUrl: a.plcUrl }))
  const note = [['com.example.note/1', { $type: 'com.example.note' }]]
  const [mover, leaver] = [
    await a.createAccount('mover.test', note),
    await a.createAccount('leaver.test', note),
  ]
  const { sync, dir } = await prepare([], {}, { plcUrl: a.plcUrl })
  expect(await sync({ list: a.url })).toMatchObject({ downloaded: 2 })

  const agent = await b.adopt(mover, a)
  await agent.com.atproto.repo.putRecord({
    repo: mover.did,
    collection: 'com.example.note',
    rkey: '2',
    record: note[0][1],
  })
  const token = await a.ctx.accountManager.createEmailToken(leaver.did, 'delete_account')
  await leaver.agent.com.atproto.server.deleteAccount({
    did: leaver.did,
    password: 'a password for loopback',
    token,
  })
  const { changes } = await sync({ list: a.url, prune: true })
  expect(changes.map(({ action, did, key, status }) => [action, did, key ?? status]).sort()).toEqual([
    ['account', leaver.did, 'deleted'],
    ['create', mover.did, 'com.example.note/2'],
  ])
  expect(namesIn(dir)).toEqual([nameOf(mover)])
  expect((await inspectFolder(dir)).accounts).toContainEqual(
    expect.objectContaining({ did: mover.did, handle: 'mover.test', status: 'active', records: 2 }),
  )
})

test('a list that breaks off omits no one, and one that ends in null is complete', async () => {
  const { sync, dids, accounts } = await prepare(repos)
  await sync({ accounts: dids })
  accounts[1].on = { pds: refusing(400, 'RepoNotFound') }
  let lastPage = refusing(400, 'InvalidRequest')
  const page = { repos: [{ did: repo.did, rev: repo.rev, active: true }], cursor: 'more' }
  const list = await scoped(
    serve(({ url }, response) =>
      url.includes('cursor') ? lastPage(response) : sendJson(response, 200, page),
    ),
  )
  await expect(sync({ list: list.url })).rejects.toThrow('InvalidRequest')
  expect(accounts[1].calls.getRepo).toBe(1)
  lastPage = (response) => sendJson(response, 200, { repos: null })
  expect(await sync({ list: list.url })).toMatchObject({ unchanged: 1, inactive: 1, failed: 0 })
})

describe('getRepoStatus', () => {
  test('is asked when getRepo gives a 500, by get too', async () => {
    const { sync, dids, accounts, withClient, cwd } = await prepare(repos)
    const download = () => withClient((client) => client.download(repo.did, `${cwd}/a.car`))
    await sync({ accounts: dids })
    await download()
    await sync()
    accounts[0].on = {
      getRepo: refusing(500, 'InternalServerError'),
      getRepoStatus: inactive(repo, 'takendown'),
    }
    expect((await sync()).changes).toEqual([{ action: 'account', did: repo.did, status: 'takendown' }])
    await expect(download()).rejects.toMatchObject({ code: 'RepoTakendown' })
  })

  test('is asked daily, unless a list says active, and has to clear an account that its PDS still exports', async () => {
    const clock = useFastClock()
    const { sync, dids, accounts, changes } = await prepare(repos)
    const list = await listOf(() => repos.map(({ did, rev }) => ({ did, rev, active: true })))
    const asked = []
    for (const options of [{ accounts: dids }, { list: list.url }, {}, {}]) {
      await sync(options)
      asked.push(accounts[0].calls.getRepoStatus ?? 0)
    }
    expect(asked).toEqual([0, 0, 1, 1])
    accounts[0].on.getRepoStatus = inactive(repo, 'deactivated')
    clock.skip(24 * 3_600_000)
    for (const options of [{}, {}, { list: list.url }]) expect((await sync(options)).inactive).toBe(1)
    expect(replay(changes)).toEqual(tableOf([other]))
    delete accounts[0].on.getRepoStatus
    await sync()
    expect(replay(changes)).toEqual(tableOf(repos))
  })
})

describe('a gateway', () => {
  async function behindGateway() {
    const newer = await versionOf(1, 2, 2)
    const folder = await prepare([newer])
    const gateway = await scoped(startStandIn())
    await folder.sync({ accounts: repo.did })
    const through = (options) => folder.sync(options, { gateway: gateway.url })
    return { ...folder, newer, through, copy: gateway.host(repo) }
  }

  test('that says that an account has gone is a reason to ask its PDS', async () => {
    const { through, copy, accounts, dir } = await behindGateway()
    copy.on.pds = refusing(400, 'RepoTakendown')
    expect(await through({ prune: true })).toMatchObject({ failed: 1, changes: [] })
    accounts[0].on.getRepoStatus = inactive(repo, 'suspended')
    expect((await through({ prune: true })).changes).toMatchObject([{ status: 'suspended' }])
    expect(namesIn(dir)).toEqual([])
  })

  test('cannot bring a deleted record back, though the PDS can', async () => {
    const { through, accounts, unpacked, newer, upstream, kept } = await behindGateway()
    expect(await through()).toMatchObject({ unchanged: 1, changes: [] })
    accounts[0].on = { pds: refusing(500, 'Broken') }
    const { failures, changes } = await through()
    expect([failures[0].error.message, changes]).toEqual([
      expect.stringContaining('older than the saved one'),
      [],
    ])
    expectBytes(unpacked(nameOf(repo)), newer.starLite())
    hostVersions(upstream, [repo])
    expect([(await through()).changes.length, kept().length]).toEqual([2, 1])
  })
})

test('a host that a PDS redirects to can neither end an account nor take it back', async () => {
  const newer = await versionOf(1, 2, 2)
  const { sync, accounts, unpacked } = await prepare([newer])
  await sync({ accounts: repo.did })
  const mirror = await scoped(startStandIn())
  accounts[0].on.getRepo = redirectingTo(mirror)
  expect(await sync({ prune: true })).toMatchObject({ failed: 1, changes: [] })
  mirror.host(repo)
  expect(await sync({ prune: true })).toMatchObject({ failed: 1, changes: [] })
  expectBytes(unpacked(nameOf(repo)), newer.starLite())
})

test('an account that is named by a handle is found to have gone, though the handle no longer resolves', async () => {
  const { sync, accounts, dir } = await prepare([repo], {}, { resolveHandle: async () => repo.did })
  accounts[0].document.alsoKnownAs = ['at://alice.example']
  await sync({ accounts: 'alice.example' })
  accounts[0].on.document = (response) => response.writeHead(410).end()
  const { changes, failed } = await sync({ accounts: 'alice.example', prune: true })
  expect([changes, failed, namesIn(dir)]).toEqual([
    [{ action: 'account', did: repo.did, status: 'deleted' }],
    0,
    [],
  ])
  expect(await sync({ accounts: 'alice.example' })).toMatchObject({ inactive: 1, warnings: [] })
})

test('an account whose first download failed is not forgotten on a false 404', async () => {
  const { sync, accounts, upstream } = await prepare([repo])
  accounts[0].on.getRepo = refusing(400, 'Broken')
  await sync({ accounts: [repo.did, 'did:plc:typo'] })
  accounts[0].on.document = (response) => response.writeHead(404).end()
  expect((await sync()).failures).toMatchObject([{ did: repo.did }])
  hostVersions(upstream, [repo])
  expect(await sync()).toMatchObject({ downloaded: 1, failed: 0 })
})

test('a throttled account is told as that, and is not pruned', async () => {
  const { sync, dids, accounts, dir } = await prepare(repos)
  await sync({ accounts: dids })
  accounts[0].on.getRepoStatus = inactive(repo, 'throttled')
  expect([(await sync({ prune: true })).changes[0].status, namesIn(dir)]).toEqual(['throttled', names])
})

test('a list that gives the held rev but no status does not spare getRepoStatus', async () => {
  const { sync, accounts } = await prepare([repo])
  const list = await listOf(() => [{ did: repo.did, rev: repo.rev }])
  await sync({ list: list.url })
  accounts[0].on.getRepoStatus = inactive(repo, 'deactivated')
  expect((await sync({ list: list.url })).inactive).toBe(1)
})
