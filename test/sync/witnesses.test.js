// Hosts whose word that an account has gone does not count: a proxy, a PDS that it has left, and a redirect's target.
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { inspectFolder } from '../../src/index.ts'
import { useFastClock } from '../support/clock.js'
import { namesIn } from '../support/folder.js'
import { startGateway } from '../support/gateway.js'
import { hostVersions } from '../support/history.js'
import { serve } from '../support/http.js'
import { logNaming } from '../support/plc.js'
import { startReference } from '../support/reference.js'
import { useQuickRetries } from '../support/retries.js'
import { documentOf, redirectingTo, sendJson, startStandIn } from '../support/stand-in.js'
import { expectBytes, expectError, expectRepo, scoped } from '../support/suite.js'
import { inactive, nameOf, prepare, refusing, versionOf } from './support.js'

useQuickRetries()

const [older, repo, newer, newest] = await Promise.all([1, 2, 3, 4].map((time) => versionOf(1, time, time)))
const { did } = repo
const notFound = refusing(404, 'NotFound')
const deactivated = refusing(400, 'RepoDeactivated')
const page = (status) => (response) => response.writeHead(status).end('<html>')
/** What a host may give that says nothing of an account. */
const NO_ANSWERS = [
  ['a 502', page(502)],
  ['a 530', page(530)],
  ['a 429', refusing(429, 'RateLimitExceeded', { 'retry-after': '0' })],
  ['a 408', refusing(408, 'Timeout')],
  ["a proxy's 403", page(403)],
  ["a proxy's 404", page(404)],
  ['NotFound', notFound],
  ['a 501', refusing(501, 'MethodNotImplemented')],
  ['a page', page(200)],
  ['no answer on its connection', (response) => response.destroy()],
]

/** A folder that holds the account. `expectKept` makes a run that would prune it, and gives the message of its failure. */
async function holding() {
  const folder = await prepare([repo])
  await folder.sync({ accounts: did })
  const expectKept = async (options, more) => {
    const run = await folder.sync({ prune: true, ...options }, more)
    expect([run, namesIn(folder.dir)]).toMatchObject([{ failed: 1, changes: [] }, [nameOf(repo)]])
    return run.failures[0].error.message
  }
  const expectPruned = async (status) => {
    const { changes } = await folder.sync({ prune: true })
    expect([changes, namesIn(folder.dir)]).toEqual([[{ action: 'account', did, status }], []])
  }
  const download = (more) => folder.withClient((client) => client.download(did, `${folder.cwd}/a.car`), more)
  return { ...folder, account: folder.accounts[0], expectKept, expectPruned, download }
}

test.each(['RepoNotFound', 'NotFound'])('a 408 that is named %s ends no account', async (name) => {
  const { account, expectKept } = await holding()
  account.on = { pds: refusing(408, name) }
  await expectKept()
})

test('a plain NotFound ends no account while getRepoStatus gives a 408 of that name', async () => {
  const { account, expectKept } = await holding()
  account.on = { getRepo: notFound, getRepoStatus: refusing(408, 'NotFound') }
  await expectKept()
})

describe('the plain name NotFound', () => {
  test.each([
    ['NotFound too', notFound],
    ['a page', (response) => response.end('<html>')],
    ['JSON of another kind', (response) => sendJson(response, 200, { ok: true })],
  ])('is a failure if describeServer gives %s', async (_name, describeServer) => {
    const { upstream, account, expectKept, download } = await holding()
    account.on = { pds: notFound }
    upstream.on.describeServer = describeServer
    expect(await expectKept()).toContain('does not answer describeServer')
    await expect(download()).rejects.toMatchObject({ code: 'UpstreamFailure' })
  })

  test('is a deletion from a host that answers describeServer', async () => {
    const { account, expectPruned } = await holding()
    account.on = { pds: notFound }
    await expectPruned('deleted')
  })

  test.each([
    ['says that the account is active', (_, { usual }) => usual(), 'says that it is active'],
    ['is down', page(502), 'HTTP 502'],
  ])('is a failure while getRepoStatus %s', async (_name, getRepoStatus, message) => {
    const { account, expectKept } = await holding()
    account.on = { pds: notFound, getRepoStatus }
    expect(await expectKept()).toContain(message)
  })

  test('is no deletion from a host that the PDS redirects to, and that gives it for every route', async () => {
    const { account, expectKept } = await holding()
    account.on = { pds: redirectingTo(await scoped(serve((_, response) => notFound(response)))) }
    await expectKept()
  })

  test('counts from a host that speaks for the PDS only if that host answers describeServer', async () => {
    const { upstream, account, expectKept, expectPruned } = await holding()
    const delegate = await scoped(startStandIn())
    delegate.host(repo).on = { pds: notFound, getRepoStatus: refusing(400, 'RepoNotFound') }
    account.on = { pds: redirectingTo(delegate) }
    delegate.on.describeServer = notFound
    expect(await expectKept()).toContain('does not answer describeServer')
    delegate.on.describeServer = upstream.on.describeServer
    upstream.on.describeServer = notFound
    await expectPruned('deleted')
  })

  test('is no deletion from a proxy whose PDS comes up just in time to describe itself', async () => {
    const { upstream, accounts, sync } = await prepare([repo])
    const { describeServer } = upstream.on
    accounts[0].on = { pds: notFound }
    upstream.on.describeServer = (response) => (hostVersions(upstream, [repo]), describeServer(response))
    expect(await sync({ accounts: did })).toMatchObject({ downloaded: 1, inactive: 0 })
  })
})

