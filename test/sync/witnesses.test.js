// Hosts whose word that an account has gone does not count: a proxy, a PDS that it has left, and a redirect's target.
import { describe, expect, test } from 'vitest'
import { inspectFolder } from '../../src/index.ts'
import { useFastClock } from '../support/clock.js'
import { namesIn } from '../support/folder.js'
import { hostVersions } from '../support/history.js'
import { serve } from '../support/http.js'
import { startReference } from '../support/reference.js'
import { documentOf, redirectingTo, sendJson, startStandIn } from '../support/stand-in.js'
import { expectBytes, scoped } from '../support/suite.js'
import { inactive, nameOf, prepare, refusing, versionOf } from './support.js'

const [older, repo, newer] = await Promise.all([1, 2, 3].map((time) => versionOf(1, time, time)))
const { did } = repo
const notFound = refusing(404, 'NotFound')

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
    return folder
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

  test.each([
    ['a 503', refusing(503, 'Unavailable')],
    ['a 429', refusing(429, 'RateLimitExceeded')],
    ['no answer on its connection', (response) => response.destroy()],
  ])('is not believed while the host that served the held version gives %s', async (_name, getRepoStatus) => {
    const { account, expectKept } = await behind()
    account.on.getRepoStatus = getRepoStatus
    expect(await expectKept()).toContain('cannot be asked now')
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
