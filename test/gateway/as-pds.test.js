// A gateway with --public-url stands in for every PDS. An indexer takes its answer for the PDS's own, and never asks again.
import { expect, test, vi } from 'vitest'
import { startGateway } from '../support/gateway.js'
import { startReference } from '../support/reference.js'
import { scoped, setUp, stalling } from '../support/suite.js'
import { until } from '../support/system.js'
import { refusing, versionOf } from '../sync/support.js'

const AS_PDS = { publicUrl: 'http://127.0.0.1:1', defaultFormat: 'car' }
const revOf = ({ headers }) => headers['atproto-repo-rev']
const [first, second] = await Promise.all([versionOf(1, 1, 3), versionOf(1, 2, 4)])

test('a commit that has just been made is in the next answer, unless a staleness is given', async () => {
  const { upstream, gateway } = await setUp(AS_PDS)
  const lenient = await scoped(startGateway(upstream.url, { ...AS_PDS, maxStaleness: '10min' }))
  const revs = async () => [revOf(await gateway.getRepo(first.did)), revOf(await lenient.getRepo(first.did))]
  upstream.host(first)
  expect(await revs()).toEqual([first.rev, first.rev])
  upstream.host(second)
  expect(await revs()).toEqual([second.rev, first.rev])
})

test('so is one that the relay has yet to report', async () => {
  const [pds, silentRelay] = [await scoped(startReference()), await scoped(startReference())]
  const { did, write, agent } = await pds.createAccount('alice.test', [])
  const gateway = await scoped(
    startGateway(pds.plcUrl, { ...AS_PDS, follow: true, relayUrl: silentRelay.url }),
  )
  await gateway.getRepo(did)
  await write([['com.example.note/one', { $type: 'com.example.note' }]])
  const { rev } = (await agent.com.atproto.sync.getLatestCommit({ did })).data
  expect(revOf(await gateway.getRepo(did))).toBe(rev)
})

test("so is one that is made during another client's download", async () => {
  const { upstream, gateway } = await setUp(AS_PDS)
  const slow = stalling(first.shuffledCar(), 10)
  upstream.host(first, { getRepo: slow.handler })
  const early = gateway.getRepo(first.did)
  await slow.reached
  upstream.host(second)
  const asked = vi.spyOn(gateway.parts.repos, 'open')
  const late = gateway.getRepo(first.did)
  await until(() => asked.mock.calls.length > 0)
  slow.finish()
  expect([(await early).status, revOf(await late)]).toEqual([200, second.rev])
})

test("a PDS's outage is passed on, unless --stale-if-error is given", async () => {
  const { upstream, gateway } = await setUp(AS_PDS)
  const lenient = await scoped(startGateway(upstream.url, { ...AS_PDS, staleIfError: '1h' }))
  const statuses = async () => [
    (await gateway.getRepo(first.did)).status,
    (await lenient.getRepo(first.did)).status,
  ]
  upstream.host(first)
  expect(await statuses()).toEqual([200, 200])
  upstream.host(second).on.pds = refusing(429, 'RateLimitExceeded')
  expect(await statuses()).toEqual([429, 200])
})
