// Whether everything arrives in the end, and whether the operator is told when it does not.
import { join } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { setTimeout } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { useFastClock } from '../../support/clock.js'
import { serve } from '../../support/http.js'
import { POST } from '../../support/network.js'
import { sendJson } from '../../support/stand-in.js'
import { expectError, scoped } from '../../support/suite.js'
import { until } from '../../support/system.js'
import { down, expectTarOf, prepare, settled, statusOf, untar } from './support.js'

const hasLogged = (mirror, text) => until(() => mirror.logs.some(({ msg }) => msg.includes(text)), 15_000)

test("an export that is behind its own host's list stays in doubt until it has caught up", async () => {
  const clock = useFastClock()
  const { accounts, start } = await prepare(1)
  const [account] = accounts
  account.exported = account.repo
  await account.commit({ [`${POST}/a`]: null, [`${POST}/b`]: {} })
  const mirror = await start()
  await until(async () => account.home.calls.length >= 5 || void (await clock.pass(500)), 600_000)
  await setTimeout(300)
  expect((await untar(mirror)).pending).toEqual([account.did])
  account.exported = undefined
  await clock.pass(60_000)
  await settled(mirror, 1)
  await expectTarOf(mirror, accounts)
})

test('a mirror to fill from that hangs is named, and passed over', async () => {
  const { start } = await prepare(200)
  const silent = await scoped(serve(() => undefined))
  const mirror = await start({ mirrorUrl: silent.url, upstreamIdleTimeout: 1 })
  await settled(mirror, 200, 8000)
  await hasLogged(mirror, `${new URL(silent.url).host} is passed over`)
})

test('a list whose accounts the directory does not know yet is read again', async () => {
  const { accounts, start } = await prepare(6)
  for (const { document } of accounts)
    document.on.document = (response) => sendJson(response, 404, { message: 'DID not registered' })
  const mirror = await start()
  await hasLogged(mirror, 'unknown to the directory')
  await until(async () => (await statusOf(mirror)).hosts.failing === 2)
  for (const { document } of accounts) delete document.on.document
  expect((await settled(mirror, 6, 10_000)).hosts.failing).toBe(0)
})

test('the last line of the filling says what is failing', async () => {
  const { hosts, start } = await prepare(4)
  hosts[0].list = down
  await hasLogged(await start(), '0 accounts and 1 host are failing')
  expect(hosts[0].calls).toEqual([])
})

test('a slip in a parameter does not start a tar of everything', async () => {
  const mirror = await (await prepare(1)).start()
  expectError(await mirror.get(`/repos.tar?colection=${POST}`), 400, 'InvalidRequest')
})

test('a very small mirror stays full, and does not read the lists again and again', async () => {
  const { hosts, start } = await prepare(200)
  const mirror = await start({ cacheSize: 20_000 })
  await setTimeout(3000)
  const { full, accounts } = await statusOf(mirror)
  expect([full, accounts.held > 20, hosts[0].pages.filter((at) => at === 0).length]).toEqual([true, true, 1])
})

test('a damaged note that accounts were turned away does not keep it from starting', async () => {
  const { cacheDir, start } = await prepare(10)
  const first = await start({ cacheSize: 2000 })
  await until(async () => (await statusOf(first)).full)
  await setTimeout(500)
  await first.stop()
  const database = new DatabaseSync(join(cacheDir, 'mirror/mirror.sqlite'))
  expect(database.prepare("UPDATE notes SET checksum = 0 WHERE name = 'refusal'").run().changes).toBe(1)
  database.close()
  expect((await settled(await start(), 10)).full).toBe(false)
})
