// What `serve --follow` remembers of the stream, and what it does about blocks and the relay's takedowns.
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setImmediate } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { inParallel } from '../../bench/support/measure.js'
import { Author, newKey, treeWithSteps } from '../../bench/support/commits.js'
import { useFastClock } from '../support/clock.js'
import { repoPath, spawnGateway, starLite } from '../support/command.js'
import { filesWith, overwrite } from '../support/disk.js'
import { convert } from '../support/format.js'
import { startGateway } from '../support/gateway.js'
import { get, ZSTD } from '../support/http.js'
import { POST, startNetwork } from '../support/network.js'
import { metricOf } from '../support/relay.js'
import { expectBytes, expectError, expectRepo, scoped, scratchFolder } from '../support/suite.js'
import { until } from '../support/system.js'

const SECRET = 'a record that its owner has deleted'
const down = (response) => response.writeHead(503).end()
const counted = (gateway, outcome, count) =>
  until(async () => (await metricOf(gateway, `firehose_events_total{outcome="${outcome}"`)) >= count, 200_000)

async function prepare(settings) {
  const network = await scoped(startNetwork())
  const account = await network.add(network.hosts[0], {
    [`${POST}/a`]: { n: 1 },
    [`${POST}/secret`]: { text: SECRET },
  })
  const cacheDir = await scratchFolder()
  const start = (more) =>
    scoped(
      startGateway(network.plcUrl, {
        follow: true,
        relayUrl: network.relay.url,
        cacheDir,
        maxStaleness: 0,
        ...settings,
        ...more,
      }),
    )
  return { ...network, network, account, did: account.did, cacheDir, start }
}

test('a proven delete outlasts kill -9, and the repo is served without that record while its PDS is down', async () => {
  const { plcUrl, relay, account, did, cacheDir } = await prepare()
  const spawn = () =>
    scoped(spawnGateway(plcUrl, cacheDir, ['--follow', '--relay-url', relay.url, '--max-staleness', 0]))
  const first = await spawn()
  expectRepo(await get(first.url + repoPath(did)), account.repo.starLite())
  await account.write({ [`${POST}/secret`]: null })
  await counted(first, 'journaled', 1)
  await first.stop('SIGKILL')
  account.home.fault = down
  relay.isDown = true
  expectRepo(await get((await spawn()).url + repoPath(did)), account.repo.starLite())
})

test.each([
  ['that follows the snapshot', false],
  ['that comes after a gap', true],
])(
  'a record whose delete %s is never served again, and leaves the disk unasked within the hour',
  async (_name, hasGap) => {
    const clock = useFastClock()
    const { account, did, cacheDir, start } = await prepare()
    const first = await start()
    await first.getRepo(did, 'accept=car')
    await account.write({ [`${POST}/too`]: { text: SECRET } }, hasGap)
    await account.write({ [`${POST}/secret`]: null, [`${POST}/too`]: null })
    await counted(first, hasGap ? 'gap' : 'journaled', hasGap ? 1 : 2)
    await first.stop()
    account.home.fault = down
    expect(filesWith(cacheDir, SECRET)).not.toEqual([])
    const gateway = await start()
    if (hasGap) expectError(await gateway.getRepo(did), 502, 'UpstreamFailure', 'has deleted a record')
    clock.skip(55 * 60_000)
    await until(() => filesWith(cacheDir, SECRET).length === 0)
    if (!hasGap) return expectRepo(await gateway.getRepo(did), account.repo.starLite())

    // A PDS whose export lags does not bring it back either.
    Object.assign(account, { exported: account.versions[0] }).home.fault = undefined
    for (const query of ['', 'accept=car&since=2222222222222'])
      expectError(await gateway.getRepo(did, query), 502, 'UpstreamFailure', 'has deleted a record')
    account.exported = undefined
    await until(async () => (await gateway.getRepo(did)).headers['atproto-repo-rev'] === account.repo.rev)
  },
)

test('a gateway that no longer follows does not serve a record that the last run knew to be deleted', async () => {
  const { account, did, cacheDir, start } = await prepare()
  const first = await start()
  await first.getRepo(did)
  await account.write({ [`${POST}/secret`]: null })
  await counted(first, 'journaled', 1)
  await first.stop()
  account.home.fault = down
  const gateway = await start({ follow: false })
  expectError(await gateway.getRepo(did), 502, 'UpstreamFailure')
  expect(filesWith(cacheDir, SECRET)).toEqual([])
})

