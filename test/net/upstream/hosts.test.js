// A host's queue and its pauses, through the one client.
import { readFileSync } from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { expect, onTestFinished, test } from 'vitest'
import { resolveConfig } from '../../../src/runtime/config/settings.ts'
import { RepoClient } from '../../../src/index.ts'
import { LocalState } from '../../../src/net/state/local.ts'
import { RedisState } from '../../../src/net/state/redis.ts'
import { HttpClient } from '../../../src/net/upstream/client.ts'
import { serve } from '../../support/http.js'
import { makeRepo } from '../../support/repo.js'
import { describeWith, expectBytes, expectRepo, scoped, scratchFolder, setUp } from '../../support/suite.js'
import { findProgram, freePort, startProcess, until } from '../../support/system.js'

const EXPORT = { lane: 'download', limit: 'getRepo' }
const times = (length, make) => Promise.all(Array.from({ length }, (_, index) => make(index)))

/** Gives a function that makes one call to its end, and gives its status. */
function callerOf({ url }, state = new LocalState(), settings = {}) {
  const client = new HttpClient(resolveConfig(settings), state)
  onTestFinished(() => client.close())
  return async (path = '/', charge = EXPORT) => {
    const response = await client.get(new URL(path, url), { accept: '*/*', trusted: true, ...charge })
    await response.bytes(1000)
    return response.status
  }
}

/** Makes `room` exports at a time, and gives the rest a bare 503. An export's place is free `lingering` ms after it. */
function limitedTo(room, { work = () => setTimeout(30), lingering = 0 } = {}) {
  const host = { room, now: 0, most: 0, refusals: 0 }
  host.export = async (response, answer = () => response.end()) => {
    if (host.now >= host.room) {
      host.refusals++
      return response.writeHead(503).end()
    }
    host.most = Math.max(host.most, ++host.now)
    await work(response)
    answer()
    if (lingering > 0) await setTimeout(lingering)
    host.now--
  }
  return host
}

const serving = (host) =>
  scoped(serve(({ url }, response) => (url === '/' ? host.export(response) : response.end())))

test('a host that makes 4 exports at a time serves all 60, to the gateway, to a client and to sync', async () => {
  const { upstream, gateway } = await setUp()
  // However slowly the calls arrive, the first four last until a fifth has come.
  const host = limitedTo(4, { work: () => until(() => host.refusals > 0).then(() => setTimeout(30)) })
  const repos = await times(60, (seed) => makeRepo({ seed, count: 3 }))
  for (const repo of repos)
    upstream.host(repo, { getRepo: (response, { usual }) => host.export(response, usual) })
  await times(60, async (n) => expectRepo(await gateway.getRepo(repos[n].did), repos[n].starLite()))

  const client = new RepoClient({ plcUrl: upstream.url, allowPrivateUpstreams: true })
  onTestFinished(() => client.close())
  const folder = await scratchFolder()
  await times(60, async (n) => {
    await client.download(repos[n].did, `${folder}/${n}.car`)
    expectBytes(readFileSync(`${folder}/${n}.car`), repos[n].car())
  })
  expect(host.refusals).toBeGreaterThan(0)
  expect(host.refusals).toBeLessThan(50)

  const accounts = repos.map(({ did }) => did)
  expect(await client.sync(await scratchFolder(), { accounts })).toMatchObject({
    downloaded: 60,
    failures: [],
  })
})

test.each([
  ['sends its headers at once', 4, { work: (response) => (response.flushHeaders(), setTimeout(30)) }],
  ['makes one at a time', 1, {}],
  ['frees a place late', 1, { lingering: 20 }],
])('a full host that %s fails no export', async (_name, room, habits) => {
  const host = limitedTo(room, habits)
  const call = callerOf(await serving(host))
  expect(await times(24, () => call())).toEqual(Array(24).fill(200))
  expect(host.most).toBe(room)
})

test('other calls pass the exports that wait', async () => {
  const held = Promise.withResolvers()
  const host = limitedTo(2, { work: () => held.promise })
  const call = callerOf(await serving(host))
  const exports = times(30, () => call())
  await until(() => host.refusals >= 14)
  for (const lane of ['call', 'download', 'listing']) expect(await call('/small', { lane })).toBe(200)
  held.resolve()
  expect(await exports).toEqual(Array(30).fill(200))
})

test('the width outlasts a lull, and grows back by one at a time', async () => {
  let work = () => setTimeout(100)
  const host = limitedTo(2, { work: () => work() })
  const call = callerOf(await serving(host), undefined, { upstreamConcurrency: 4 })
  await times(4, () => call())
  const held = Promise.withResolvers()
  work = () => held.promise
  host.room = Infinity
  const start = performance.now()
  const exports = times(8, () => call())
  await until(() => host.now === 4)
  expect(performance.now() - start).toBeGreaterThan(1900)
  held.resolve()
  await exports
  expect(host.most).toBe(4)
})

