// Records as JSON, and ranges of them.
import { readFileSync, writeFileSync } from 'node:fs'
import { AtpAgent } from '@atproto/api'
import { verifyRecords } from '@atproto/repo'
import { encode } from '@ipld/dag-cbor'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { RepoClient } from '../../src/index.ts'
import { fetchRecords } from '../../src/web/browser/index.ts'
import { folderWith, linesOf } from '../support/folder.js'
import { flipped } from '../support/format.js'
import { startGateway } from '../support/gateway.js'
import { get } from '../support/http.js'
import { seeded } from '../support/random.js'
import { accountRecords, bulkyRecords, tidOf } from '../support/records.js'
import { startReference } from '../support/reference.js'
import { makeRepo } from '../support/repo.js'
import { splitFile } from '../support/segments.js'
import { expectError, setUp } from '../support/suite.js'

const [NOTE, LIKE] = ['com.example.note', 'app.bsky.feed.like']
const call = (server, method, params) =>
  get(`${server.url}/xrpc/com.atproto.repo.${method}?${new URLSearchParams(params)}`)
const keysOf = (records) => records.map(({ key }) => key)

describe('beside the reference PDS', () => {
  const random = seeded(34)
  const notes = Array.from({ length: 1500 }, (_, n) => [
    `${NOTE}/${n % 9 === 0 ? random.text('AZaz09_~:-', 3 + random.below(8)) : tidOf(1.7e15 + 1000 * n)}`,
    {
      $type: NOTE,
      text: `é ${n} "😀"\n`,
      padding: random.bytes(1500).toString('hex'),
      bytes: new Uint8Array(random.bytes(n % 5)),
    },
  ])
  const records = new Map([...notes, ...accountRecords(3, 300)])
  const keys = [...records.keys()].sort()
  const collections = [...new Set(keys.map((key) => key.split('/')[0])), 'com.example.none']
  let reference, gateway, did
  beforeAll(async () => {
    reference = await startReference()
    const account = await reference.createAccount('writer.test')
    for (const all = [...records]; all.length > 0;) await account.write(all.splice(0, 40))
    did = account.did
    gateway = await startGateway(reference.plcUrl, {
      resolveHandle: reference.resolveHandle,
      maxStaleness: 0,
    })
  })
  afterAll(() => Promise.all([gateway.stop(), reference.stop()]))

  const expectSame = async (method, params) => {
    const [ours, theirs] = await Promise.all(
      [gateway, reference].map((server) => call(server, method, params)),
    )
    const answerOf = ({ status, json }) => (status === 200 ? json : { status, error: json.error })
    expect(answerOf(ours), JSON.stringify(params)).toEqual(answerOf(theirs))
    return ours.json
  }

  test('listRecords, getRecord and describeRepo give the same answers, across the ends of segments', async () => {
    const { command, read } = await folderWith({}, reference.plcUrl)
    await command(`get ${did} -o repo.star-lite.zst`)
    const { segments } = splitFile(read('repo.star-lite.zst')).index
    const cuts = segments
      .slice(0, -1)
      .map(({ keys }) => Buffer.from(keys.at(-1)[1] ?? keys.at(-1).key).toString())
    expect(cuts.filter((key) => key.startsWith(NOTE)).length).toBeGreaterThan(1)
    const nearCut = () => keys[keys.indexOf(random.pick(cuts)) + random.below(7) - 3]
    for (let round = 0; round < 200; round++) {
      const [collection, rkey] = (round % 2 ? nearCut() : random.pick(keys)).split('/')
      const params = {
        repo: random.pick([did, 'writer.test']),
        collection: round % 10 ? collection : random.pick(collections),
        ...random.pick([{}, { limit: 1 + random.below(5) }, { limit: 1 + random.below(100) }]),
        ...random.pick([{}, { reverse: true }, { reverse: false }]),
        ...random.pick([
          {},
          { cursor: rkey },
          { cursor: rkey },
          { cursor: rkey.slice(0, -1) },
          { cursor: `${rkey}-` },
        ]),
      }
      const { cid } = (await expectSame('listRecords', params)).records[0] ?? {}
      const one = { repo: params.repo, collection, rkey: random.pick([rkey, rkey, 'absent']) }
      const found = await expectSame('getRecord', one)
      if (cid && found.cid) await expectSame('getRecord', { ...one, cid: random.pick([cid, found.cid]) })
    }
    for (const repo of [did, 'writer.test'])
      expect((await expectSame('describeRepo', { repo })).handleIsCorrect).toBe(true)
  })

  test('each way to ask for a range gives the same records, which @atproto/repo finds in the slice', async () => {
    const { plcUrl } = reference
    const clients = [gateway.url, undefined].map(
      (url) => new RepoClient({ plcUrl, gateway: url, allowPrivateUpstreams: true }),
    )
    const { command } = await folderWith({}, plcUrl)
    await command(`sync dir ${did}`)
    const { signingKey } = (await gateway.get(`/identity/${did}`)).json
    for (let round = 0; round < 24; round++) {
      const collection = random.pick([NOTE, NOTE, LIKE, undefined])
      const [after, reverse] = [random.pick([undefined, random.pick(keys)]), random.next() < 0.5]
      const limit = random.pick([1, 20, 700, undefined])
      const expected = (reverse ? keys.toReversed() : keys)
        .filter(
          (key) => key.startsWith(collection ?? '') && (!after || (reverse ? key < after : key > after)),
        )
        .slice(0, limit)
      const given = Object.entries({ collection, after, reverse, limit }).filter(([, value]) => value)
      const [query, options] = [
        new URLSearchParams(given),
        { collections: collection, after, reverse, limit },
      ]
      const slice = (await gateway.get(`/repos/${did}.car?${query}`)).body
      const found = {
        lines: keysOf(linesOf((await gateway.get(`/repos/${did}.jsonl?${query}`)).body)),
        browser: keysOf(
          await Array.fromAsync(fetchRecords(did, { ...options, gateway: gateway.url, plcUrl })),
        ),
        client: keysOf(await Array.fromAsync(clients[round % 4 ? 0 : 1].records(did, options))),
        cat: keysOf(
          linesOf(
            (
              await command(
                `cat ${round % 2 ? 'dir' : `dir/${did.replaceAll(':', '-')}.star-lite.zst`}${given.map(([name, value]) => ` --${name}=${value}`).join('')}`,
              )
            ).text,
          ),
        ),
      }
      expect(found, String(query)).toEqual({
        lines: expected,
        browser: expected,
        client: expected,
        cat: expected,
      })
      const proven = (await verifyRecords(slice, did, signingKey)).map(
        (each) => `${each.collection}/${each.rkey}`,
      )
      expect(proven.sort()).toEqual(expected.toSorted())
    }
    await Promise.all(clients.map((client) => client.close()))
  })

  test('@atproto/api pages through a collection, also once the PDS is down', async () => {
    const { repo } = new AtpAgent({ service: gateway.url }).com.atproto
    const described = async () => (await gateway.get(`/repos/${did}.json?sizes=false`)).json
    const before = await described()
    await reference.stopPds()
    const uris = []
    for (let cursor, page; page?.records.length !== 0; cursor = page.cursor) {
      page = (await repo.listRecords({ repo: did, collection: LIKE, limit: 100, cursor })).data
      uris.push(...page.records.map(({ uri }) => uri))
    }
    expect(uris).toEqual(
      keys
        .filter((key) => key.startsWith(LIKE))
        .reverse()
        .map((key) => `at://${did}/${key}`),
    )
    const { value } = (await repo.getRecord({ repo: did, collection: NOTE, rkey: notes[4][0].split('/')[1] }))
      .data
    expect(value).toEqual(notes[4][1])
    expect((await repo.describeRepo({ repo: did })).data.collections).toContain(NOTE)
    expect([before.stale, await described()]).toEqual([false, { ...before, stale: true }])
    expect(Math.abs(Date.parse(before.modifiedAt) - Date.parse(before.confirmedAt))).toBeLessThan(600_000)
  })
})