describe('a directory that is behind, and names the PDS that the account has left,', () => {
  async function behind(on = { pds: refusing(400, 'RepoDeactivated') }) {
    const folder = await holding()
    const former = await scoped(startStandIn())
    former.host(older).on = on
    folder.account.document = documentOf(repo, former.url)
    return { ...folder, former }
  }

  test.each([
    ['an account error', { pds: refusing(400, 'RepoDeactivated') }],
    ['RepoNotFound', { pds: refusing(400, 'RepoNotFound') }],
    ['an inactive status', { getRepoStatus: inactive(repo, 'deactivated') }],
  ])('costs nothing in any run when that gives %s', async (_name, on) => {
    const { upstream, account, expectKept, sync, dir } = await behind(on)
    for (let run = 0; run < 2; run++)
      expect(await expectKept()).toContain(
        `${new URL(upstream.url).host}, which served the held version, still calls`,
      )
    expect((await inspectFolder(dir)).accounts).toMatchObject([{ status: 'active' }])
    account.document = documentOf(repo, upstream.url)
    expect(await sync()).toMatchObject({ unchanged: 1, changes: [] })
  })

  test('does not take the file back to the version that was left there', async () => {
    const { expectKept, unpacked } = await behind({})
    expect(await expectKept()).toContain('still calls the account active')
    expectBytes(unpacked(nameOf(repo)), repo.starLite())
  })

  test('is not believed after a run that only a list or a gateway has answered', async () => {
    const { expectKept, sync } = await behind()
    const entry = { did, rev: repo.rev, active: true }
    const list = await scoped(serve((_, response) => sendJson(response, 200, { repos: [entry] })))
    const gateway = await scoped(startStandIn())
    gateway.host(repo)
    expect((await sync({ list: list.url, identities: true })).unchanged).toBe(1)
    expect((await sync({}, { gateway: gateway.url })).unchanged).toBe(1)
    await expectKept()
  })

  test('is not believed after a gateway has served a later version', async () => {
    const { expectKept, sync } = await behind()
    const gateway = await scoped(startStandIn())
    gateway.host(newer)
    expect((await sync({}, { gateway: gateway.url })).results).toMatchObject([{ rev: newer.rev }])
    expect(await expectKept()).toContain('still calls the account active')
  })

  test('is not believed after a gateway has served a later version while the source was throttled', async () => {
    const { account, expectKept, sync } = await behind()
    const gateway = await scoped(startStandIn())
    gateway.host(newer)
    account.on.getRepoStatus = inactive(repo, 'throttled')
    await sync({}, { gateway: gateway.url })
    expect(await expectKept()).toContain('throttled')
    delete account.on.getRepoStatus
    expect(await expectKept()).toContain('still calls the account active')
  })

  test.each(NO_ANSWERS)('is not believed while the source gives %s', async (_name, pds) => {
    const { account, former, expectKept } = await behind()
    account.on = { pds }
    expect(await expectKept()).toContain('cannot be asked now')
    account.log = await logNaming(former)
    expect(await expectKept()).toContain('does not show a move')
  })

  /** The source refuses connections, and the directory answers a request for the log in this way. */
  async function withLog(answer) {
    const folder = await behind()
    const { document } = folder.account
    const directory = await scoped(
      serve(({ url }, response) =>
        url.includes('/log/') ? answer(response) : sendJson(response, 200, document),
      ),
    )
    await folder.upstream.stop()
    return { ...folder, plcUrl: directory.url }
  }
  const LOOK_UPS = [
    ['its own client', {}],
    ["the caller's fetch", { fetch }],
  ]

  describe.each(LOOK_UPS)(
    'when the source refuses connections, and the log is asked for with %s,',
    (_name, more) => {
      test.each([
        ['a 500', page(500)],
        ['a 429', refusing(429, 'RateLimitExceeded', { 'retry-after': '1' })],
        ['a 408', page(408)],
        ['a page', page(200)],
        ['no answer on its connection', (response) => response.destroy()],
      ])('is not believed if that gives %s', async (_name, answer) => {
        const { expectKept, plcUrl } = await withLog(answer)
        expect(await expectKept({}, { plcUrl, ...more })).toContain('log cannot be read now')
      })

      test.each([400, 404, 501])('is believed if a %i shows that it keeps none', async (status) => {
        const { sync, dir, plcUrl } = await withLog(page(status))
        expect([(await sync({ prune: true }, { plcUrl, ...more })).inactive, namesIn(dir)]).toEqual([1, []])
      })
    },
  )

  test.each([
    ['calls the account deactivated', inactive(repo, 'deactivated'), false],
    ['is down', page(502), false],
    ['calls it deactivated, and the file has to be fetched again', inactive(repo, 'deactivated'), true],
  ])(
    'does not make that the source for having the same commit, if its getRepoStatus %s',
    async (_name, getRepoStatus, isLost) => {
      const { account, sync, expectKept, dir } = await holding()
      // After this run, the day's getRepoStatus is no longer due.
      await sync()
      const former = await scoped(startStandIn())
      account.document = documentOf(repo, former.url)
      const there = former.host(repo, { getRepoStatus })
      if (isLost) rmSync(join(dir, nameOf(repo)))
      expect(await sync()).toMatchObject(isLost ? { downloaded: 1 } : { unchanged: 1 })
      there.on = { pds: deactivated }
      expect(await expectKept()).toContain('still calls the account active')
    },
  )

  test.each([
    ['calls the account deactivated', inactive(repo, 'deactivated')],
    ['is down', page(502)],
  ])(
    "does not make that a gateway's source for having the same commit, if its getRepoStatus %s",
    async (_name, getRepoStatus) => {
      const [upstream, former] = [await scoped(startStandIn()), await scoped(startStandIn())]
      const account = upstream.host(repo)
      const gateway = await scoped(startGateway(upstream.url, { maxStaleness: 0 }))
      for (let round = 0; round < 2; round++) expectRepo(await gateway.getRepo(did), repo.starLite())
      const there = former.host(repo, { getRepoStatus })
      account.document = documentOf(repo, former.url)
      await gateway.parts.accounts.forget(did)
      await gateway.getRepo(did)
      there.on = { pds: deactivated }
      expectError(await gateway.getRepo(did), 502, 'UpstreamFailure', 'the directory may be behind')
    },
  )

  test('is not believed while a source with no getRepoStatus names a commit', async () => {
    const { upstream, account, former, expectKept } = await behind()
    account.on.getRepoStatus = refusing(501, 'MethodNotImplemented')
    account.log = await logNaming(upstream, former)
    expect(await expectKept()).toContain('still calls the account active')
  })

  test('costs nothing after a real move between reference PDSes', async () => {
    const a = await scoped(startReference())
    const b = await scoped(startReference({ plcUrl: a.plcUrl }))
    const mover = await a.createAccount('mover.test')
    const before = await (await fetch(`${a.plcUrl}/${mover.did}`)).json()
    const replica = await scoped(serve((_, response) => sendJson(response, 200, before)))
    const agent = await b.adopt(mover, a)
    // Only its first write there is signed with its new key.
    const collection = 'com.example.note'
    await agent.com.atproto.repo.createRecord({ repo: mover.did, collection, record: { $type: collection } })
    const { command, dir } = await prepare([])
    expect(await command(`sync dir ${mover.did} --plc-url ${a.plcUrl}`)).toMatchObject({
      code: 0,
      stderr: expect.stringContaining('1 downloaded'),
    })
    const { code, stderr } = await command(`sync dir --prune --plc-url ${replica.url}`)
    expect([code, namesIn(dir)]).toEqual([1, [nameOf(mover)]])
    expect(stderr).toContain('the directory may be behind')
  })
})

