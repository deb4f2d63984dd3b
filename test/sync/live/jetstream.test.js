import { setTimeout } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { useFastClock } from '../../support/clock.js'
import { startJetstream } from '../../support/jetstream.js'
import { didOf, tidOf } from '../../support/records.js'
import { makeRepo } from '../../support/repo.js'
import { sendJson } from '../../support/stand-in.js'
import { seeded } from '../../support/random.js'
import { scoped } from '../../support/suite.js'
import { until } from '../../support/system.js'
import { C, D } from '../support.js'
import { eventually, prepareLive } from './support.js'

/** A run that has done its backfill, and has had one event, so that it has a cursor. */
async function hinted(count, options) {
  const [scene, jetstream] = [await prepareLive(count), await scoped(startJetstream())]
  const follow = (more) =>
    scene.follow({
      follow: undefined,
      jetstreamUrl: jetstream.url,
      accounts: scene.dids,
      ...options,
      ...more,
    })
  const write = async (account, changes, isHinted = true) => {
    await account.commit(changes)
    for (const key of isHinted ? Object.keys(changes) : [])
      jetstream.hint(account.did, account.repo.rev, key, { forged: true })
  }
  const run = follow()
  await run.hasResults(count)
  await write(scene.accounts[0], { [`${C}/first`]: { n: 0 } })
  await until(() => scene.changes.some(({ rkey }) => rkey === 'first'))
  return { ...scene, jetstream, run, follow, write }
}

test('it opens no firehose, filters by its collections, and delivers nothing that a hint says', async () => {
  const { jetstream, relay, accounts, changes, write, calls } = await hinted(2, {
    collections: [C],
    using: ['com.example.other'],
  })
  expect([relay.cursors, jetstream.queries[0].getAll('wantedCollections')]).toEqual([
    [],
    [C, 'com.example.other'],
  ])
  const [before, lookUps] = [calls(), calls('document')]
  changes.length = 0
  await write(accounts[1], { [`${C}/a`]: { n: 1 }, [`${C}/b`]: { n: 2 }, [`${C}/k0`]: null })
  await eventually(() => changes.map(({ action, rkey, value }) => [action, rkey, value])).toEqual([
    ['create', 'a', { n: 1 }],
    ['create', 'b', { n: 2 }],
    ['delete', 'k0', undefined],
  ])
  for (const { text } of jetstream.kept) jetstream.send(text)
  await setTimeout(1200)
  expect([calls() - before, calls('document') - lookUps]).toEqual([1, 0])

  jetstream.hint(accounts[1].did, tidOf(1.76e15), `${C}/false`, { text: 'never written' })
  jetstream.emit(accounts[0].did, 'account', { active: false, status: 'deleted' })
  await until(() => calls() > before + 2 && calls('getRepoStatus') > 0)
  expect(changes).toHaveLength(3)
})

test('an endless stream of false hints costs few calls, and a true one among them is still delivered', async () => {
  const { jetstream, accounts, write, isCurrent } = await hinted(2, { using: [C] })
  const [target] = accounts
  const total = () => Object.values(target.host.calls).reduce((sum, count) => sum + count)
  const [before, random] = [total(), seeded(1)]
  let count = 0
  for (const end = Date.now() + 10_000; Date.now() < end; await setTimeout(5)) {
    jetstream.hint(target.did, tidOf(1.76e15 + count++), `${C}/false`)
    jetstream.emit(target.did, random.pick(['identity', 'account']), { active: false })
  }
  expect([count > 200, total() - before <= 30]).toEqual([true, true])
  await write(target, { [`${C}/true`]: {} })
  await isCurrent()
})

test('a flood of accounts that do not exist is cut short and reported', async () => {
  const { jetstream, run, accounts, write, isCurrent, upstream, changes } = await hinted(1, { using: [C] })
  const random = seeded(2)
  for (let count = 0; count < 3000; count++) jetstream.hint(didOf(random), tidOf(1.75e15), `${C}/a`)
  await write(accounts[0], { [`${C}/true`]: {} })
  await isCurrent()
  await setTimeout(2000)
  expect(run.warnings.join()).toContain('faster than they can be fetched')
  expect(new Set(run.results.map(({ account }) => account)).size).toBeLessThan(2100)

  // No list has this one, so only its hint can bring it.
  const { repo } = upstream.host(await makeRepo({ seed: 99, records: [[`${C}/a`, {}]] }))
  jetstream.hint(repo.did, repo.rev, `${C}/a`)
  await until(() => changes.some(({ did }) => did === repo.did), 10_000)
})

test('a frame that cannot be read is reported, and a record that is too deep for JSON is no such frame', async () => {
  const { jetstream, run, accounts, write, isCurrent } = await hinted(1)
  await write(accounts[0], { [`${C}/deep`]: {} }, false)
  const commit = `{"rev":"${accounts[0].repo.rev}","collection":"${C}","record":${'['.repeat(200_000)}${']'.repeat(200_000)}}`
  jetstream.send(`{"did":"${accounts[0].did}","time_us":${Date.now()}000,"kind":"commit","commit":${commit}}`)
  jetstream.emit(accounts[0].did, 'novel', {})
  await isCurrent()
  expect(run.warnings).toEqual([])

  await write(accounts[0], { [`${D}/hidden`]: {} }, false)
  for (const frame of ['{"did":', 'null', Buffer.of(0xff), '{"did":"x","time_us":1e300,"kind":"commit"}'])
    jetstream.send(frame)
  await isCurrent()
  expect(run.warnings).toEqual([expect.stringContaining('a frame that cannot be read')])
})

