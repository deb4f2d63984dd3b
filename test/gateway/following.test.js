// A stand-in relay, for what the reference PDS's stream will not do. ../long has the real one.
import { setTimeout } from 'node:timers/promises'
import { encode } from '@ipld/dag-cbor'
import { expect, test } from 'vitest'
import { repoPath, starLite } from '../support/command.js'
import { useFastClock } from '../support/clock.js'
import { blocksOf, convert, flipped } from '../support/format.js'
import { diffOf, hostVersions, newBlocks, startHistory } from '../support/history.js'
import { open, ZSTD } from '../support/http.js'
import { seeded } from '../support/random.js'
import { bulkyRecords } from '../support/records.js'
import { commitEvent, frameOf, metricOf, startRelay } from '../support/relay.js'
import { carOf, makeRepo } from '../support/repo.js'
import { sendJson } from '../support/stand-in.js'
import { expectBytes, expectRepo, scoped, setUp, stalling } from '../support/suite.js'
import { until } from '../support/system.js'

const history = await startHistory(seeded(4), 150)
const [first] = history.versions
const second = await history.step((records) => void records.set('a.b.c/secret', { secret: true }))
const third = await history.step(
  (records) => void records.set('b.b.b/later', { n: 1 }).delete('a.b.c/secret'),
)
const { did } = first
const forged = await makeRepo({ keySeed: 9, rev: second.rev })
const warnings = (gateway) => gateway.logs.filter(({ msg }) => msg.includes('cannot be relied on'))

async function following(settings) {
  const relay = await scoped(startRelay())
  const { upstream, gateway } = await setUp({
    follow: true,
    relayUrl: relay.url,
    maxStaleness: 0,
    ...settings,
  })
  const account = hostVersions(upstream, [first])
  await setTimeout(5)
  await gateway.getRepo(did)
  const publish = (count) => hostVersions(upstream, history.versions.slice(0, count))
  const calls = () => account.calls.getRepo + account.calls.getLatestCommit - 1
  const emit = async (...event) => (relay.emit(...event), relay.delivered())
  return { relay, upstream, gateway, account, publish, calls, emit }
}

test('commits are folded in with no call, old ones are ignored, and a diff has no deleted record', async () => {
  const { gateway, calls, emit } = await following()
  for (const [old, next] of [
    [first, second],
    [second, third],
    [first, second],
    [second, third],
  ])
    await emit('#commit', commitEvent(old, next))
  await emit('#unknown', {})
  for (const old of history.versions) {
    const { body } = await gateway.getRepo(did, `accept=car&since=${old.rev}`)
    expectBytes(await convert(body, 'star-lite', { base: old.car() }), third.starLite())
    const reached = third.blocks.map(({ cid }) => String(cid))
    expect((await blocksOf(body)).filter(({ cid }) => !reached.includes(String(cid)))).toEqual([])
  }
  const response = await gateway.getRepo(did)
  expectRepo(response, third.starLite())
  expect([calls(), response.headers['cache-control']]).toEqual([0, 'public, max-age=0'])
  const counted = [
    'firehose_connected',
    'firehose_events_total{outcome="journaled"',
    'firehose_events_total{outcome="old"',
    'answers_total{source="journal"',
  ]
  expect(await Promise.all(counted.map((name) => metricOf(gateway, name)))).toEqual([1, 2, 2, 3])
})

test.each([
  ['a gap', '#commit', commitEvent(second, third)],
  ['tooBig', '#commit', commitEvent(first, second, { tooBig: true })],
  ['a forged commit', '#commit', commitEvent(first, forged)],
  ['a changed block', '#commit', commitEvent(first, second, { blocks: flipped(diffOf(first, second), -1) })],
  [
    'a missing block',
    '#commit',
    commitEvent(first, second, { blocks: carOf(second.cid, newBlocks(first, second).slice(0, -1)) }),
  ],
  [
    'a gap that is papered over',
    '#commit',
    commitEvent(second, third, { since: first.rev, blocks: carOf(third.cid, third.blocks.slice(0, 1)) }),
  ],
  ['#sync', '#sync', { did }],
  ['#identity', '#identity', { did }],
  ['a false takedown', '#account', { did, active: false }],
])('after %s the next request asks the PDS, and only that one', async (_name, type, body) => {
  const { gateway, publish, emit, calls } = await following({ maxStaleness: '1h' })
  publish(3)
  await emit(type, body)
  expectRepo(await gateway.getRepo(did), third.starLite())
  const before = calls()
  await gateway.getRepo(did)
  await gateway.getRepo(did)
  expect(calls()).toBe(before)
})

test.each([
  ['bad CBOR', (relay) => relay.send(Buffer.from('a2ff', 'hex'))],
  ['a cut frame', (relay) => relay.send(frameOf('#commit', commitEvent(first, second)).subarray(0, -20))],
  ['an oversized frame', (relay) => relay.send(Buffer.alloc(6 << 20))],
  [
    'an error frame',
    (relay) => relay.send(Buffer.concat([encode({ op: -1 }), encode({ error: 'ConsumerTooSlow' })])),
  ],
  ['a disconnect', (relay) => relay.disconnect()],
])('after %s the PDS is asked, that is logged once, and following resumes', async (_name, fault) => {
  const { relay, gateway, publish, calls } = await following()
  for (const count of [2, 3]) {
    publish(count)
    fault(relay)
    await setTimeout(50)
    await until(() => metricOf(gateway, 'firehose_connected'))
    expectRepo(await gateway.getRepo(did), history.versions[count - 1].starLite())
  }
  const before = calls()
  await gateway.getRepo(did)
  expect([calls(), warnings(gateway).length]).toEqual([before, 1])
})