test('a record that JSON cannot show, or whose key is not valid, breaks no page of @atproto/api', async () => {
  const { upstream, gateway } = await setUp()
  const odd = {
    a: Buffer.from('ff00', 'hex'),
    b: encode([1]),
    'c d/é': { n: 1 },
    d: encode({ n: 2n ** 60n }),
    e: { $link: 'x' },
    f: { $type: 'blob', ref: 1 },
    g: { n: 1.5 },
  }
  const records = [
    ...Object.entries(odd).map(([rkey, value]) => [`${NOTE}/${rkey}`, value]),
    ['no nsid/a', {}],
  ]
  const { did } = upstream.host(await makeRepo({ records })).repo
  const { repo } = new AtpAgent({ service: gateway.url }).com.atproto
  const listed = []
  for (let cursor, page; page?.records.length !== 0; cursor = page.cursor) {
    page = (await repo.listRecords({ repo: did, collection: NOTE, limit: 1, reverse: true, cursor })).data
    listed.push(...page.records)
  }
  expect(listed.map(({ uri, rkey, error }) => [rkey ?? uri.split('/').at(-1), error !== undefined])).toEqual(
    Object.keys(odd).map((rkey) => [rkey, 'abde'.includes(rkey)]),
  )
  expect(listed[0].raw).toEqual(new Uint8Array(odd.a))
  expect((await repo.describeRepo({ repo: did })).data.collections).toEqual([NOTE])
  const lines = linesOf((await gateway.get(`/repos/${did}.jsonl`)).body)
  expect(lines.map(({ did, collection, rkey }) => [did, `${collection}/${rkey}`])).toEqual(
    records.map(([key]) => [did, key]),
  )
})

