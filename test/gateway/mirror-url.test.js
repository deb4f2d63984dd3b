// A second gateway as the mirror, and gateways that lead back to themselves.
import { setTimeout } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { flipped } from '../support/format.js'
import { startGateway } from '../support/gateway.js'
import { hostVersions, startHistory } from '../support/history.js'
import { seeded } from '../support/random.js'
import { metricOf } from '../support/relay.js'
import { makeRepo } from '../support/repo.js'
import { sendJson, startCar, startStandIn } from '../support/stand-in.js'
import { expectError, expectRepo, scoped, setUp } from '../support/suite.js'
import { freePort } from '../support/system.js'

const history = await startHistory(seeded(5), 400)
const [first] = history.versions
const second = await history.step((records) => void records.set('a.b.c/new', { n: 1 }))
const { did } = first

async function mirrored(held = [first]) {
  const { upstream, gateway: mirror } = await setUp({ maxStaleness: '1h' })
  const account = hostVersions(upstream, held)
  await mirror.getRepo(did)
  return { upstream, account, gateway: await scoped(startGateway(upstream.url, { mirrorUrl: mirror.url })) }
}

test.each([
  ['current', [first], [first], 'fwd=miss', 'mirror', 1],
  ['lagging', [first], [first, second], 'fwd=miss; detail=patched', 'diff', 1],
  ['ahead of a restored PDS', [first, second], [first], 'fwd=miss', 'pds', 2],
])('a copy that is %s ends as the PDS says', async (_name, held, hosted, status, source, wholes) => {
  const { upstream, gateway, account } = await mirrored(held)
  hostVersions(upstream, hosted)
  const response = await gateway.getRepo(did)
  expectRepo(response, hosted.at(-1).starLite())
  expect([response.headers['cache-status'], account.whole]).toEqual([`star-lite; ${status}`, wholes])
  expect(await metricOf(gateway, `answers_total{source="${source}"`)).toBe(1)
})

test.each([
  ['is dead', (response) => response.destroy()],
  ['limits us', (response) => sendJson(response, 429, {})],
])('while the PDS %s the copy is served as stale, and stays so', async (_name, pds) => {
  const { gateway, account } = await mirrored()
  account.on = { pds }
  for (const format of ['star-lite', 'car']) {
    const response = await gateway.getRepo(did, `accept=${format}`)
    expectRepo(response, format === 'car' ? first.car() : first.starLite())
    expect(response.headers['cache-status']).toContain('detail=stale')
  }
})

test.each([
  ['', {}],
  [' that lacks getLatestCommit', { getLatestCommit: (response) => sendJson(response, 501, {}) }],
])('a takedown at a PDS%s wins', async (_name, on) => {
  const { gateway, account } = await mirrored()
  account.on = { pds: (response) => sendJson(response, 400, { error: 'RepoTakendown' }), ...on }
  expectError(await gateway.getRepo(did), 400, 'RepoTakendown')
  expect(gateway.files()).toEqual([])
})

test.each([
  ['says that it is taken down', (response) => sendJson(response, 400, { error: 'RepoTakendown' })],
  ['limits us', (response) => sendJson(response, 429, {})],
  ['drops the connection', (response) => response.destroy()],
  ['sends a changed copy', (response) => startCar(response).end(flipped(first.car(), -1))],
  ['sends a forged copy', async (response) => startCar(response).end((await makeRepo({ keySeed: 9 })).car())],
])('if the mirror %s the PDS is used', async (_name, getRepo) => {
  const mirror = await scoped(startStandIn())
  mirror.host(first, { getRepo })
  const { upstream, gateway } = await setUp({ mirrorUrl: mirror.url })
  upstream.host(first)
  expectRepo(await gateway.getRepo(did), first.starLite())
})

test('two gateways that name each other do not loop, even when both are asked at once', async () => {
  const upstream = await scoped(startStandIn())
  const ports = [await freePort(), await freePort()]
  const gateways = await Promise.all(
    ports.map((port, index) =>
      scoped(
        startGateway(upstream.url, {
          port,
          mirrorUrl: `http://127.0.0.1:${ports[1 - index]}`,
          upstreamIdleTimeout: '10min',
        }),
      ),
    ),
  )
  for (const asked of [gateways.slice(1), gateways]) {
    const repo = await makeRepo({ seed: asked.length })
    const { calls } = upstream.host(repo, {
      getLatestCommit: (_response, { usual }) => setTimeout(100).then(usual),
    })
    for (const response of await Promise.all(asked.map((each) => each.getRepo(repo.did))))
      expectRepo(response, repo.starLite())
    expect(calls.getRepo).toBeLessThanOrEqual(2)
  }
  expect(
    gateways.flatMap(({ logs }) => logs).filter(({ msg }) => msg === 'request').length,
  ).toBeLessThanOrEqual(7)
})

test.each([1, 2])(
  "a ring of %i gateways, each with the next one's /directory as its directory, ends in an error",
  async (size) => {
    const ports = [await freePort(), await freePort()].slice(0, size)
    const gateways = await Promise.all(
      ports.map((port, index) =>
        scoped(
          startGateway(`http://127.0.0.1:${ports[(index + 1) % size]}/directory`, {
            port,
            publicUrl: `http://127.0.0.1:${port}`,
            defaultFormat: 'car',
          }),
        ),
      ),
    )
    expectError(await gateways[0].getRepo(did), 502, 'UpstreamFailure', ...(size === 1 ? ['loop'] : []))
    expect(
      gateways.flatMap(({ logs }) => logs).filter(({ msg }) => msg === 'request').length,
    ).toBeLessThanOrEqual(5)
  },
)
