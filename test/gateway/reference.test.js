// End to end against the reference PDS and PLC directory.
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { AtpAgent } from '@atproto/api'
import { verifyProofs, verifyRepoCar } from '@atproto/repo'
import { afterAll, expect, test } from 'vitest'
import { readRecords, verifyRepo } from '../../src/index.ts'
import { repoPath, starLite } from '../support/command.js'
import { blocksOf, convert } from '../support/format.js'
import { startGateway } from '../support/gateway.js'
import { get, open } from '../support/http.js'
import { accountRecords } from '../support/records.js'
import { startReference } from '../support/reference.js'
import { CAR, STAR_LITE } from '../support/stand-in.js'
import {
  describeWith,
  expectBytes,
  expectError,
  expectRepo,
  scoped,
  scratchFolder,
} from '../support/suite.js'
import { run } from '../support/system.js'

const reference = await startReference()
const gateway = await startGateway(reference.plcUrl, { maxStaleness: '100ms', relayUrl: reference.url })
afterAll(() => gateway.stop().then(reference.stop))
const main = await reference.createAccount('first-account.test', accountRecords(1, 600))
const { did, signingKey } = main

const note = (rkey) => [`com.example.note/${rkey}`, { $type: 'com.example.note', rkey }]
const sync = (base, method, query) => get(`${base}/xrpc/com.atproto.sync.${method}?did=${did}&${query}`)
const keysOf = async (car, account = main) =>
  (await verifyRepoCar(car, account.did, account.signingKey)).creates
    .map(({ collection, rkey }) => `${collection}/${rkey}`)
    .sort()
const sortedCids = async (car) => (await blocksOf(car)).map(({ cid }) => String(cid)).sort()

test("@atproto/repo verifies our CAR, and finds the PDS's records in it", async () => {
  const keys = await keysOf((await gateway.getRepo(did, 'accept=car')).body)
  expect(keys).toEqual(Array.from(accountRecords(1, 600), ([key]) => key).sort())
})

test('@atproto/api, unmodified, fetches from a gateway with --default-format car', async () => {
  const { url } = await scoped(startGateway(reference.plcUrl, { defaultFormat: 'car' }))
  const { data } = await new AtpAgent({ service: url }).com.atproto.sync.getRepo({ did })
  expect(await keysOf(data)).toHaveLength(600)
})

describeWith(['curl', 'zstd'], 'curl', () => {
  test('--compressed, and -OJ with zstd -d, give the same STAR-lite', async () => {
    const cwd = await scratchFolder()
    const { stdout } = await run('curl', ['-sf', '--compressed', gateway.url + repoPath(did)])
    await run('curl', ['-sfOJ', `${gateway.url}/repos/${did}.star-lite.zst`], { cwd })
    const [name] = readdirSync(cwd)
    expect(name).toMatch(/^did-plc-\w{24}@\w{13}\.star-lite\.zst$/)
    await run('zstd', ['-d', name], { cwd })
    expectBytes(readFileSync(join(cwd, name.slice(0, -4))), stdout)
    expect(await keysOf(await convert(stdout, 'car'))).toHaveLength(600)
  })
})

test('after a write, the next request past --max-staleness has the record, and `since` has the diff', async () => {
  const since = (await gateway.getRepo(did)).headers['atproto-repo-rev']
  await main.write([note('new')])
  await setTimeout(110)
  const { body, headers } = await gateway.getRepo(did, 'accept=car')
  expect(await keysOf(body)).toContain('com.example.note/new')

  for (const rev of [since, headers['atproto-repo-rev']]) {
    const direct = await sync(reference.url, 'getRepo', `since=${rev}`)
    expectRepo(await gateway.getRepo(did, `accept=car&since=${rev}`), direct.body)
  }
  expect((await verifyRepo((await gateway.getRepo(did, `since=${since}`)).body)).records).toBe(601)
})

test('the relayed calls answer as the PDS does', async () => {
  for (const method of ['getLatestCommit', 'getRepoStatus']) {
    expect((await sync(gateway.url, method)).json).toEqual((await sync(reference.url, method)).json)
  }
  const records = await Array.fromAsync(readRecords((await gateway.getRepo(did)).body))
  for (const { collection, rkey } of [
    records[0],
    records[300],
    records.at(-1),
    { collection: 'app.bsky.feed.post', rkey: 'absent' },
  ]) {
    const query = `collection=${collection}&rkey=${rkey}`
    const { body } = await sync(gateway.url, 'getRecord', query)
    expect(await sortedCids(body)).toEqual(
      await sortedCids((await sync(reference.url, 'getRecord', query)).body),
    )
    const { verified } = await verifyProofs(body, [{ collection, rkey, cid: null }], did, signingKey)
    expect(verified).toHaveLength(rkey === 'absent' ? 1 : 0)
  }
  const cids = `cids=${records[0].cid}&cids=${records[9].cid}`
  expectRepo(await sync(gateway.url, 'getBlocks', cids), (await sync(reference.url, 'getBlocks', cids)).body)
  const unknown = 'cids=bafyreiaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa'
  expectError(await sync(gateway.url, 'getBlocks', unknown), 400, 'BlockNotFound')
})