test.each([
  ['limit', '0'],
  ['limit', '1.5'],
  ['limit', 'ten'],
  ['reverse', 'maybe'],
  ['collection', 'posts'],
  ['cursor', 'a b'],
  ['cursor', '=!'],
  ['after', '3l7xbq2vyls2k'],
  ['after', 'at://did:web:a.example/a.b.c/d'],
])('%s=%s gets a 400 that names it, and costs no fetch', async (name, value) => {
  const { upstream, gateway } = await setUp()
  const { repo, calls } = upstream.host(await makeRepo())
  const query = new URLSearchParams({ repo: repo.did, collection: LIKE, [name]: value })
  const paths = [
    ...(name === 'after' ? [] : ['/xrpc/com.atproto.repo.listRecords']),
    ...(name === 'cursor' ? [] : [`/repos/${repo.did}.jsonl`, `/repos/${repo.did}.star`]),
  ]
  for (const path of paths) expectError(await gateway.get(`${path}?${query}`), 400, 'InvalidRequest', name)
  expect(calls.getRepo).toBe(0)
})

test.each([
  ['cursor=3l7xbq2vyls2k', 'after='],
  [`collections=${LIKE}`, 'give collection'],
])('.jsonl does not pass over %s', async (query, meant) => {
  const { upstream, gateway } = await setUp()
  const { repo } = upstream.host(await makeRepo())
  expectError(await gateway.get(`/repos/${repo.did}.jsonl?${query}`), 400, 'InvalidRequest', meant)
})

test('the description gives the time of its rev, and a later confirmation leaves its ETag alone', async () => {
  const { upstream, gateway } = await setUp({ maxStaleness: 0 })
  const { did } = upstream.host(
    await makeRepo({ rev: tidOf(Date.UTC(2025, 5, 7, 8, 9, 10, 11) * 1000 + 12, 13) }),
  ).repo
  const { json, headers } = await gateway.get(`/repos/${did}.json`)
  expect(json.modifiedAt).toBe('2025-06-07T08:09:10.011Z')
  expect((await gateway.get(`/repos/${did}.json`, { 'if-none-match': headers.etag })).status).toBe(304)
})

test('later pages and single records leave no file in the cache', async () => {
  const { upstream, gateway } = await setUp()
  const { did, leaves } = upstream.host(await makeRepo()).repo
  await gateway.getRepo(did, '', { 'accept-encoding': 'zstd' })
  const files = gateway.files()
  const [collection, rkey] = String(leaves[9].key).split('/')
  expect(
    (await call(gateway, 'listRecords', { repo: did, collection, cursor: rkey })).json.records,
  ).toHaveLength(9)
  expect((await call(gateway, 'getRecord', { repo: did, collection, rkey })).json.cid).toBe(
    String(leaves[9].block.cid),
  )
  expect(gateway.files()).toEqual(files)
})

test('a fault after the first byte of .jsonl breaks the connection', async () => {
  const { upstream, gateway } = await setUp({ maxRepoSize: '12MiB' })
  // As JSON they outgrow the limit, long after the response has begun.
  const { did } = upstream.host(await makeRepo({ records: bulkyRecords(1, 1000, 10_000) })).repo
  const { status, complete, body } = await gateway.get(`/repos/${did}.jsonl`)
  expect([status, complete, body.length > 0]).toEqual([200, false, true])
})

test('a page is read from its own segments, and damage to one of those costs a refetch', async () => {
  const { upstream, gateway } = await setUp({ maxStaleness: '1h' })
  const { repo, calls } = upstream.host(await makeRepo({ records: bulkyRecords(1, 900, 10_000) }))
  await gateway.getRepo(repo.did, '', { 'accept-encoding': 'zstd' })
  const path = gateway.files().find((name) => name.endsWith('snapshot'))
  writeFileSync(path, flipped(readFileSync(path), 5000))
  const keys = repo.leaves.map(({ key }) => String(key))
  const page = async (query) =>
    keysOf(linesOf((await gateway.get(`/repos/${repo.did}.jsonl?limit=3&${query}`)).body))
  expect([await page('reverse=true'), calls.getRepo]).toEqual([keys.slice(-3).reverse(), 1])
  expect([await page(''), calls.getRepo]).toEqual([keys.slice(0, 3), 2])
})