test('it reconnects one event early, even past 2^53', async () => {
  const { relay, gateway, publish, emit } = await following()
  await emit('#identity', { did: 'did:plc:other' })
  publish(2)
  relay.disconnect()
  await until(() => relay.cursors.length === 2)
  expect(relay.cursors).toEqual([null, '9007199254740992'])
  expectRepo(await gateway.getRepo(did), second.starLite())
})

test('a stream that is behind is not relied on', async () => {
  const { gateway, publish, emit } = await following()
  publish(2)
  await emit('#identity', { did: 'did:plc:other', time: new Date(Date.now() - 60_000).toISOString() })
  expectRepo(await gateway.getRepo(did), second.starLite())
})

test('events that come during the first download are not lost', async () => {
  const relay = await scoped(startRelay())
  const { upstream, gateway } = await setUp({ follow: true, relayUrl: relay.url, maxStaleness: 0 })
  const stall = stalling(second.car(), 3000)
  const { calls } = upstream.host(second, { getRepo: stall.handler })
  const early = gateway.getRepo(did)
  await stall.reached
  for (const [old, next] of [
    [first, second],
    [second, third],
  ])
    relay.emit('#commit', commitEvent(old, next))
  await relay.delivered()
  const late = gateway.getRepo(did)
  stall.finish()
  expectRepo(await early, second.starLite())
  expectRepo(await late, third.starLite())
  expect(calls).toMatchObject({ getRepo: 1, getLatestCommit: 0 })
})

test('silence is believed for --follow-staleness, and a journal counts towards the cache and does not outlast a day', async () => {
  const clock = useFastClock()
  const { gateway, publish, emit, calls } = await following({ followStaleness: 3 })
  publish(2)
  expectRepo(await gateway.getRepo(did), first.starLite())
  clock.skip(3000)
  expectRepo(await gateway.getRepo(did), second.starLite())
  const event = commitEvent(second, third)
  const withJournal = (await metricOf(gateway, 'cache_bytes')) + event.blocks.length / 2
  publish(3)
  await emit('#commit', event)
  await until(async () => (await metricOf(gateway, 'cache_bytes')) > withJournal)
  clock.skip(13 * 3_600_000)
  await until(async () => (await metricOf(gateway, 'cache_bytes')) < withJournal)
  const before = calls()
  expectRepo(await gateway.getRepo(did), third.starLite())
  expect(calls() - before).toBe(1)
})

test('a diff is answered from the journal though another request fills the cache meanwhile', async () => {
  const relay = await scoped(startRelay())
  const size = first.starLite().length
  const settings = { follow: true, relayUrl: relay.url, maxStaleness: 0, cacheSize: 2 * size }
  const { upstream, gateway } = await setUp(settings)
  const account = hostVersions(upstream, [first])
  const neighbour = upstream.host(await makeRepo({ seed: 2, records: bulkyRecords(1, 3, size >> 1) })).repo
  await gateway.getRepo(did)
  relay.emit('#commit', commitEvent(first, second))
  relay.emit('#sync', { did })
  await relay.delivered()
  hostVersions(upstream, [first, second], {
    // Another request fills the cache while this one waits for the PDS.
    getLatestCommit: (_response, { usual }) => gateway.getRepo(neighbour.did, '', ZSTD).then(usual),
  })
  const { status, body } = await gateway.getRepo(did, `accept=car&since=${first.rev}`)
  expect([status, account.calls.getRepo]).toEqual([200, 1])
  expectBytes(await convert(body, 'star-lite', { base: first.car() }), second.starLite())
})

test('a diff is answered though the files are dropped while it is being made', async () => {
  const { gateway, upstream, emit } = await following()
  await emit('#commit', commitEvent(first, second))
  await emit('#sync', { did })
  hostVersions(upstream, [first, second], {
    getLatestCommit: (_response, { usual }) => emit('#account', { did, active: false }).then(usual),
  })
  const { status, body } = await gateway.getRepo(did, `accept=car&since=${first.rev}`)
  expect(status).toBe(200)
  expectBytes(await convert(body, 'star-lite', { base: first.car() }), second.starLite())
})

test('a diff is answered though its snapshot stops counting while it is being made', async () => {
  const { gateway, upstream, account, emit } = await following({ staleIfError: 0 })
  await emit('#sync', { did })
  account.on.getLatestCommit = async (response) => {
    upstream.host(forged)
    await emit('#identity', { did })
    await gateway.get(`/identity/${did}`)
    sendJson(response, 200, { cid: String(first.cid), rev: first.rev })
  }
  const { status, body } = await gateway.getRepo(did, `accept=car&since=${first.rev}`)
  expect(status).toBe(200)
  expectBytes(await convert(body, 'star-lite', { base: first.car() }), forged.starLite())
})

test('--follow needs a relay', async () => {
  expect(await starLite(['serve', '--follow'])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('--relay-url'),
  })
})

test('after an event, a request still follows a download that is streaming', async () => {
  const { upstream, gateway, emit } = await following()
  const slow = await makeRepo({ seed: 77, count: 200 })
  const stall = stalling(slow.car(), 30_000)
  upstream.host(slow, { getRepo: stall.handler })
  const before = await open(gateway.url + repoPath(slow.did), ZSTD)
  await emit('#sync', { did: slow.did })
  const after = await open(gateway.url + repoPath(slow.did), ZSTD)
  stall.finish()
  for (const client of [before, after]) expectRepo(await client.done, slow.starLite())
})