test('a restart within the window costs no call, and one that may have skipped events has every account checked', async () => {
  const { jetstream, run, follow, accounts, write, isCurrent, calls } = await hinted(3)
  await run.stop()
  await write(accounts[1], { [`${C}/away`]: {} })
  const before = calls()
  const second = follow()
  await isCurrent()
  await setTimeout(500)
  expect([calls() - before, second.warnings]).toEqual([1, []])
  await second.stop()

  // Its window has moved on, and it goes on from a later event without a word.
  await write(accounts[2], { [`${C}/k1`]: null })
  jetstream.kept.length = 0
  jetstream.emit(didOf(seeded(1)), 'identity', {})
  const third = follow()
  await isCurrent()
  expect(third.warnings).toEqual([expect.stringContaining('every account is checked')])
  await third.stop()

  await write(accounts[0], { [`${C}/k1`]: null }, false)
  const other = await scoped(startJetstream())
  follow({ jetstreamUrl: `${other.url}/subscribe?wantedCollections=x.y.z` })
  await isCurrent()
  expect(String(other.queries[0])).toBe('')
})

test('with --relay-takedowns, a takedown counts only once the relay itself says so', async () => {
  const { jetstream, relay, accounts, changes, run, follow } = await hinted(2, { relayTakedowns: true })
  relay.statuses[accounts[1].did] = { active: false, status: 'takendown' }
  for (const { did } of accounts) jetstream.emit(did, 'account', { active: false, status: 'takendown' })
  // The cursor passes the events before the relay has been asked.
  await setTimeout(300)
  await run.stop()
  follow()
  await until(() => changes.some(({ action }) => action === 'account'))
  await setTimeout(500)
  expect(changes.filter(({ action }) => action === 'account')).toEqual([
    { action: 'account', did: accounts[1].did, status: 'takendown' },
  ])
})

test('a later run that follows without --using says so once, and how to have it back', async () => {
  const { relay, dids, follow } = await prepareLive(1)
  relay.byCollection[C] = dids
  const warningsOf = async (options) => {
    const run = follow(options)
    await run.hasResults(1)
    await run.stop()
    return run.warnings
  }
  expect(await warningsOf({ using: C })).toEqual([])
  expect(await warningsOf({})).toEqual([
    expect.stringMatching(new RegExp(`no new accounts.*give --using ${C} again`)),
  ])
  expect(await warningsOf({ using: C })).toEqual([])
  relay.byCollection[D] = dids
  await follow({ using: D, follow: false }).ended
  expect(await warningsOf({ using: D })).toEqual([expect.stringContaining(`give --using ${C} again`)])
  expect(await warningsOf({ using: D })).toEqual([])
})

test('a cursor that is older than the window is not sent, and every account is checked', async () => {
  const { jetstream, run, follow, accounts, write, isCurrent } = await hinted(1)
  await run.stop()
  await write(accounts[0], { [`${C}/k1`]: null }, false)
  useFastClock().skip(37 * 3_600_000)
  const { warnings } = follow()
  await isCurrent()
  expect([jetstream.queries.at(-1).has('cursor'), warnings.join()]).toEqual([
    false,
    expect.stringContaining('36 hours'),
  ])
})

test("false hints for many accounts of one host share that host's ration", async () => {
  const { jetstream, accounts, calls } = await hinted(80)
  const before = calls()
  for (let round = 0; round < 30; round++, await setTimeout(100))
    for (const { did } of accounts) jetstream.hint(did, tidOf(1.76e15 + round), `${C}/a`)
  // Their own rations would allow some 400 visits in this time.
  expect(calls() - before).toBeGreaterThan(50)
  expect(calls() - before).toBeLessThan(200)
})

test('a hint that an account has gone is not lost for being early, even at a restart', async () => {
  const { jetstream, accounts, changes, calls, run, follow } = await hinted(1)
  const [{ did, host }] = accounts
  const before = calls('getRepoStatus')
  jetstream.emit(did, 'account', { active: false, status: 'deleted' })
  await until(() => calls('getRepoStatus') > before)
  await run.stop()
  const asked = calls('getRepoStatus')
  follow()
  await until(() => calls('getRepoStatus') > asked)
  await setTimeout(200)
  host.on.getRepoStatus = (response) => sendJson(response, 200, { did, active: false, status: 'deleted' })
  await until(() => changes.at(-1).action === 'account')
})

test('a takedown that the relay hears of late is asked about again', async () => {
  const { jetstream, relay, dids, changes } = await hinted(1, { relayTakedowns: true })
  relay.statuses[dids[0]] = { active: true }
  jetstream.emit(dids[0], 'account', { active: false, status: 'takendown' })
  await setTimeout(5000)
  relay.statuses[dids[0]] = { active: false, status: 'takendown' }
  await until(() => changes.at(-1).status === 'takendown', 30_000)
})

test('hints for a deleted DID are rationed too', async () => {
  const { jetstream, upstream } = await hinted(1, { using: [C] })
  let lookUps = 0
  const document = (response) => (lookUps++, sendJson(response, 410, { message: 'DID not available' }))
  const { repo } = upstream.host(await makeRepo({ seed: 99 }), { document })
  for (let count = 0; count < 200; count++, await setTimeout(10))
    jetstream.hint(repo.did, tidOf(1.76e15 + count), `${C}/a`)
  expect([lookUps > 0, lookUps < 20]).toEqual([true, true])
})
