// Bluesky's Tap itself: as a client of the gateway, and beside `sync --tap`.
import { beforeAll, expect, test } from 'vitest'
import { startGateway } from '../support/gateway.js'
import { buildTap, LACKS, startTap } from '../support/peers.js'
import { seeded } from '../support/random.js'
import { tableOf } from '../support/replay.js'
import { describeUnless, scoped } from '../support/suite.js'
import { freePort, until } from '../support/system.js'
import { eventually, prepareLive } from '../sync/live/support.js'
import { C, D } from '../sync/support.js'
import { indexInto, Table } from '../sync/tap/support.js'

/** Accounts that have no handles, as Tap would look those up, and a relay that lists them. */
async function network(count) {
  const scene = await prepareLive(count, 5)
  const { relay, accounts } = scene
  const list = () =>
    (relay.repos = accounts.map(({ did, repo }) => ({
      did,
      head: String(repo.cid),
      rev: repo.rev,
      active: true,
    })))
  const random = seeded(count)
  const anyKey = () => `${random.pick([C, D])}/k${random.below(12)}`
  /** Creates, updates and deletes, and never leaves an account as it was. */
  const writeMany = async (commits) => {
    for (let n = 0; n < commits; n++) {
      const changes = { [anyKey()]: null, [anyKey()]: { $type: C, text: 'é"\n', n: random.below(1e9) } }
      relay.emit('#commit', await random.pick(accounts).write(changes))
    }
  }
  const cidsIn = ({ rows }) =>
    Object.fromEntries(
      Object.entries(rows).map(([did, records]) => [
        did,
        Object.fromEntries(Object.entries(records).map(([key, { cid }]) => [key, cid])),
      ]),
    )
  const isRight = (table) =>
    eventually(() => cidsIn(table), 60_000).toEqual(tableOf(accounts.map(({ repo }) => repo)))
  list()
  return { ...scene, list, writeMany, isRight }
}

function tableAt(url) {
  const table = new Table()
  indexInto(table, url)
  return table
}

describeUnless(LACKS.tap, 'Tap', () => {
  beforeAll(buildTap)

  test('backfills and follows through the gateway, even a repo that changed just after it was cached', async () => {
    const { upstream, relay, accounts, list, writeMany, isRight } = await network(6)
    const port = await freePort()
    const publicUrl = `http://127.0.0.1:${port}`
    const gateway = await scoped(startGateway(upstream.url, { port, publicUrl, defaultFormat: 'car' }))
    for (const account of accounts) {
      expect((await gateway.getRepo(account.did)).status).toBe(200)
      await account.commit({ [`${C}/unannounced`]: { $type: C } })
    }
    list()
    const tap = await scoped(startTap(`${publicUrl}/directory`, relay.url, ['--full-network']))
    const table = tableAt(tap.url)
    await isRight(table)
    await until(() => relay.clients.size === 1)
    await writeMany(30)
    await isRight(table)
    const served = gateway.logs.filter(({ url, status }) => url?.includes('.getRepo?') && status === 200)
    expect(served).toHaveLength(2 * accounts.length)
    expect(accounts.map(({ host }) => host.headers['user-agent'].split('/')[0])).toEqual(
      accounts.map(() => 'star-lite-gateway'),
    )
  })

  test('and sync --tap, fed the same history, leave a client with the same table', async () => {
    const { upstream, relay, accounts, follow, writeMany, isRight } = await network(20)
    const port = await freePort()
    follow({ all: true, tap: port, onChange: undefined })
    const tap = await scoped(startTap(upstream.url, relay.url, ['--full-network']))
    const tables = [tableAt(tap.url), tableAt(`http://127.0.0.1:${port}`)]
    await Promise.all(tables.map(isRight))
    await until(() => relay.clients.size === 2)
    await writeMany(200)
    await Promise.all(tables.map(isRight))

    const [theirs, ours] = tables
    const historyOf = ({ events }, did) =>
      events
        .filter((event) => event.type === 'record' && event.did === did)
        .map(({ live, rev, action, collection, rkey, cid }) =>
          [live, rev, action, collection, rkey, cid].join(),
        )
        .sort()
    expect(ours.rows).toEqual(theirs.rows)
    for (const { did } of accounts) expect(historyOf(ours, did)).toEqual(historyOf(theirs, did))
  })
})
