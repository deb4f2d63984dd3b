// Bluesky's Tap, backfilling from a mirror of two reference PDSes while their accounts write.
import { Tap } from '@atproto/tap'
import { beforeAll, expect, test } from 'vitest'
import { pagesOf, settled } from '../gateway/mirror/support.js'
import { startGateway } from '../support/gateway.js'
import { buildTap, LACKS, startTap } from '../support/peers.js'
import { seeded } from '../support/random.js'
import { describeUnless, scoped } from '../support/suite.js'
import { freePort, until } from '../support/system.js'
import { startTwoPdses } from '../support/two-pdses.js'
import { writerFor } from '../support/writer.js'
import { eventually } from '../sync/live/support.js'
import { indexInto, Table } from '../sync/tap/support.js'

describeUnless(LACKS.tap, 'Tap', () => {
  beforeAll(buildTap)

  test('takes its list and its repos from a mirror, and ends with an exact table', async () => {
    const { carried, omitted, relay, plcUrl, accounts, tableOf } = await scoped(startTwoPdses(3))
    const random = seeded(7)
    for (const account of accounts) {
      const { plcClient, plcRotationKey } = account.home.ctx
      // Tap would look a handle up.
      await plcClient.updateData(account.did, plcRotationKey, (last) => ({ ...last, alsoKnownAs: [] }))
      account.next = writerFor(account, random)
      for (let count = 0; count < 3; count++) await account.next()
    }
    const port = await freePort()
    const publicUrl = `http://127.0.0.1:${port}`
    const settings = { all: true, relayUrl: relay.url, port, publicUrl, defaultFormat: 'car' }
    const mirror = await scoped(startGateway(plcUrl, settings))
    await settled(mirror, accounts.length)
    const downloads = () => carried.wholeDownloads() + omitted.wholeDownloads()
    expect(downloads()).toBe(accounts.length)

    // Tap follows no redirect to a firehose, so it listens to the relay, and is given the mirror's list.
    const tap = await scoped(startTap(`${publicUrl}/directory`, relay.url))
    const table = new Table()
    indexInto(table, tap.url)
    await until(() => relay.clients.size === 2)
    await new Tap(tap.url).addRepos((await pagesOf(mirror, 'listRepos')).map(({ did }) => did))
    for (let count = 0; count < 40; count++) await random.pick(accounts.slice(0, 3)).next()
    const cidsOf = (records) =>
      Object.fromEntries(Object.entries(records).map(([key, { cid }]) => [key, cid]))
    await eventually(
      () => Object.fromEntries(Object.entries(table.rows).map(([did, records]) => [did, cidsOf(records)])),
      60_000,
    ).toEqual(await tableOf(accounts))
    expect(downloads()).toBe(accounts.length)
  })
})