test('a host that is down fails all who wait, at its full width and with few calls to spare', async () => {
  const seen = { calls: 0, now: 0, widths: [] }
  const down = async (_request, response) => {
    seen.calls++
    seen.widths.push(++seen.now)
    await setTimeout(100)
    seen.now--
    response.writeHead(503).end()
  }
  const call = callerOf(await scoped(serve(down)))
  expect([await call(), seen.calls]).toEqual([503, 1])
  expect(await times(100, () => call())).toEqual(Array(100).fill(503))
  expect(seen.calls).toBeLessThanOrEqual(1 + 100 + 16)
  expect(Math.max(...seen.widths.slice(-50))).toBeGreaterThan(8)
})

test('an export that is always refused gives up, while the host serves others', async () => {
  let refusals = 0
  const picky = ({ url }, response) => {
    if (url !== '/refused') return setTimeout(20).then(() => response.end())
    refusals++
    response.writeHead(503).end()
  }
  const call = callerOf(await scoped(serve(picky)))
  let status
  const others = times(6, async () => {
    while (status === undefined) expect(await call()).toBe(200)
  })
  status = await call('/refused')
  await others
  expect(status).toBe(503)
  expect(refusals).toBeGreaterThan(1)
  expect(refusals).toBeLessThanOrEqual(13)
})

test.each([
  [undefined, 8],
  [256, 256],
])('with a lookUpWidth of %s, %i look-ups go to a host at a time', async (lookUpWidth, expected) => {
  const held = []
  const host = await scoped(serve((_request, response) => held.push(response)))
  const config = { ...resolveConfig({ upstreamConcurrency: 2 }), lookUpWidth }
  const client = new HttpClient(config, new LocalState())
  onTestFinished(() => client.close())
  for (let n = 0; n < 300; n++)
    client.get(new URL(host.url), { lane: 'lookup', trusted: true }).catch(() => {})
  await until(() => held.length >= expected)
  await setTimeout(100)
  expect(held).toHaveLength(expected)
})

/** Two calls are under way. The first is told to wait 600 s, and then the second 1 s. */
async function expectLongerPauseToStand(status, states) {
  const waiting = []
  const host = await scoped(serve((_request, response) => waiting.push(response)))
  const callers = states.map((state) => callerOf(host, state))
  const failures = []
  for (const call of callers.slice(0, 2)) {
    failures.push(call().catch((error) => error))
    await until(() => waiting.length === failures.length)
  }
  for (const [index, seconds] of [600, 1].entries()) {
    waiting[index].writeHead(status, { 'retry-after': seconds }).end()
    expect((await failures[index]).retryAt - Date.now()).toBeGreaterThan(590_000)
  }
  await setTimeout(1100)
  for (const call of callers) await expect(call()).rejects.toMatchObject({ code: 'RateLimitExceeded' })
  expect(waiting.length).toBe(2)
}

test.each([429, 503])('a short pause after a long one does not end it, with a %i', async (status) => {
  const state = new LocalState()
  await expectLongerPauseToStand(status, [state, state])
})

describeWith(['redis-server'], 'in a fleet', () => {
  async function replicas(count) {
    const port = await freePort()
    const args = ['--port', port, '--bind', '127.0.0.1', '--save', '']
    await scoped(startProcess(findProgram('redis-server'), args, port, { cwd: await scratchFolder() }))
    return times(count, async () => {
      const state = new RedisState(`redis://127.0.0.1:${port}`, { info() {}, warn() {} })
      onTestFinished(() => state.close())
      await state.connected()
      return state
    })
  }

  test("one replica's short pause does not end another's long one", async () => {
    await expectLongerPauseToStand(429, await replicas(3))
  })

  test('of pauses that are set at the same time, the longest stands', async () => {
    const [reader, ...writers] = await replicas(5)
    const soon = Date.now() + 60_000
    await times(50, (key) => times(4, (n) => writers[n].pause(`${key}`, soon + ((key + n) % 4))))
    expect(await times(50, (key) => reader.pausedUntil(`${key}`))).toEqual(Array(50).fill(soon + 3))
  })
})

test("one account's own 503 keeps no other waiting for a long export to end", async () => {
  const calls = []
  const server = await scoped(
    serve(({ url }, response) => {
      calls.push(url)
      if (url === '/long') response.write('begun')
      else response.writeHead(url === '/bad' ? 503 : 200).end()
    }),
  )
  const call = callerOf(server)
  const begin = (path) => (call(path).catch(() => {}), until(() => calls.includes(path)))
  await begin('/long')
  await begin('/bad')
  for (const path of ['/first', '/second', '/third']) expect(await call(path)).toBe(200)
  expect(calls.filter((path) => path === '/bad').length).toBeLessThan(8)
})