describe('an account that has really moved, and is taken down at its new PDS,', () => {
  async function moved() {
    const folder = await holding()
    const [first, second] = [await scoped(startStandIn()), await scoped(startStandIn())]
    const moveTo = (host) => (folder.account.document = documentOf(repo, host.url))
    const left = first.host(repo)
    moveTo(first)
    await folder.sync()
    moveTo(second)
    const takeDown = () => (second.host(newer).on = { pds: refusing(400, 'RepoTakendown') })
    return { ...folder, first, second, left, takeDown }
  }

  test.each([
    ['calls it deactivated', ({ left }) => (left.on.getRepoStatus = inactive(repo, 'deactivated'))],
    ['has deleted it', ({ left }) => (left.on.pds = refusing(400, 'RepoNotFound'))],
    ['has closed down', ({ first }) => first.stop()],
  ])('has gone if the one that it left %s', async (_name, leave) => {
    const world = await moved()
    world.takeDown()
    leave(world)
    await world.expectPruned('takendown')
  })

  test.each(NO_ANSWERS)(
    'has gone if the one that it left gives %s, and the log shows the move',
    async (_name, pds) => {
      const { account, first, second, left, takeDown, expectPruned } = await moved()
      takeDown()
      left.on = { pds }
      account.log = await logNaming(first, second)
      await expectPruned('takendown')
    },
  )

  test('has gone, whatever the old one says, once a new one with no getRepoStatus has confirmed the held version', async () => {
    const { second, sync, takeDown, expectPruned } = await moved()
    second.host(repo, { getRepoStatus: refusing(501, 'MethodNotImplemented') })
    await sync()
    takeDown()
    await expectPruned('takendown')
  })

  test('has gone if the one that it left says so in getLatestCommit alone', async () => {
    const { left, takeDown, expectPruned } = await moved()
    takeDown()
    left.on = { getRepoStatus: page(404), getLatestCommit: refusing(400, 'RepoNotFound') }
    await expectPruned('takendown')
  })

  test('has not gone if the source refuses connections, and the log shows no move from there to here', async () => {
    const { upstream, account, first, second, takeDown, expectKept } = await moved()
    takeDown()
    first.stop()
    for (const hosts of [[second], [second, first], [first, second, upstream]]) {
      account.log = await logNaming(...hosts)
      expect(await expectKept()).toContain('does not show a move')
    }
  })

  test('has gone if it is a did:web, whatever keeps the source from answering', async () => {
    const [site, first, second] = await Promise.all([1, 2, 3].map(() => scoped(startStandIn())))
    const web = await versionOf(1, 1, 1, 0, { did: 'did:web:alice.example' })
    const { sync, dir } = await prepare([])
    const more = { fetch: () => fetch(`${site.url}/${web.did}`) }
    const left = first.host(web)
    site.host(web, { pds: first.url })
    await sync({ accounts: web.did }, more)
    left.on = { pds: page(502) }
    second.host(web).on = { pds: refusing(400, 'RepoTakendown') }
    site.host(web, { pds: second.url })
    expect([(await sync({ prune: true }, more)).inactive, namesIn(dir)]).toEqual([1, []])
  })

  test.each(['a gateway', 'a list'])(
    'is known to have moved after a run that %s has answered',
    async (via) => {
      const { account, first, second, left, sync, expectKept } = await moved()
      second.host(repo)
      left.on = { pds: refusing(400, 'RepoDeactivated') }
      const entry = { did, rev: repo.rev, active: true }
      const list = await scoped(serve((_, response) => sendJson(response, 200, { repos: [entry] })))
      const gateway = await scoped(startStandIn())
      gateway.host(repo)
      await (via === 'a list'
        ? sync({ list: list.url, identities: true })
        : sync({}, { gateway: gateway.url }))
      account.document = documentOf(repo, first.url)
      expect(await expectKept()).toContain('still calls the account active')
    },
  )

  test.each([
    ['is a commit ahead of it', ({ second }) => second.host(newest), page(502)],
    ['is down', ({ second }) => second.host(newer, { getRepoStatus: page(502) }), deactivated],
  ])(
    'is known to have moved after a gateway has served a later version, and the new PDS %s',
    async (_name, arrive, pds) => {
      const world = await moved()
      const { account, first, second, left, sync, expectKept } = world
      arrive(world)
      left.on = { pds }
      const gateway = await scoped(startStandIn())
      gateway.host(newer)
      expect((await sync({}, { gateway: gateway.url })).results).toMatchObject([{ rev: newer.rev }])
      second.host(newest)
      left.on = { pds: deactivated }
      account.document = documentOf(repo, first.url)
      expect(await expectKept()).toContain('still calls the account active')
    },
  )

  test('costs a source that hangs a few calls, and not one for each account', async () => {
    const repos = await Promise.all(Array.from({ length: 20 }, (_, seed) => versionOf(seed + 1, 1, 1)))
    const { upstream, accounts, dids, sync, dir } = await prepare(repos)
    const first = await scoped(startStandIn())
    const left = repos.map((each) => first.host(each))
    for (const account of accounts) account.document = documentOf(account.repo, first.url)
    await sync({ accounts: dids })
    const log = await logNaming(first, upstream)
    for (const each of repos)
      Object.assign(upstream.host(each), { log, on: { pds: refusing(400, 'RepoTakendown') } })
    let calls = 0
    for (const account of left) account.on = { pds: () => calls++ }
    await sync({ prune: true, concurrency: 2 }, { upstreamIdleTimeout: 2 })
    expect(namesIn(dir)).toEqual([])
    expect(calls).toBeLessThanOrEqual(2)
  })

  test("has gone by a reference directory's log, once a proxy answers for the PDS that it left", async () => {
    const a = await scoped(startReference())
    const b = await scoped(startReference({ plcUrl: a.plcUrl }))
    const mover = await a.createAccount('mover.test')
    const { sync, dir } = await prepare([], {}, { plcUrl: a.plcUrl })
    await sync({ accounts: mover.did })
    const agent = await b.adopt(mover, a)
    await agent.com.atproto.server.deactivateAccount({})
    await a.stopPds()
    await scoped(serve((_, response) => page(502)(response), Number(new URL(a.url).port)))
    expect([(await sync({ prune: true })).inactive, namesIn(dir)]).toEqual([1, []])
  })

  test.each([
    ['the held version', repo],
    ['a later version', newer],
  ])('has gone, whatever the old one says, once the new one has served %s', async (_name, version) => {
    const { second, sync, takeDown, expectPruned } = await moved()
    second.host(version)
    await sync()
    takeDown()
    await expectPruned('takendown')
  })
})