test('a copy that is known to be behind is called stale', async () => {
  const { account, did, start } = await prepare({ maxStaleness: '1h' })
  const gateway = await start()
  await gateway.getRepo(did)
  await account.write({ [`${POST}/b`]: {} }, true)
  await account.write({ [`${POST}/c`]: {} })
  await counted(gateway, 'gap', 1)
  account.repo = account.versions[1]
  expect((await gateway.getRepo(did)).headers['cache-status']).toContain('stale')
})

test('after a restart, and commits that came meanwhile, the repo and its diff cost no call to the PDS', async () => {
  const { account, did, start, takeCalls } = await prepare()
  const first = await start()
  await first.getRepo(did)
  await account.write({ [`${POST}/b`]: {} })
  await counted(first, 'journaled', 1)
  await first.stop()
  await account.write({ [`${POST}/c`]: {} })
  takeCalls()
  const gateway = await start()
  for (const old of account.versions) {
    const { body } = await gateway.getRepo(did, `accept=car&since=${old.rev}`)
    expectBytes(await convert(body, 'star-lite', { base: old.car() }), account.repo.starLite())
  }
  expectRepo(await gateway.getRepo(did), account.repo.starLite())
  expect(takeCalls()).toEqual([])
})

test('commits to 3,500 cached repos and a restart cost no call, at the least memory, whatever else is in doubt', async () => {
  const { directory, relay, start } = await prepare({ maxMemory: '256MiB', rateLimit: 0 })
  const [tree, key] = [await treeWithSteps(3, 1), newKey()]
  const authors = Array.from({ length: 3600 }, () => new Author(tree, key))
  const hosted = authors.map((author) => author.hostAt(directory))
  const [written, doubted] = [authors.slice(0, 3500), authors.slice(3500)]
  const first = await start()
  await inParallel(authors, 16, ({ did }) => first.getRepo(did, '', ZSTD))
  // The gateway shares this event loop, and would take a long pause for a relay that has gone silent.
  for (const author of written) await setImmediate(relay.send(author.frame(tree.steps[0], ++relay.seq)))
  for (let round = 0; round < 170; round++) {
    for (const { did } of doubted) relay.emit('#sync', { did })
    await setImmediate()
  }
  await counted(first, 'sync', 17_000)
  await first.stop()
  const gateway = await start()
  const revs = new Set()
  await inParallel(written, 16, async ({ did }) =>
    revs.add((await gateway.getRepo(did, '', ZSTD)).headers['atproto-repo-rev']),
  )
  expect([...revs]).toEqual([written[0].rev])
  expect(
    hosted.reduce(
      (sum, { calls }) => sum + calls.getRepo + calls.getLatestCommit + (calls.getRepoStatus ?? 0),
      0,
    ),
  ).toBe(3600)
})

test.each([
  ['a commit', (bytes) => bytes.indexOf('only in the journal'), true],
  ['its header', () => 0, false],
  ['an account', (bytes, did) => bytes.indexOf(did.slice(8)) + 30, true],
])(
  'damage to %s in the database costs a diff at the most, and no wrong answer',
  async (_name, placeIn, needsDiff) => {
    const { account, did, cacheDir, start, takeCalls } = await prepare()
    const first = await start()
    await first.getRepo(did)
    await account.write({ [`${POST}/b`]: { text: 'only in the journal' } })
    await counted(first, 'journaled', 1)
    await first.stop()
    const path = join(cacheDir, 'v1/following.sqlite')
    overwrite(path, placeIn(readFileSync(path), did), Buffer.from('damage'))
    takeCalls()
    const gateway = await start()
    const response = await until(async () => {
      const answer = await gateway.getRepo(did)
      return answer.status !== 503 && answer
    })
    expectRepo(response, account.repo.starLite())
    expect([takeCalls().includes('getRepo'), account.wholeDownloads]).toEqual([needsDiff, 1])
  },
)

test('a second gateway that follows on the same folder says that it will forget, and follows', async () => {
  const { account, did, start, takeCalls } = await prepare()
  await start()
  const second = await start()
  await second.getRepo(did)
  await account.write({ [`${POST}/b`]: {} })
  await counted(second, 'journaled', 1)
  expectRepo(await second.getRepo(did), account.repo.starLite())
  expect([takeCalls(), second.logs.some(({ msg }) => msg.includes('will not outlast a restart'))]).toEqual([
    ['getRepo'],
    true,
  ])
})