test('a fetch during continuous writes verifies, or is a clean error', async () => {
  const account = await reference.createAccount('busy-account.test', accountRecords(2, 1200))
  let writing = true
  const writer = (async () => {
    for (let n = 0; writing && n < 5000; n++) await account.write([note(`n${n}`)])
  })()
  const counts = new Set()
  for (let round = 0; round < 300 && counts.size < 8; round++) {
    const response = await gateway.getRepo(account.did, 'accept=car')
    if (response.status === 200) counts.add((await keysOf(response.body, account)).length)
    else expectError(response, 502, 'InvalidRepo', 'is missing')
    await setTimeout(100)
  }
  writing = false
  await writer
  expect(counts.size).toBe(8)
})

test.each([
  ['RepoDeactivated', ({ agent }) => agent.com.atproto.server.deactivateAccount({})],
  ['RepoTakendown', (account) => reference.takeDown(account.did)],
])('%s stops the repo being served', async (error, act) => {
  const account = await reference.createAccount(`${error.toLowerCase()}.test`, [note('a')])
  const before = gateway.files().length
  expect((await gateway.getRepo(account.did, 'accept=car')).status).toBe(200)
  await act(account)
  await setTimeout(110)
  expectError(await gateway.getRepo(account.did, 'accept=car'), 400, error)
  expect(gateway.files()).toHaveLength(before)
  expect((await gateway.get(`/xrpc/com.atproto.sync.getRepoStatus?did=${account.did}`)).json.active).toBe(
    false,
  )
})

test("a client like today's STAR-lite clients backfills every account through listRepos", async () => {
  await reference.createAccount('empty-account.test')
  const headers = { accept: `${STAR_LITE}, ${CAR};q=0.5`, 'accept-encoding': 'zstd' }
  const backfilled = new Map()
  let cursor = ''
  do {
    const { json } = await gateway.get(
      `/xrpc/com.atproto.sync.listRepos?limit=2${cursor && `&cursor=${encodeURIComponent(cursor)}`}`,
    )
    for (const listed of json.repos.filter(({ active }) => active)) {
      const url = gateway.url + repoPath(listed.did, 'accept=star-lite')
      // They often hang up once they have the collections that they want.
      ;(await open(url, headers)).response.destroy()
      const response = await get(url, headers)
      expect(/@(\w+)\.star-lite/.exec(response.headers['content-disposition'])[1]).toBe(listed.rev)
      backfilled.set(listed.did, (await verifyRepo(response.decoded(), { did: listed.did })).commit.cid)
    }
    cursor = json.cursor
  } while (cursor)
  const { repos } = (await get(`${reference.url}/xrpc/com.atproto.sync.listRepos`)).json
  expect(backfilled).toEqual(
    new Map(repos.filter(({ active }) => active).map((listed) => [listed.did, listed.head])),
  )
  expect(backfilled.size).toBeGreaterThanOrEqual(2)
})

test('importRepo accepts a CAR that the command line made from STAR-lite', async () => {
  const account = await reference.createAccount('restored-account.test', [note('a'), note('b')])
  const backup = (await gateway.get(`/repos/${account.did}.star-lite.zst`)).body
  const { repo } = account.agent.com.atproto
  await repo.deleteRecord({ repo: account.did, collection: 'com.example.note', rkey: 'a' })
  const { stdout } = await starLite(['convert', '-', '-', '--to', 'car'], { input: backup })
  await repo.importRepo(stdout, { encoding: CAR })
  expect(
    (await repo.getRecord({ repo: account.did, collection: 'com.example.note', rkey: 'a' })).data.value.rkey,
  ).toBe('a')
})

test('with the PDS stopped, the snapshot is served and marked stale', async () => {
  const { body } = await gateway.getRepo(did)
  await reference.stopPds()
  await setTimeout(110)
  const response = await gateway.getRepo(did)
  expectRepo(response, body)
  expect(response.headers['cache-status']).toMatch(/; detail=stale$/)
})
