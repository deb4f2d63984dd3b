import { once } from 'node:events'
import { readdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { useFastClock } from '../../support/clock.js'
import { get, serve } from '../../support/http.js'
import { metricOf } from '../../support/relay.js'
import { replay, tableOf } from '../../support/replay.js'
import { blockOf } from '../../support/repo.js'
import { scoped } from '../../support/suite.js'
import { accepts, freePort, run, until } from '../../support/system.js'
import { C, D, refusing } from '../support.js'
import { eventually, prepareLive, spawnCommand } from '../live/support.js'
import { indexInto, openChannel, Table, webhookInto } from './support.js'

const NEW = `${C}/new`
const recordsIn = (events, did) => events.filter(({ record }) => record && (!did || record.did === did))

async function prepareTap(count, size) {
  const scene = await prepareLive(count, size)
  const port = await freePort()
  const url = `http://127.0.0.1:${port}`
  const start = async (options) => {
    const started = scene.follow({ tap: port, follow: undefined, onChange: undefined, ...options })
    await until(() => accepts(port))
    return started
  }
  const json = async (path) => (await get(url + path)).json
  const post = (path, body, headers) =>
    fetch(url + path, { method: 'POST', body: JSON.stringify(body), headers })
  return { ...scene, port, url, start, json, post }
}

test('events have the shape and the order that Tap gives them', async () => {
  const { accounts, dids, relay, start, url } = await prepareTap(2)
  const [alice, bob] = accounts
  await start({ accounts: dids })
  const { events, ack } = await openChannel(url)
  await until(() => events.length === 14)
  const own = events.filter(({ record, identity }) => (record ?? identity).did === alice.did)
  const { did, rev } = alice.repo
  const cid = String(alice.repo.leaves[0].block.cid)
  expect(own.slice(0, 2)).toEqual([
    {
      id: own[0].id,
      type: 'identity',
      identity: { did, handle: 'handle.invalid', is_active: true, status: 'active' },
    },
    {
      id: own[1].id,
      type: 'record',
      record: {
        live: false,
        did,
        rev,
        collection: C,
        rkey: 'k0',
        action: 'create',
        record: { n: 0, seed: 1 },
        cid,
      },
    },
  ])

  // A live event waits for all of its account's earlier ones, and for no other account's.
  ack(...events.splice(0).filter((event) => event !== own[3]))
  relay.emit('#commit', await alice.write({ [`${C}/k0`]: null, [NEW]: {} }))
  relay.emit('#commit', await bob.write({ [NEW]: {} }))
  await until(() => events.length > 0)
  await setTimeout(200)
  expect(events.splice(0).map(({ record }) => record.did)).toEqual([bob.did])
  ack(own[3])
  await until(() => events.length > 0)
  await setTimeout(200)
  expect(events.map(({ record }) => record)).toEqual([
    { live: true, did, rev: alice.repo.rev, collection: C, rkey: 'k0', action: 'delete' },
  ])
  ack(events.pop())
  await eventually(() => events.map(({ record }) => record.rkey)).toEqual(['new'])
})

test('an event with no ack comes again with its id: after a minute, a disconnect or a restart', async () => {
  const { dids, start, url } = await prepareTap(1, 1)
  const first = await start({ accounts: dids })
  const one = await openChannel(url)
  await until(() => one.events.length === 3)
  const [left] = one.events.splice(1, 1)
  one.ack(...one.events.splice(0), { id: 1 })
  await setTimeout(100)
  useFastClock().skip(61_000)
  await eventually(() => one.events).toEqual([left])
  one.socket.terminate()
  const two = await openChannel(url)
  await eventually(() => two.events).toEqual([left])
  const closing = once(two.socket, 'close')
  await first.stop()
  expect((await closing)[0], 'the official client reconnects only after this code').toBe(1006)
  await start()
  const three = await openChannel(url)
  await eventually(() => three.events).toContainEqual(left)
})

test('an event that gets no ack goes to each client in turn, and new ones avoid those that fail to ack', async () => {
  const clock = useFastClock()
  const { accounts, dids, relay, start, url, json } = await prepareTap(1, 1)
  await start({ accounts: dids })
  const first = await openChannel(url)
  await until(() => first.events.length === 3)
  const [second, third] = [await openChannel(url), await openChannel(url)]
  for (const next of [second, third]) {
    clock.skip(61_000)
    await eventually(() => next.events).toEqual(first.events.slice(0, 3))
  }
  third.ack(...third.events.splice(0))
  await eventually(() => json('/stats/outbox-buffer')).toEqual({ outbox_buffer: 0 })
  relay.emit('#commit', await accounts[0].write({ [NEW]: {} }))
  await eventually(() => third.events.map(({ record }) => record.rkey)).toEqual(['new'])
  expect([first.events.length, second.events.length]).toEqual([3, 3])
})

test('an event that one client never acks goes to another, though the first acks the rest', async () => {
  const { dids, start, url, json } = await prepareTap(1, 1)
  await start({ accounts: dids })
  const first = await openChannel(url)
  await until(() => first.events.length === 3)
  const second = await openChannel(url)
  first.ack(...first.events.slice(1))
  await eventually(() => json('/stats/outbox-buffer')).toEqual({ outbox_buffer: 1 })
  useFastClock().skip(61_000)
  await eventually(() => second.events).toEqual([first.events[0]])
})

test('a webhook that never answers for five accounts still gets a sixth', async () => {
  const { dids, start, post } = await prepareTap(6, 10)
  const [table, hung] = [new Table(), []]
  const take = (event) => (event.did === dids[5] ? table.take(event) : new Promise((end) => hung.push(end)))
  await start({ accounts: dids.slice(0, 5), webhook: (await scoped(serve(webhookInto(take)))).url })
  await until(() => hung.length >= 32)
  await post('/repos/add', { dids })
  await eventually(() => table.events.length).toBe(21)
})

test('no id is used again, though the outbox is empty or the database has gone', async () => {
  const { accounts, dids, start, url, dir, json } = await prepareTap(1, 1)
  const ids = []
  for (const n of [1, 2, 3]) {
    await accounts[0].write({ [NEW]: { n } })
    if (n === 3) rmSync(join(dir, '.star-lite'), { recursive: true })
    const started = await start({ accounts: dids })
    const { socket, events, ack } = await openChannel(url)
    socket.on('message', () => ack(events.at(-1)))
    ack(...events)
    await until(() => events.some(({ record }) => record?.record.n === n && record.rkey === 'new'))
    await eventually(() => json('/stats/outbox-buffer')).toEqual({ outbox_buffer: 0 })
    ids.push(...events.map(({ id }) => id))
    await started.stop()
  }
  expect(new Set(ids).size).toBe(ids.length)
  expect(ids.every(Number.isSafeInteger)).toBe(true)
})

test('several clients share the events, and an ack counts on any connection', async () => {
  const { dids, start, url, post, json } = await prepareTap(2, 10)
  await start()
  const [one, two] = [await openChannel(url), await openChannel(url)]
  await post('/repos/add', { dids })
  await until(() => one.events.length + two.events.length === 42)
  expect([one.events.length, new Set([...one.events, ...two.events].map(({ id }) => id)).size]).toEqual([
    21, 42,
  ])
  two.socket.send('{"type":"other"}')
  two.ack(...one.events, ...two.events)
  await eventually(() => json('/stats/outbox-buffer')).toEqual({ outbox_buffer: 0 })
  one.socket.send('not JSON')
  expect((await once(one.socket, 'close'))[0]).toBe(1007)
})

test('a record that the official client cannot parse comes without its record, and blocks nothing', async () => {
  const { accounts, dids, relay, start, url } = await prepareTap(2, 0)
  const [raw, cbor] = [blockOf(Buffer.from('a blob'), 0x55).cid, blockOf(Buffer.from('a record')).cid]
  const blob = { $type: 'blob', ref: raw, mimeType: 'image/png', size: 6 }
  const deep = Array.from({ length: 900 }).reduce((inner) => [inner], [])
  const readable = {
    blob: { blob, link: cbor, bytes: Uint8Array.of(1, 2), text: '\u0000\u2028,"value":é' },
    legacy: { image: { cid: String(raw), mimeType: 'image/png' } },
  }
  const unreadable = {
    float: { list: [{ x: 1.5 }] },
    huge: { n: 2n ** 60n },
    sizeless: { blob: { $type: 'blob', ref: raw, mimeType: 'image/png' } },
    wrongRef: { blob: { ...blob, ref: cbor } },
    type: { $type: 7 },
    emptyType: { inner: { $type: '' } },
    link: { $link: 'x' },
    list: [1],
    bare: cbor,
    junk: Uint8Array.of(0xff),
    deep: { deep },
  }
  const under = (name) =>
    Object.fromEntries(
      Object.entries({ ...readable, ...unreadable }).map(([key, value]) => [`${name}/${key}`, value]),
    )
  await accounts[0].commit({ ...under(C), [`${C}/no spaces`]: {}, 'not-an-nsid/a': {}, slashless: {} })
  const started = await start({ accounts: dids })
  const table = new Table()
  const { errors } = indexInto(table, url)
  await started.hasResults(2)
  relay.emit('#commit', await accounts[1].write({ ...under(D), [`${D}/zz`]: { last: true } }))
  await until(() => table.rows[dids[1]]?.[`${D}/zz`] && table.rows[dids[0]][`${C}/wrongRef`])
  const rows = Object.assign({}, ...Object.values(table.rows))
  const cids = Object.assign({}, ...Object.values(tableOf(accounts.map(({ repo }) => repo))))
  for (const key of [C, D].flatMap((name) => Object.keys(under(name))))
    expect([key, rows[key].cid, rows[key].value !== undefined]).toEqual([
      key,
      cids[key],
      key.split('/')[1] in readable,
    ])
  expect(rows[`${D}/blob`].value).toMatchObject({
    blob: { ref: { $link: String(raw) } },
    text: readable.blob.text,
  })
  expect([errors, started.warnings.filter((warning) => warning.includes('is not sent')).length]).toEqual([
    [],
    3,
  ])
})

test('the routes answer as Tap does', async () => {
  const { accounts, dids, relay, start, url, post, json, dir } = await prepareTap(3)
  const [alice, gone, failing] = accounts
  gone.host.on.getRepo = refusing(400, 'RepoTakendown')
  failing.host.on.getRepo = refusing(418, 'Teapot')
  await start()
  expect([await json('/health'), await json('/stats/cursors')]).toEqual([{ status: 'ok' }, {}])
  const added = await post('/repos/add', { dids })
  expect([added.status, await added.text()]).toEqual([200, ''])
  const info = ({ did }) => json(`/info/${did}`)
  await eventually(async () => (await Promise.all(accounts.map(info))).map(({ state }) => state)).toEqual([
    'active',
    'takendown',
    'error',
  ])
  expect(await info(failing)).toMatchObject({
    handle: '',
    rev: '',
    error: expect.stringContaining('Teapot'),
    records: 0,
  })
  relay.seq = 2 ** 53 - 9
  relay.emit('#commit', await alice.write({ [NEW]: {} }))
  await eventually(() => info(alice)).toEqual({
    did: alice.did,
    handle: 'handle.invalid',
    state: 'active',
    rev: alice.repo.rev,
    error: '',
    retries: 0,
    records: 7,
  })
  const stats = ['repo-count', 'record-count', 'outbox-buffer', 'resync-buffer', 'cursors']
  expect(Object.assign(...(await Promise.all(stats.map((name) => json(`/stats/${name}`)))))).toEqual({
    repo_count: 3,
    record_count: 7,
    outbox_buffer: 9,
    resync_buffer: 0,
    firehose: relay.seq,
  })
  const metrics = [
    'backlog',
    'accounts{state="active"}',
    'accounts{state="takendown"}',
    'events_total{outcome="proven"}',
    'firehose_connected',
  ]
  expect(await Promise.all(metrics.map((name) => metricOf({ url }, `sync_${name}`)))).toEqual([9, 1, 1, 1, 1])
  expect(String((await get(`${url}/metrics`)).body)).toMatch(/^star_lite_sync_lag_seconds \d/m)

  expect(await json(`/resolve/${alice.did}`)).toEqual(alice.host.document)
  const unknown = `did:plc:${'a'.repeat(24)}`
  failing.host.on.document = refusing(400, 'Broken')
  const paths = [
    '/resolve/x',
    `/resolve/${unknown}`,
    `/resolve/${failing.did}`,
    `/info/${unknown}`,
    '/channel',
    '/%zz',
    '/none',
  ]
  const answers = await Promise.all(paths.map((path) => get(url + path)))
  expect(answers.map(({ status, json }) => [status, Object.keys(json)])).toEqual(
    [400, 404, 500, 404, 400, 400, 404].map((status) => [status, ['message']]),
  )
  for (const body of [undefined, 'x', { dids: unknown }, { dids: [7] }, { dids: [unknown, 'alice.test'] }])
    expect((await post('/repos/add', body)).status).toBe(400)
  expect((await get(`${url}/info/${unknown}`)).status).toBe(404)
  expect((await run('curl', ['-s', '--http2', `${url}/health`])).text).toBe('{"status":"ok"}')

  const removed = await run('curl', [
    '-sw',
    '%{http_code}',
    '-d',
    JSON.stringify({ dids: [alice.did, unknown] }),
    `${url}/repos/remove`,
  ])
  relay.emit('#commit', await alice.write({ [NEW]: null }))
  relay.emit('#identity', { did: alice.did })
  await setTimeout(800)
  expect([removed.text, (await get(`${url}/info/${alice.did}`)).status, readdirSync(dir)]).toEqual([
    '200',
    404,
    ['.star-lite'],
  ])
  expect(await json('/stats/outbox-buffer')).toEqual({ outbox_buffer: 9 })
})

test('with a password every route needs it, and with none no other site gets in', async () => {
  const { start, url, post, dids, json } = await prepareTap()
  const open = await start()
  for (const headers of [
    { origin: 'https://example.com' },
    { origin: 'null' },
    { origin: 'http://127.0.0.1:1' },
    { host: 'example.com' },
    { 'sec-fetch-site': 'cross-site' },
  ]) {
    expect((await get(`${url}/health`, headers)).status).toBe(403)
    await expect(openChannel(url, { headers })).rejects.toThrow('403')
  }
  expect((await post('/repos/add', { dids }, { origin: 'https://example.com' })).status).toBe(403)
  expect([await json('/stats/repo-count'), (await get(`${url}/health`, { origin: url })).status]).toEqual([
    { repo_count: 0 },
    200,
  ])
  await open.stop()

  await start({ tapPassword: 'pass:wörd' })
  const as = (pair) => ({
    authorization: `Basic ${Buffer.from(pair).toString('base64')}`,
    origin: 'https://example.com',
  })
  for (const headers of [{}, as('admin:wrong'), as('root:pass:wörd')]) {
    for (const path of ['/health', '/metrics', '/none', '/%zz']) {
      const answer = await get(url + path, headers)
      expect([answer.status, answer.json.error, answer.headers['www-authenticate']]).toEqual([
        401,
        'Unauthorized',
        'Basic realm="admin", charset="UTF-8"',
      ])
    }
    await expect(openChannel(url, { headers })).rejects.toThrow('401')
  }
  expect((await get(`${url}/health`, as('admin:pass:wörd'))).status).toBe(200)
  await openChannel(url, { headers: as('admin:pass:wörd') })
})

test('a port that is in use is named, and leaves the folder free', async () => {
  const { follow, dids, sync } = await prepareLive()
  const taken = new URL((await scoped(serve(() => {}))).url).port
  expect((await follow({ tap: taken, accounts: dids }).ended).message).toContain(
    `127.0.0.1:${taken}: the port is in use`,
  )
  expect((await sync({ accounts: dids })).downloaded).toBe(1)
})

test('a webhook that refuses one event gets it again, and gets the other accounts meanwhile', async () => {
  const { accounts, dids, relay, start, url } = await prepareTap(2)
  const [alice, bob] = accounts
  const [table, tries] = [new Table(), []]
  let isRefusing = true
  const take = (event, { url, headers }) => {
    const isHard = event.did === alice.did && event.rkey === 'k1' && event.collection === C && !event.live
    if (isHard) tries.push([event.id, url, headers['content-type'], headers['user-agent'].slice(0, 4)])
    if (isHard && isRefusing) throw new Error('not now')
    table.take(event)
  }
  const hook = await scoped(serve(webhookInto(take)))
  const started = await start({ accounts: dids, webhook: `${hook.url}/in?a=b` })
  await started.hasResults(2)
  for (const account of accounts) relay.emit('#commit', await account.write({ [`${C}/k1`]: null }))
  const deleted = () => table.events.filter(({ action }) => action === 'delete').map(({ did }) => did)
  await until(() => tries.length === 2)
  await eventually(deleted).toEqual([bob.did])
  isRefusing = false
  await eventually(deleted).toEqual([bob.did, alice.did])
  expect(new Set(tries.map(String))).toEqual(new Set([`${tries[0][0]},/in?a=b,application/json,tap/`]))
  expect(started.warnings).toEqual([expect.stringContaining('answered 500')])
  await expect(openChannel(url)).rejects.toThrow('400')
})

test('with both kinds of consumer, each gets every change once, and neither waits for the other', async () => {
  const { accounts, dids, relay, start, url, changes, json, isCurrent } = await prepareTap()
  const onChange = (change) => changes.push(change)
  const first = await start({ accounts: dids, onChange })
  await first.hasResults(1)
  relay.emit('#commit', await accounts[0].write({ [NEW]: {} }))
  await isCurrent()
  await first.stop()
  await start({ onChange })
  const table = new Table()
  indexInto(table, url)
  await eventually(() => json('/stats/outbox-buffer')).toEqual({ outbox_buffer: 0 })
  expect([changes.length, table.events.length]).toEqual([7, 8])
  expect(Object.keys(table.rows[dids[0]]).sort()).toEqual(Object.keys(replay(changes)[dids[0]]).sort())
})

test('a client that is away holds up the backfill, and one that never acks an account holds up no other', async () => {
  const { accounts, dids, start, url, post, json, calls } = await prepareTap(2, 1)
  await accounts[0].commit(Object.fromEntries(Array.from({ length: 100_000 }, (_, n) => [`${C}/${n}`, {}])))
  await (await start({ accounts: dids[0] })).hasResults(1)
  await post('/repos/add', { dids })
  await setTimeout(1000)
  expect([calls(), (await json(`/info/${dids[1]}`)).state]).toEqual([1, 'pending'])
  const { socket, events, ack } = await openChannel(url)
  socket.on('message', () => events.length < 3000 && ack(events.at(-1)))
  await until(() => recordsIn(events, dids[1]).length === 2)
  expect(events.length).toBeLessThan(10_000)
})

test('with other collections the accounts that were added are still followed, one that had failed too', async () => {
  const { accounts, dids, relay, start, url, post } = await prepareTap(2, 1)
  accounts[1].host.on.getRepo = refusing(418, 'Teapot')
  const first = await start({ collections: C })
  await post('/repos/add', { dids })
  await first.hasResults(2)
  await first.stop()
  await accounts[1].commit({})
  await start({ collections: [C, D] })
  const table = new Table()
  indexInto(table, url)
  relay.emit('#commit', await accounts[0].write({ [NEW]: {} }))
  const keys = () => dids.map((did) => Object.keys(table.rows[did] ?? {}).sort())
  await eventually(keys).toEqual(accounts.map(({ repo }) => repo.leaves.map(({ key }) => String(key))))
})

test("an account's return is reported, though a run that tells no identities saw it first", async () => {
  const { accounts, dids, start, url, sync, json } = await prepareTap(1, 1)
  await sync({ accounts: dids, identities: true })
  accounts[0].host.on.pds = refusing(400, 'RepoDeactivated')
  accounts[0].host.on.getRepo = accounts[0].host.on.pds
  await sync({ onChange: undefined })
  await accounts[0].commit({})
  await sync({ onChange: undefined })
  await (await start()).hasResults(1)
  const table = new Table()
  indexInto(table, url)
  await eventually(() => json('/stats/outbox-buffer')).toEqual({ outbox_buffer: 0 })
  expect(table.events.flatMap(({ status }) => status ?? [])).toEqual(['deactivated', 'active'])
})

test('a silent PDS holds up no account that is added on another', async () => {
  const { accounts, dids, start, post, json } = await prepareTap(41, 0)
  const silent = await scoped(serve(() => {}))
  for (const { host } of accounts.slice(0, -1)) host.document.service[0].serviceEndpoint = silent.url
  await start()
  await post('/repos/add', { dids })
  await eventually(async () => (await json(`/info/${dids.at(-1)}`)).state).toBe('active')
})

test('a webhook that refuses many accounts still gets another, and all of theirs once it takes them', async () => {
  const { accounts, dids, start, post } = await prepareTap(71, 10)
  const [table, refused] = [new Table(), new Set()]
  let isRefusing = true
  const take = (event) => {
    if (isRefusing && event.did !== dids.at(-1)) throw refused.add(event.id)
    table.take(event)
  }
  await start({ accounts: dids.slice(0, -1), webhook: (await scoped(serve(webhookInto(take)))).url })
  await until(() => refused.size >= 1000, 60_000)
  await post('/repos/add', { dids })
  await eventually(() => table.events.length, 60_000).toBe(21)
  isRefusing = false
  const cids = () =>
    dids.map((did) =>
      Object.fromEntries(Object.entries(table.rows[did] ?? {}).map(([key, { cid }]) => [key, cid])),
    )
  await eventually(cids, 60_000).toEqual(Object.values(tableOf(accounts.map(({ repo }) => repo))))
  await eventually(() => table.events.length, 60_000).toBe(71 * 21)
})

test('lines that a pipe has taken are no backlog', async () => {
  const scene = await prepareTap()
  const flags = `--relay-url ${scene.relay.url} --tap ${scene.port} --changes -`
  const { output } = spawnCommand(scene, `sync dir ${scene.dids[0]} ${flags}`.split(' '))
  await until(() => output.stdout !== '', 60_000)
  expect(await scene.json('/stats/outbox-buffer')).toEqual({ outbox_buffer: 7 })
  indexInto(new Table(), scene.url)
  await eventually(() => scene.json('/stats/outbox-buffer')).toEqual({ outbox_buffer: 0 })
})
