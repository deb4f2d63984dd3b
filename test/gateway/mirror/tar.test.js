// `/repos.tar`, read by curl and the system's tar.
import { request } from 'node:http'
import { once } from 'node:events'
import { expect, onTestFinished, test } from 'vitest'
import { TAR_END, TarHeaders, tarPadding } from '../../../src/format/codecs/tar.ts'
import { starLite } from '../../support/command.js'
import { convert } from '../../support/format.js'
import { LIKE, POST } from '../../support/network.js'
import { bulkyRecords } from '../../support/records.js'
import { metricOf } from '../../support/relay.js'
import { expectBytes, expectError } from '../../support/suite.js'
import { run, until } from '../../support/system.js'
import { down, expectTarOf, fileOf, inOrder, prepare, settled, statusOf, untar } from './support.js'

test('it unpacks into a synced folder that needs no download, and resumes after any DID', async () => {
  const { relay, hosts, accounts, network, plcUrl, start, takeCalls } = await prepare(300, { hosts: 3 })
  const large = await network.add(hosts[0], Object.fromEntries(bulkyRecords(1, 30, 100_000)))
  const mirror = await start()
  await settled(mirror, 301)
  for (const account of [large, accounts[0]]) await account.write({ [`${LIKE}/a`]: {} })
  await until(async () => (await statusOf(mirror)).cursor === relay.seq)
  await expectTarOf(mirror, accounts)
  const sorted = inOrder(accounts)
  const { names, cursor } = await untar(mirror, `after=${sorted[199].did}`)
  expect([names, cursor]).toEqual([sorted.slice(200).map(fileOf), relay.seq])
  expectError(await mirror.get('/repos.tar?after=alice'), 400, 'InvalidRequest', 'not a valid DID')

  takeCalls()
  const { dir } = await untar(mirror)
  const sync = await starLite([
    'sync',
    dir,
    '--all',
    '--relay-url',
    relay.url,
    '--plc-url',
    plcUrl,
    '--allow-private-upstreams',
  ])
  expect([sync.code, sync.stderr, takeCalls()]).toEqual([0, expect.stringContaining('301 unchanged'), []])
})

test.each([[[LIKE]], [[LIKE, 'org.example.other']], [['com.example.like', 'org.example.*']]])(
  'with the collections %j it has a signed slice of each account that has them, and names any in doubt',
  async (collections) => {
    const { relay, hosts, accounts, plcUrl, start } = await prepare(12, { hosts: 3 })
    const likers = [accounts[0], accounts[1], accounts[3]]
    for (const account of likers) await account.commit({ [`${LIKE}/a`]: { n: 1 } })
    await likers[0].commit(Object.fromEntries(bulkyRecords(1, 30, 100_000)))
    await accounts[4].commit({ 'org.example.other/a': {} })
    if (collections.length > 1) likers.push(accounts[4])
    const mirror = await start()
    await settled(mirror, 12)
    hosts[2].fault = down
    relay.emit('#sync', { did: accounts[2].did })
    await likers[1].write({ [`${LIKE}/b`]: {} })
    await until(async () => (await statusOf(mirror)).cursor === relay.seq)
    const tar = await untar(mirror, collections.map((each) => `collection=${each}`).join('&'))
    expect([tar.names.length, tar.pending]).toEqual([likers.length + 1, [accounts[2].did]])
    for (const [index, { did, repo }] of inOrder(likers).entries()) {
      expect(tar.names[index]).toMatch(new RegExp(`^${did.replaceAll(':', '-')}_.*\\.star\\.zst$`))
      expectBytes(tar.unpacked(tar.names[index]), await convert(repo.car(), 'star-l0', { collections }))
    }
    hosts[2].fault = undefined
    const flags = [
      ...collections.flatMap((each) => ['--collection', each]),
      '--plc-url',
      plcUrl,
      '--allow-private-upstreams',
    ]
    const dids = likers.map(({ did }) => did)
    const sync = await starLite(['sync', tar.dir, ...dids, '--from', `${tar.dir}/pending.txt`, ...flags])
    expect([sync.code, sync.stderr]).toEqual([
      0,
      expect.stringMatching(`1 downloaded.*${likers.length} unchanged`),
    ])
  },
)

test('a delete reaches a tar that has begun, and only a few run at once', async () => {
  const { accounts, start } = await prepare(12)
  const sorted = inOrder(accounts)
  for (const account of sorted.slice(0, 8))
    await account.commit(Object.fromEntries(bulkyRecords(1, 30, 100_000)))
  await sorted[11].commit({ [`${POST}/secret`]: {} })
  const mirror = await start()
  await settled(mirror, 12)
  const begin = async () => {
    const [response] = await once(request(`${mirror.url}/repos.tar`, { agent: false }).end(), 'response')
    onTestFinished(() => void response.destroy())
    return response.on('error', () => {})
  }
  const stalled = await Promise.all([1, 2, 3, 4].map(begin))
  const refused = await mirror.get('/repos.tar')
  expectError(refused, 503, 'NotEnoughResources', '4 tars')
  expect(refused.headers['retry-after']).toBeDefined()
  await sorted[11].write({ [`${POST}/secret`]: null })
  await until(() => metricOf(mirror, 'firehose_events_total{outcome="journaled"'))
  const input = Buffer.concat(await Array.fromAsync(stalled[0]))
  const last = await run('tar', ['xO', fileOf(sorted[11])], { input })
  expectBytes(await convert(last.stdout, 'star-lite'), sorted[11].repo.starLite())
  stalled[1].destroy()
  await until(async () => (await mirror.get('/repos.tar', {}, { method: 'HEAD' })).status === 200)
})

test('a name of any length comes out whole', async () => {
  const names = [99, 100, 101, 990, 991, 992].map((length) => 'a'.repeat(length))
  const headers = new TarHeaders(0)
  const files = names.flatMap((name) => [
    ...headers.of(name, 3),
    Buffer.from('abc'),
    Buffer.alloc(tarPadding(3)),
  ])
  const { text, code } = await run('tar', ['t'], { input: Buffer.concat([...files, TAR_END]) })
  expect([code, text.trimEnd().split('\n')]).toEqual([0, names])
})