describe('a host that the PDS redirects to', () => {
  test('cannot call missing an account that is not held', async () => {
    const { accounts, sync, withClient, cwd } = await prepare([repo])
    accounts[0].on.getRepo = redirectingTo(await scoped(startStandIn()))
    const error = { code: 'UpstreamFailure', message: expect.stringContaining('PDS says that it is active') }
    await expect(withClient((client) => client.download(did, `${cwd}/a.car`))).rejects.toMatchObject(error)
    await expect(withClient((client) => client.records(did).next())).rejects.toMatchObject(error)
    expect((await sync({ accounts: did })).failures).toMatchObject([{ error }])
  })

  test.each([
    ['takendown', { pds: refusing(400, 'RepoTakendown'), getRepoStatus: inactive(repo, 'takendown') }],
    ['deleted', { pds: refusing(400, 'RepoNotFound') }],
  ])('speaks for a PDS that redirects every call to it: %s', async (status, on) => {
    const { account, expectPruned } = await holding()
    const delegate = await scoped(startStandIn())
    delegate.host(repo).on = on
    account.on = { pds: redirectingTo(delegate) }
    await expectPruned(status)
  })

  test('cannot call missing an account that it also calls active', async () => {
    const { account, expectKept } = await holding()
    const delegate = await scoped(startStandIn())
    delegate.host(repo, { getRepo: refusing(400, 'RepoNotFound') })
    account.on = { pds: redirectingTo(delegate) }
    expect(await expectKept()).toContain('PDS says that it is active')
  })

  test.each(NO_ANSWERS)(
    'does not speak for the PDS while its getRepoStatus gives %s',
    async (_name, answer) => {
      const { account, expectKept } = await holding()
      const delegate = await scoped(startStandIn())
      delegate.host(repo, { getRepo: refusing(400, 'RepoNotFound'), getRepoStatus: answer })
      account.on = { pds: redirectingTo(delegate) }
      await expectKept()
    },
  )

  test('cannot end an account through getRepoStatus', async () => {
    const clock = useFastClock()
    const { account, expectKept } = await holding()
    const mirror = await scoped(startStandIn())
    mirror.host(repo, { getRepoStatus: inactive(repo, 'deactivated') })
    account.on.getRepoStatus = redirectingTo(mirror)
    clock.skip(25 * 3_600_000)
    expect(await expectKept()).toContain('has not confirmed that')
  })
})

test("a gateway's word on an account that is not held is passed on, unless the PDS says that it is active", async () => {
  const { accounts, withClient, cwd } = await prepare([repo])
  const gateway = await scoped(startStandIn())
  gateway.host(repo, { getRepo: refusing(400, 'RepoTakendown') })
  const download = () =>
    withClient((client) => client.download(did, `${cwd}/a.car`), { gateway: gateway.url })
  await expect(download()).rejects.toMatchObject({ code: 'UpstreamFailure' })
  accounts[0].on.pds = (response) => response.destroy()
  await expect(download()).rejects.toMatchObject({ code: 'RepoTakendown' })
})
