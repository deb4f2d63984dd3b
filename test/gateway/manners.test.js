import { setTimeout } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { useFastClock } from '../support/clock.js'
import { makeRepo } from '../support/repo.js'
import { sendJson, startCar, startStandIn } from '../support/stand-in.js'
import { expectError, expectRepo, scoped, setUp } from '../support/suite.js'
import { until } from '../support/system.js'

const repos = await Promise.all(Array.from({ length: 14 }, (_, seed) => makeRepo({ seed, count: 3 })))

/** A second PDS that holds every download until it is released. */
async function slowHost(directory, hosted) {
  const host = await scoped(startStandIn())
  const gate = Promise.withResolvers()
  const seen = { now: 0, most: 0, release: gate.resolve }
  const getRepo = async (_response, { usual }) => {
    seen.most = Math.max(seen.most, ++seen.now)
    await gate.promise
    seen.now--
    usual()
  }
  for (const repo of hosted) directory.host(host.host(repo, { getRepo }).repo, { pds: host.url })
  return seen
}

test('a slow host gets no more than its cap, fills only its own queue, and starves no other host', async () => {
  const { upstream, gateway } = await setUp({ upstreamConcurrency: 3, maxQueue: 16 })
  const [other, extra, ...waiting] = repos.slice(0, 13)
  const slow = await slowHost(upstream, [extra, ...waiting])
  const responses = waiting.map(({ did }) => gateway.getRepo(did))
  await until(() => slow.now === 3 && gateway.parts.queue.depth === 11)
  await setTimeout(200)

  const refused = await gateway.getRepo(extra.did)
  expectError(refused, 503, 'NotEnoughResources', 'queue for 127.0.0.1')
  expect(Number(refused.headers['retry-after'])).toBeGreaterThan(0)
  expectRepo(await gateway.getRepo(upstream.host(other).repo.did), other.starLite())

  slow.release()
  for (const [index, response] of responses.entries()) expectRepo(await response, waiting[index].starLite())
  expect(slow.most).toBe(3)
})

test('a full queue is a 503, but what is held is still served', async () => {
  const { upstream, gateway } = await setUp({ maxQueue: 2 })
  const [held, refused, ...waiting] = repos.slice(0, 4)
  await gateway.getRepo(upstream.host(held).repo.did)
  const slow = await slowHost(upstream, waiting)
  const responses = waiting.map(({ did }) => gateway.getRepo(did))
  await until(() => slow.now === 2)
  expectError(
    await gateway.getRepo(upstream.host(refused).repo.did),
    503,
    'NotEnoughResources',
    '--max-queue',
  )
  expectRepo(await gateway.getRepo(held.did), held.starLite())
  slow.release()
  await Promise.all(responses)
  expectRepo(await gateway.getRepo(refused.did), refused.starLite())
})

test.each([
  ['epoch seconds', () => Math.ceil(Date.now() / 1000) + 20],
  ['seconds from now', () => 20],
])('an exhausted RateLimit-Remaining pauses the host until a reset in %s', async (_name, reset) => {
  const clock = useFastClock()
  const { upstream, gateway } = await setUp()
  const [last, next] = repos
  upstream.host(last, {
    getRepo: (response) =>
      startCar(response, { 'ratelimit-remaining': 0, 'ratelimit-reset': reset() }).end(last.car()),
  })
  const account = upstream.host(next)
  expectRepo(await gateway.getRepo(last.did), last.starLite())
  const refused = await gateway.getRepo(next.did)
  expectError(refused, 429, 'RateLimitExceeded')
  expect(account.calls.getRepo).toBe(0)
  await clock.pass(refused.headers['ratelimit-reset'] * 1000 - Date.now() + 10)
  expectRepo(await gateway.getRepo(next.did), next.starLite())
})

test('a passing fault at the directory or the PDS costs one retry', async () => {
  const { upstream, gateway } = await setUp()
  const onceDown = (response, { call, usual }) => (call === 1 ? sendJson(response, 503, {}) : usual())
  const account = upstream.host(repos[0], { document: onceDown, getRepo: onceDown })
  expectRepo(await gateway.getRepo(repos[0].did), repos[0].starLite())
  expect(account.calls).toMatchObject({ document: 2, getRepo: 2 })
})

test('an outage is remembered briefly, and then forgotten', async () => {
  const { upstream, gateway } = await setUp()
  const account = upstream.host(repos[0], {
    pds: upstream.url,
    getRepo: (response) => sendJson(response, 500, {}),
  })
  for (let tries = 0; tries < 3; tries++)
    expectError(await gateway.getRepo(repos[0].did), 502, 'UpstreamFailure')
  expect(account.calls.getRepo).toBe(2)
  account.on = {}
  await until(async () => (await gateway.getRepo(repos[0].did)).status === 200)
})

test('look-ups of one DID are shared and cached', async () => {
  const { upstream, gateway } = await setUp()
  const account = upstream.host(repos[0], { document: (_response, { usual }) => setTimeout(100).then(usual) })
  const ask = () => gateway.get(`/xrpc/com.atproto.sync.getLatestCommit?did=${repos[0].did}`)
  await Promise.all(Array.from({ length: 10 }, ask))
  expect((await ask()).json).toEqual({ cid: String(repos[0].cid), rev: repos[0].rev })
  expect(account.calls.document).toBe(1)
})
