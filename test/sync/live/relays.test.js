// Following several relays at once.
import { setTimeout } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { useFastClock } from '../../support/clock.js'
import { startKeepingRelay } from '../../support/firehose.js'
import { linesOf } from '../../support/folder.js'
import { serve } from '../../support/http.js'
import { scoped } from '../../support/suite.js'
import { until } from '../../support/system.js'
import { C } from '../support.js'
import { prepareLive, spawnCommand } from './support.js'

async function withTwo(options) {
  const scene = await prepareLive(3)
  const relays = [scene.relay, Object.assign(await scoped(startKeepingRelay()), { seq: 5000 })]
  const follow = (urls = relays.map(({ url }) => url)) =>
    scene.follow({ accounts: scene.dids, relayUrl: urls, ...options })
  let writes = 0
  const write = async (to = relays, account = scene.accounts[writes % 3]) => {
    const event = await account.write({ [`${C}/n${writes++}`]: { writes } })
    for (const relay of to) relay.emit('#commit', event)
    return event
  }
  const run = follow()
  await run.hasResults(3)
  await write()
  await scene.isCurrent()
  await setTimeout(400)
  return { ...scene, relays, follow, write, run, before: scene.calls() }
}

const forget = (relay) => {
  relay.kept.length = 0
  relay.disconnect()
}

test('a commit is delivered once, whichever relay brings it or spoils it, and each relay has a cursor', async () => {
  const { relays, accounts, write, changes, calls, before, run, follow } = await withTwo()
  changes.length = 0
  const expected = 14
  for (let count = 0; count < 12; count++) await write()
  for (const relay of relays) await write([relay])
  await until(() => changes.length >= expected)
  await setTimeout(500)
  expect([changes.length, calls()]).toEqual([expected, before])
  const event = await write([], accounts[0])
  relays[0].emit('#commit', { ...event, blocks: event.blocks.subarray(0, 80) })
  relays[1].emit('#commit', event)
  await until(() => changes.length > expected)
  await setTimeout(500)
  await run.stop()

  const settled = calls()
  await write()
  const next = follow(relays.map(({ url }) => url).reverse())
  await until(() => changes.length > expected + 1)
  await setTimeout(500)
  expect([changes.length, calls(), next.warnings]).toEqual([expected + 2, settled, []])
  expect(relays.map(({ cursors }) => Number(cursors.at(-1)) > 5000)).toEqual([false, true])
})

test.each([0, 1])(
  'while one is unbroken, the loss of relay %i and of its events costs nothing',
  async (index) => {
    const { relays, write, isCurrent, calls, before, run } = await withTwo()
    const lost = relays[index]
    lost.isDown = true
    forget(lost)
    await write([relays[1 - index]])
    await isCurrent()
    lost.isDown = false
    await until(() => lost.clients.size > 0)
    await write()
    await isCurrent()
    await setTimeout(1000)
    expect([calls(), run.warnings]).toEqual([before, [expect.stringContaining('is not connected')]])
  },
)

test('if both have lost the same events, every account is checked', async () => {
  const { relays, accounts, write, isCurrent, run } = await withTwo()
  for (const relay of relays) relay.isDown = true
  relays.forEach(forget)
  await write([], accounts[1])
  await write(relays, accounts[2])
  for (const relay of relays) relay.isDown = false
  await isCurrent()
  expect(run.warnings.join()).toContain('every account is checked')
})

test('a relay that only answers pings covers no gap', async () => {
  const { relays, accounts, write, isCurrent, run, changes } = await withTwo()
  const clock = useFastClock()
  relays[0].isDown = true
  forget(relays[0])
  await write([], accounts[1])
  await write([relays[0]], accounts[2])
  relays[0].isDown = false
  await until(() => changes.at(-1).did === accounts[2].did)
  await until(async () => (await clock.pass(1000), run.warnings.join().includes('every account is checked')))
  await isCurrent()
})

test("the second relay's takedown is put to the first", async () => {
  const { relays, accounts, changes } = await withTwo({ relayTakedowns: true })
  const word = { did: accounts[1].did, active: false, status: 'takendown' }
  relays[0].statuses[word.did] = word
  for (const { did } of accounts) relays[1].emit('#account', { ...word, did })
  await until(() => changes.some(({ action }) => action === 'account'))
  await setTimeout(500)
  expect(changes.filter(({ action }) => action === 'account').map(({ did }) => did)).toEqual([word.did])
})

test('the flag can be repeated, and a first relay that never answers holds up neither the start nor --using', async () => {
  const scene = await prepareLive(1)
  const { relay, dids, accounts } = scene
  relay.byCollection[C] = dids
  const dead = await scoped(serve((_request, response) => response.writeHead(404).end()))
  dead.onUpgrade((_request, socket) => socket.on('error', () => {}))
  const { output } = spawnCommand(scene, [
    'sync',
    'dir',
    '--follow',
    '--using',
    C,
    '--relay-url',
    dead.url,
    '--relay-url',
    relay.url,
    '--changes',
    '-',
  ])
  await until(() => output.stdout.includes('k2'))
  relay.emit('#commit', await accounts[0].write({ [`${C}/new`]: {} }))
  await until(() => output.stdout.includes('/new'))
  expect(linesOf(output.stdout)).toHaveLength(7)
})
