// How long a run that follows believes a key.
import { expect, test } from 'vitest'
import { useFastClock } from '../../support/clock.js'
import { addDirectoryStream } from '../../support/directory.js'
import { provableEvent } from '../../support/firehose.js'
import { tidOf } from '../../support/records.js'
import { makeRepo } from '../../support/repo.js'
import { documentOf, sendJson } from '../../support/stand-in.js'
import { scoped } from '../../support/suite.js'
import { until } from '../../support/system.js'
import { C } from '../support.js'
import { prepareLive } from './support.js'

const HOUR = 3_600_000

/** A run that has fetched one account. `later` lets time pass, after which both streams have shown that they are alive. */
async function following(options) {
  const clock = useFastClock()
  const scene = await prepareLive()
  const { relay, accounts, dids, upstream } = scene
  const directory = await scoped(addDirectoryStream(upstream))
  const run = scene.follow({ accounts: dids, ...options })
  await run.hasResults(1)
  const [account] = accounts
  const heartbeat = async () => (directory.announce(), directory.delivered())
  let writes = 0
  const write = async () => {
    relay.emit('#commit', await account.write({ [`${C}/new${++writes}`]: {} }))
    await scene.isCurrent()
  }
  await write()
  await heartbeat()
  return {
    ...scene,
    run,
    account,
    directory,
    heartbeat,
    later: (time) => (clock.skip(time), heartbeat()),
    async lookUpsForWrite() {
      const before = scene.calls('document')
      await write()
      return scene.calls('document') - before
    },
  }
}

test("a quiet account's commit costs no look-up, even after a restart", async () => {
  const { later, lookUpsForWrite, run, follow, directory, heartbeat } = await following()
  await later(HOUR)
  expect(await lookUpsForWrite()).toBe(0)
  await run.stop()
  const cursor = String(directory.seq)
  await follow().hasResults(1)
  await heartbeat()
  expect([directory.cursors.at(-1), await lookUpsForWrite()]).toEqual([cursor, 0])
})

test('with plcStream off, the directory is not followed and a key lasts five minutes', async () => {
  const { later, lookUpsForWrite, directory } = await following({ plcStream: false })
  await later(HOUR)
  expect([await lookUpsForWrite(), directory.cursors]).toEqual([1, []])
})

test('so it does while the stream is silent', async () => {
  const { later, lookUpsForWrite, directory } = await following()
  directory.isSilent = true
  await later(HOUR)
  expect(await lookUpsForWrite()).toBe(1)
})

test('after a gap a key is looked up once more, and then lasts again', async () => {
  const { later, lookUpsForWrite, directory } = await following()
  directory.close('OutdatedCursor')
  await until(() => directory.cursors.length === 2)
  await directory.delivered()
  for (const lookUps of [1, 0]) {
    await later(HOUR)
    expect(await lookUpsForWrite()).toBe(lookUps)
  }
})

test.each([
  ['at once', false, false],
  ['though the directory still serves the old document', true, false],
  ['if it was replaced while no run was reading', false, true],
])('a stolen key is refused %s', async (_name, isDocumentStale, isStopped) => {
  const { account, directory, relay, upstream, changes, run, follow, isCurrent, calls } = await following()
  const { did, repo: held } = account
  const pairs = held.leaves.map(({ key, block }) => [String(key), block.bytes])
  const stolen = await makeRepo({ records: [...pairs, [`${C}/stolen`, {}]], rev: tidOf(1.75e15 + 2) })
  if (isStopped) await run.stop()
  if (isDocumentStale)
    account.on.document = (response) => sendJson(response, 200, documentOf(held, upstream.url))
  account.keySeed = 9
  await account.commit({ [`${C}/honest`]: {} })
  const lookUps = calls('document')
  directory.announce(did, account.repo.signingKey)
  if (isStopped) follow()
  await until(() => calls('document') > lookUps)
  relay.emit('#commit', await provableEvent(held, stolen))
  await isCurrent()
  expect(changes.map(({ key }) => key)).not.toContain(`${C}/stolen`)
})