const ROUTES = (did) => [
  repoPath(did),
  repoPath(did, 'accept=car&since=2222222222222'),
  `/xrpc/com.atproto.sync.getLatestCommit?did=${did}`,
  `/xrpc/com.atproto.sync.getRecord?did=${did}&collection=${POST}&rkey=a`,
  `/repos/${did}.json`,
  `/identity/${did}`,
]

async function expectTakenDown(gateway, did) {
  for (const path of ROUTES(did)) expect((await gateway.get(path)).json.error, path).toBe('RepoTakendown')
  const status = await gateway.get(`/xrpc/com.atproto.sync.getRepoStatus?did=${did}`)
  expect(status.json).toEqual({ did, active: false, status: 'takendown' })
}

test.each([
  ['its event', (relay, did) => relay.emit('#account', { did, active: true })],
  ['its getRepoStatus', (relay, did) => (relay.statuses[did] = { active: true })],
])(
  "the relay's takedown holds against the PDS and across a restart, until %s lifts it",
  async (_name, lift) => {
    const { relay, network, account, did, start, takeCalls } = await prepare()
    const unheld = await network.add(account.home)
    const first = await start()
    await first.getRepo(did)
    takeCalls()
    for (const each of [account, unheld])
      relay.emit('#account', { did: each.did, active: false, status: 'takendown' })
    relay.emit('#account', { did, active: false, status: 'deactivated' })
    await until(() => first.files().length === 0)
    await expectTakenDown(first, did)
    await first.stop()
    const gateway = await start()
    for (const each of [account, unheld]) await expectTakenDown(gateway, each.did)
    expect(takeCalls()).toEqual([])
    lift(relay, did)
    await until(async () => (await gateway.getRepo(did)).status === 200)
  },
)

test("with --relay-takedowns=false the PDS's word stands", async () => {
  const { relay, account, did, start } = await prepare({ relayTakedowns: false })
  const gateway = await start()
  await gateway.getRepo(did)
  relay.emit('#account', { did, active: false, status: 'takendown' })
  await until(() => gateway.files().length === 0)
  expectRepo(await gateway.getRepo(did), account.repo.starLite())
})

test.each([
  ['a DID', ({ did }) => did],
  ['a host', ({ home }) => home.name],
])(
  '--block of %s deletes its files unasked, with no --follow, and a slip in the list unblocks nothing',
  async (_name, lineOf) => {
    const block = join(await scratchFolder(), 'block')
    writeFileSync(block, '# no one yet\n')
    const { network, hosts, account, did, cacheDir, start, takeCalls } = await prepare({
      follow: false,
      maxStaleness: '1h',
      block,
    })
    const other = await network.add(hosts[1])
    const first = await start()
    for (const each of [account, other]) await first.getRepo(each.did)
    takeCalls()
    writeFileSync(block, `${lineOf(account)}\n`)
    await until(() => filesWith(cacheDir, SECRET).length === 0)
    await expectTakenDown(first, did)
    writeFileSync(block, `${lineOf(account)} oops\n`)
    await until(() => first.logs.some(({ msg }) => msg.includes('line 1 of the block list')))
    await first.stop()
    const gateway = await start({ maxStaleness: 0 })
    await expectTakenDown(gateway, did)
    expect(takeCalls()).toEqual([])
    expectRepo(await gateway.getRepo(other.did), other.repo.starLite())
    writeFileSync(block, '')
    await until(async () => (await gateway.getRepo(did)).status === 200)
  },
)

test('a block list that cannot be read keeps the gateway from starting', async () => {
  const cacheDir = await scratchFolder()
  expect(
    await starLite(['serve', '--port', '0', '--cache-dir', cacheDir, '--block', join(cacheDir, 'nothing')]),
  ).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('the block list'),
  })
})

test('a second gateway on the same folder cannot read its deletes, so it serves nothing stale', async () => {
  const { account, did, start } = await prepare()
  const first = await start()
  await first.getRepo(did)
  await account.write({ [`${POST}/secret`]: null })
  await counted(first, 'journaled', 1)
  account.home.fault = down
  expectError(await (await start({ maxStaleness: '1h' })).getRepo(did), 502, 'UpstreamFailure')
})
