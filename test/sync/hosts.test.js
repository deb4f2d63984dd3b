// Hosts that are failing, slow or silent.
import dns from 'node:dns/promises'
import { setTimeout } from 'node:timers/promises'
import { expect, onTestFinished, test } from 'vitest'
import { resolveHandle } from '../../src/net/identity/handles.ts'
import { GatewayError } from '../../src/runtime/errors.ts'
import { BATCH, Patience } from '../../src/net/upstream/patience.ts'
import { hostVersions } from '../support/history.js'
import { serve } from '../support/http.js'
import { freePort, until } from '../support/system.js'
import { startCar } from '../support/stand-in.js'
import { carOf } from '../support/repo.js'
import { scoped } from '../support/suite.js'
import { nameOf, prepare, versionOf } from './support.js'

const repos = await Promise.all(Array.from({ length: 100 }, (_, seed) => versionOf(seed, 1, 1)))

test('look-ups are tried again through an outage of the directory', async () => {
  const { sync, dids, accounts } = await prepare(repos)
  let end
  for (const account of accounts) {
    account.on.document = (response, { usual }) =>
      Date.now() < (end ??= Date.now() + 1500) ? response.writeHead(502).end() : usual()
  }
  expect(await sync({ accounts: dids })).toMatchObject({ downloaded: 100, failures: [] })
})

test('a directory that is never there is given up, and not tried for each account', async () => {
  let calls = 0
  const directory = await scoped(serve((_, response) => (calls++, response.writeHead(502).end())))
  const { sync, dids } = await prepare(repos, {}, { plcUrl: directory.url })
  const { failed, failures } = await sync({ accounts: dids })
  expect([failed, failures.at(-1).error.message]).toEqual([100, expect.stringContaining('given up')])
  expect(calls).toBeLessThan(100)
})

test("a 429 from a handle's host is waited out", async () => {
  const times = []
  const client = {
    async get() {
      if (times.push(Date.now()) === 1)
        throw new GatewayError('RateLimitExceeded', 'later', { retryAt: Date.now() + 300 })
      return { status: 200, bytes: async () => Buffer.from(repos[0].did) }
    },
  }
  const servers = dns.getServers()
  dns.setServers([`127.0.0.1:${await freePort()}`])
  onTestFinished(() => dns.setServers(servers))
  expect(await resolveHandle('alice.test', client, new Patience(BATCH))).toBe(repos[0].did)
  expect([times.length, times[1] - times[0] >= 300]).toEqual([2, true])
})

test('a host that never answers is given up after a few time-outs, and the others are done', async () => {
  const { sync, dids, upstream } = await prepare(repos.slice(0, 60), {}, { upstreamIdleTimeout: '2s' })
  let calls = 0
  const silent = await scoped(serve(() => calls++))
  for (const repo of repos.slice(0, 48)) upstream.host(repo, { pds: silent.url })
  const { downloaded, failed, failures } = await sync({ accounts: dids })
  expect([downloaded, failed, failures.at(-1).error.message]).toEqual([
    12,
    48,
    expect.stringContaining('given up'),
  ])
  // As many as go to a host at once, and two more one at a time.
  expect(calls).toBeLessThanOrEqual(18)
})

test('one account that hangs does not get its host given up', async () => {
  const { sync, dids, accounts } = await prepare(repos.slice(0, 5), {}, { upstreamIdleTimeout: '1s' })
  accounts[0].on.getRepo = () => {}
  async function* slowly() {
    yield dids[0]
    await until(() => accounts[0].calls.getRepo === 3)
    await setTimeout(2500)
    yield* dids.slice(1)
  }
  expect(await sync({ accounts: slowly() })).toMatchObject({ downloaded: 4, failed: 1 })
})

test('a host that ignores since is remembered, and asked for the latest commit first', async () => {
  const [first, second] = [await versionOf(1, 1, 30), await versionOf(1, 2, 31)]
  const { sync, upstream, accounts, unpacked } = await prepare([first])
  const host = (repo) =>
    upstream.host(repo, {
      getRepo: (response) => startCar(response).end(carOf(repo.cid, repo.blocks.toReversed())),
    })
  host(first)
  const downloads = []
  for (const next of [first, first, first, second, second]) {
    host(next)
    await sync({ accounts: first.did })
    downloads.push(accounts[0].calls.getRepo)
  }
  expect(downloads).toEqual([1, 2, 2, 3, 3])
  expect(unpacked(nameOf(first)).equals(second.starLite())).toBe(true)
})

test('a host that gives diffs is not asked for the latest commit', async () => {
  const [first, second] = [await versionOf(1, 1, 30), await versionOf(1, 2, 31)]
  const { sync, upstream, accounts } = await prepare([first])
  for (const versions of [[first], [first], [first, second], [first, second]]) {
    hostVersions(upstream, versions)
    await sync({ accounts: first.did })
  }
  expect([accounts[0].calls.getLatestCommit, accounts[0].whole]).toEqual([0, 1])
})

test('verify gives up on a directory that is down, and does not wait for it at each file', async () => {
  const { sync, dids, command, accounts } = await prepare(repos.slice(0, 20))
  await sync({ accounts: dids })
  for (const account of accounts) account.on.document = (response) => response.writeHead(502).end()
  const { code, stderr } = await command('verify dir')
  expect([code, stderr.match(/FAILED/g).length, stderr.match(/given up/g).length]).toEqual([1, 20, 17])
})

test('healthy hosts are served at once while a third of the hosts never answer', async () => {
  const many = await Promise.all(Array.from({ length: 120 }, (_, seed) => versionOf(seed + 1, 0, 1)))
  const { sync, upstream, dids } = await prepare(many)
  let timedOut = 0
  const silent = (_request, response) =>
    response.on('close', () => (timedOut += Number(!stop.signal.aborted)))
  for (const repo of many.slice(0, 40)) upstream.host(repo, { pds: (await scoped(serve(silent))).url })
  const stop = new AbortController()
  const outcomes = []
  const onResult = ({ outcome }) => outcomes.push(outcome) === 80 && stop.abort('done')
  await expect(sync({ accounts: dids, onResult, signal: stop.signal })).rejects.toBe('done')
  expect([new Set(outcomes), timedOut]).toEqual([new Set(['downloaded']), 0])
})

test('hosts that send a byte at a time hold up no other', async () => {
  const some = repos.slice(0, 6)
  const { sync, upstream, dids } = await prepare(some)
  for (const repo of some.slice(0, 4)) {
    const drip = async (_request, response) => {
      startCar(response)
      for (const byte of repo.car().subarray(0, -1))
        if (!response.destroyed) await setTimeout(100, response.write(Buffer.of(byte)))
      hasDripped ||= !response.destroyed
      response.destroy()
    }
    upstream.host(repo, { pds: (await scoped(serve(drip))).url })
  }
  const stop = new AbortController()
  let [done, hasDripped] = [0, false]
  const onResult = () => ++done === 2 && stop.abort('done')
  await expect(sync({ accounts: dids, concurrency: 2, onResult, signal: stop.signal })).rejects.toBe('done')
  expect(hasDripped).toBe(false)
})
