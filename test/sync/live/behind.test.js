// A followed account has to arrive in the end, though its host, the directory or this machine's clock is behind.
import { existsSync, mkdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { expect, onTestFinished, test } from 'vitest'
import { inspectFolder } from '../../../src/index.ts'
import { diffOf } from '../../support/history.js'
import { documentOf, sendJson, startCar, startStandIn } from '../../support/stand-in.js'
import { scoped } from '../../support/suite.js'
import { freePort, until } from '../../support/system.js'
import { C, nameOf, refusing } from '../support.js'
import { eventually, prepareLive, spawnCommand } from './support.js'

const NEW = `${C}/new`

async function following(count, options, settings) {
  const scene = await prepareLive(count)
  const run = scene.follow({ accounts: scene.dids, ...options }, settings)
  await run.hasResults(count)
  return { ...scene, run, account: scene.accounts[0] }
}

/** Has the account's next two downloads come from a mirror that is still at that version. */
function lagAt(account, version) {
  const usual = account.host.on.getRepo
  let left = 2
  account.host.on.getRepo = (response, call) => {
    if (left-- <= 0) return usual(response, call)
    startCar(response).end(
      call.url.searchParams.has('since') ? diffOf(version, version) : version.shuffledCar(),
    )
  }
}

test('a gap is closed although the export is behind the event', async () => {
  const { account, relay, isCurrent } = await following(1)
  await account.write({ [NEW]: { n: 1 } })
  const event = await account.write({ [`${C}/other`]: {} })
  lagAt(account, account.versions[0])
  relay.emit('#commit', event)
  await isCurrent()
})

test("a new account's first commit arrives although the export is behind it", async () => {
  const { accounts, relay, follow, isCurrent, dids } = await prepareLive(2)
  relay.byCollection = { [C]: [dids[0]] }
  await follow({ using: C }).hasResults(1)
  const event = await accounts[1].write({ [NEW]: {} })
  lagAt(accounts[1], accounts[1].versions[0])
  relay.emit('#commit', event)
  await isCurrent()
})

/** Has the account's next two downloads find no repo. */
function hide(account) {
  const usual = account.host.on.getRepo
  let left = 2
  account.host.on.getRepo = (...call) => (left-- > 0 ? refusing(400, 'RepoNotFound') : usual)(...call)
}

test.each([
  ['the export is behind it', (account) => lagAt(account, account.versions[0])],
  ['the PDS has yet to export the account', hide],
])('a commit that comes just before its account is named arrives although %s', async (_name, delay) => {
  const { accounts, relay, follow, isCurrent, dids } = await prepareLive(2)
  const named = Promise.withResolvers()
  async function* names() {
    yield dids[0]
    yield await named.promise
  }
  await follow({ accounts: names() }).hasResults(1)
  relay.emit('#commit', await accounts[1].write({ [NEW]: {} }))
  delay(accounts[1])
  // Once this one has been delivered, the one before it has been read.
  relay.emit('#commit', await accounts[0].write({ [NEW]: {} }))
  await isCurrent([accounts[0]])
  named.resolve(dids[1])
  await isCurrent()
})

test('a new handle is told although the directory is behind its event, with no download', async () => {
  const resolveHandle = async () => account.did
  const { account, relay, changes, calls } = await following(1, { identities: true }, { resolveHandle })
  const [before, lookUps] = [calls(), calls('document')]
  relay.emit('#identity', { did: account.did })
  await until(() => calls('document') > lookUps)
  account.host.document.alsoKnownAs = ['at://new.example.com']
  await eventually(() => changes.at(-1).handle, 10_000).toBe('new.example.com')
  expect(calls()).toBe(before)
})

test('an identity event that changes nothing, and then a commit, cost no download', async () => {
  const { account, relay, isCurrent, calls } = await following(1)
  const event = await account.write({ [NEW]: {} })
  const before = calls()
  relay.emit('#identity', { did: account.did })
  relay.emit('#commit', event)
  await isCurrent()
  expect(calls()).toBe(before)
})

test('a slow directory holds up only the accounts that need it, is asked for many at once, and is named', async () => {
  const scene = await prepareLive(81, 1)
  const { accounts, dids, relay } = scene
  const [known, ...doubted] = accounts
  const args = ['sync', 'dir', ...dids, '--tap', '0', '--changes', '-', '--relay-url', relay.url]
  const { output } = spawnCommand(scene, args)
  await until(() => dids.every((did) => output.stdout.includes(`at://${did}/${C}/k0`)))
  const held = []
  const events = []
  for (const account of [...doubted, known]) events.push(await account.write({ [NEW]: {} }))
  for (const { did, host } of doubted) {
    host.on.document = (response) => held.push(() => sendJson(response, 200, host.document))
    relay.emit('#identity', { did })
  }
  for (const event of events) relay.emit('#commit', event)
  await eventually(() => held.length, 8000).toBe(80)
  await until(() => output.stdout.includes(`at://${known.did}/${NEW}`))
  const url = /http:\/\/\S+:\d+/.exec(output.stderr)[0]
  const lag = async () =>
    Number(/^star_lite_sync_lag_seconds (.*)/m.exec(await (await fetch(`${url}/metrics`)).text())[1])
  await eventually(lag, 5000).toBeGreaterThanOrEqual(1)
  for (const { host } of doubted) delete host.on.document
  for (const answer of held) answer()
  await until(() => dids.every((did) => output.stdout.includes(`at://${did}/${NEW}`)))
})

test('a retry does not wait for a day after the clock has run ahead and is put right', async () => {
  const { account, relay, isCurrent, run, dir, unpacked } = await following(1)
  const { now } = Date
  onTestFinished(() => void (Date.now = now))
  await account.write({ [NEW]: { n: 1 } })
  account.on.getRepo = refusing(400, 'Broken')
  const event = await account.write({ [`${C}/other`]: {} })
  Date.now = () => now() + 24 * 3_600_000
  relay.emit('#commit', event)
  await until(() => run.results.some(({ outcome }) => outcome === 'failed'))
  Date.now = now
  delete account.on.getRepo
  await account.commit({})
  await isCurrent()
  await eventually(() => unpacked(nameOf(account)).equals(account.repo.starLite())).toBe(true)
  await eventually(async () => (await inspectFolder(dir)).accounts[0].state).toBe('current')
})

test('an account whose file is lost while its PDS fails is named by cat and verify', async () => {
  const { account, relay, run, dir, command } = await following(2)
  account.on.getRepo = refusing(400, 'Broken')
  const event = await account.write({ [NEW]: {} })
  rmSync(join(dir, nameOf(account)))
  relay.emit('#commit', event)
  await until(() => run.results.some(({ outcome }) => outcome === 'failed'))
  await run.stop()
  for (const name of ['cat', 'verify']) {
    const { code, text, stderr } = await command(`${name} dir`)
    expect([code, text + stderr]).toEqual([1, expect.stringContaining(nameOf(account))])
  }
})

test('a replay that follows lists the files while the PDS is down, and does not call it', async () => {
  const { accounts, dids, sync, follow, isCurrent, calls, changes, relay } = await prepareLive(3)
  await sync({ accounts: dids, onChange: undefined })
  const first = follow({ onChange: undefined })
  await first.hasResults(3)
  relay.emit('#account', { did: dids[0], active: true })
  await setTimeout(200)
  await first.stop()
  for (const { host } of accounts) host.on = { pds: refusing(503, 'Down') }
  const before = calls() + calls('getRepoStatus')
  await follow({ replay: true }).hasResults(3)
  await isCurrent()
  expect([changes.length, calls() + calls('getRepoStatus')]).toEqual([18, before])
})

test('an account that is removed before its name is read stays removed', async () => {
  const { dids, sync, follow, changes, dir } = await prepareLive(3)
  await sync({ accounts: dids[0], onChange: undefined })
  const removed = Promise.withResolvers()
  async function* accounts() {
    await removed.promise
    yield* dids
  }
  const port = await freePort()
  const run = follow({ accounts: accounts(), tap: port })
  await run.hasResults(1)
  const body = JSON.stringify({ dids: dids.slice(0, 2) })
  const headers = { 'content-type': 'application/json' }
  expect(
    (await fetch(`http://127.0.0.1:${port}/repos/remove`, { method: 'POST', headers, body })).status,
  ).toBe(200)
  removed.resolve()
  await until(() => changes.some(({ did }) => did === dids[2]))
  await run.stop()
  expect((await inspectFolder(dir)).accounts.map(({ did }) => did)).toEqual([dids[2]])
})

test.each([
  ['getLatestCommit shows that', false],
  ['all of its routes are behind', true],
])('an export that is behind a delivered commit is not the last word when %s', async (_name, isAllBehind) => {
  const { account, relay, isCurrent, run, changes } = await following(1)
  relay.emit('#commit', await account.write({ [NEW]: {} }))
  await isCurrent()
  const [{ cid, rev }] = account.versions
  if (isAllBehind)
    account.host.on.getLatestCommit = (response) => sendJson(response, 200, { cid: String(cid), rev })
  const usual = account.host.on.getRepo
  account.host.on.getRepo = (response) => startCar(response).end(account.versions[0].shuffledCar())
  relay.emit('#account', { did: account.did, active: false })
  await run.hasResults(2)
  account.host.on = { getRepo: usual }
  await run.hasResults(3)
  await isCurrent()
  expect(changes.some(({ action }) => action === 'delete')).toBe(isAllBehind)
})

test('a prune that a stop has cut short is finished by the next run', async () => {
  const isTold = Promise.withResolvers()
  const onChange = ({ action }) => action === 'account' && new Promise(() => isTold.resolve())
  const { account, relay, run, follow, dir } = await following(1, { prune: true, onChange })
  account.host.on = { pds: refusing(400, 'RepoTakendown') }
  relay.emit('#account', { did: account.did, active: false })
  await isTold.promise
  await run.stop()
  await follow({ prune: true }).hasResults(1)
  expect(existsSync(join(dir, nameOf(account)))).toBe(false)
})

test("a file that cannot be deleted fails its own account's prune or removal, and no other", async () => {
  const port = await freePort()
  const { accounts, relay, run, dir, isCurrent } = await following(3, { prune: true, tap: port })
  const [pruned, removed, other] = accounts
  for (const path of [pruned, removed].map((account) => join(dir, nameOf(account)))) {
    rmSync(path)
    mkdirSync(path)
  }
  const request = {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify({ dids: [removed.did] }),
  }
  expect((await fetch(`http://127.0.0.1:${port}/repos/remove`, request)).status).toBe(500)
  pruned.host.on = { pds: refusing(400, 'RepoTakendown') }
  relay.emit('#account', { did: pruned.did, active: false })
  await until(() => run.results.some(({ did, outcome }) => did === pruned.did && outcome === 'failed'))
  relay.emit('#commit', await other.write({ [NEW]: {} }))
  await isCurrent([removed, other])
})

/** Has the account's PDS give this error to its next two visits. */
function refuseTwice({ host }, error) {
  const usual = host.on
  let left = 2
  const refuse = (response) => {
    refusing(400, error)(response)
    if (--left === 0) host.on = usual
  }
  host.on = { getRepo: refuse, getRepoStatus: refuse }
}

test('a new account whose host has yet to export it is not called deleted', async () => {
  const { accounts, relay, follow, isCurrent, dids, changes } = await prepareLive(2)
  relay.byCollection = { [C]: [dids[0]] }
  await follow({ using: C }).hasResults(1)
  const event = await accounts[1].write({ [NEW]: {} })
  refuseTwice(accounts[1], 'RepoNotFound')
  relay.emit('#commit', event)
  await isCurrent()
  expect(changes.filter(({ action }) => action === 'account')).toEqual([])
})

test('an account that returns arrives although its host is behind the event', async () => {
  const { account, relay, run, isCurrent } = await following(1)
  account.host.on = { pds: refusing(400, 'RepoDeactivated') }
  relay.emit('#account', { did: account.did, active: false })
  await run.hasResults(2)
  await account.commit({ [NEW]: {} })
  refuseTwice(account, 'RepoDeactivated')
  relay.emit('#account', { did: account.did, active: true })
  await isCurrent()
})

test('an account that has moved is not called deleted while the directory is behind', async () => {
  const { account, relay, isCurrent, changes } = await following(1, { prune: true })
  await account.write({ [NEW]: {} })
  const event = await account.write({ [`${C}/other`]: {} })
  const next = await scoped(startStandIn())
  next.host(account.repo)
  const gone = (response) => {
    refusing(400, 'RepoNotFound')(response)
    setTimeout(400).then(() => (account.host.document = documentOf(account.repo, next.url)))
  }
  account.host.on = { pds: gone }
  relay.emit('#identity', { did: account.did })
  relay.emit('#commit', event)
  await isCurrent()
  expect(changes.filter(({ action }) => action === 'account')).toEqual([])
})
