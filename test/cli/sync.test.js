import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { zstdDecompressSync } from 'node:zlib'
import { describe, expect, test } from 'vitest'
import { stemOf } from '../../src/store/folder/names.ts'
import { readRecords, RepoClient, verifyRepo } from '../../src/index.ts'
import { BIN } from '../support/command.js'
import { folderWith, linesOf, namesIn, onTerminal } from '../support/folder.js'
import { hostVersions } from '../support/history.js'
import { serve } from '../support/http.js'
import { accountRecords, tidOf } from '../support/records.js'
import { replay, tableOf } from '../support/replay.js'
import { makeRepo } from '../support/repo.js'
import { sendJson, startStandIn } from '../support/stand-in.js'
import { describeWith, expectBytes, scoped, setUp, stalling } from '../support/suite.js'
import { run, until } from '../support/system.js'

const repos = await Promise.all(Array.from({ length: 12 }, (_, seed) => makeRepo({ seed, count: 40 })))
const dids = repos.map(({ did }) => did)
const nameOf = (did) => `${did.replaceAll(':', '-')}.star-lite.zst`
const refusing = (status, error, headers) => (response) => sendJson(response, status, { error }, headers)

async function prepare(files) {
  const upstream = await scoped(startStandIn())
  const accounts = repos.map((repo) => hostVersions(upstream, [repo]))
  const folder = await folderWith({ list: dids.join('\n'), ...files }, upstream.url)
  const client = new RepoClient({ plcUrl: upstream.url, allowPrivateUpstreams: true })
  await scoped({ stop: () => client.close() })
  return { upstream, accounts, client, dir: join(folder.cwd, 'dir'), ...folder }
}

test('one account that fails stops no other, passing faults are tried again, and the summary names the causes', async () => {
  const { command, accounts, dir, read } = await prepare({
    list: `${dids.join('\r\n')}\r\n\r\nnot an account\r\n${dids[0]}\r\ndid:plc:unknown`,
  })
  accounts[0].on.getRepo = refusing(500, 'Broken')
  accounts[1].on.getRepo = (response, { call, usual }) => (call === 1 ? response.destroy() : usual())
  accounts[2].on.getRepo = (response, { call, usual }) =>
    call < 3 ? refusing(429, 'Slow', { 'retry-after': 1 })(response) : usual()
  accounts[3].on.getRepo = refusing(400, 'RepoTakendown')
  const { code, stderr } = await command('sync dir --from list --changes log')
  expect(code).toBe(1)
  for (const part of [
    '13 accounts: 10 downloaded, 0 patched, 0 unchanged, 1 inactive, 2 failed',
    `failed: ${dids[0]}: UpstreamFailure`,
    'did:plc:unknown: RepoNotFound',
    'line 14 of list',
  ])
    expect(stderr).toContain(part)
  const kept = repos.filter((_, index) => index !== 0 && index !== 3)
  expect(namesIn(dir)).toEqual(kept.map(({ did }) => nameOf(did)).sort())
  for (const repo of kept) expectBytes(zstdDecompressSync(read(`dir/${nameOf(repo.did)}`)), repo.starLite())
  expect([replay(linesOf(read('log'))), accounts[0].calls.getRepo]).toEqual([tableOf(kept), 3])
  expect(linesOf(read('log'))).toContainEqual({ action: 'account', did: dids[3], status: 'takendown' })
})

test('with a list, an account at its held rev costs no call, and a changed one a diff', async () => {
  const { client, upstream, accounts, dir } = await prepare()
  const list = await scoped(
    serve(({ url }, response) => {
      const at = Number(new URL(url, 'http://list').searchParams.get('cursor'))
      const page = accounts.slice(at, at + 5).map(({ repo: { did, rev } }) => ({ did, rev, active: true }))
      sendJson(response, 200, { repos: page, cursor: page.length > 0 ? String(at + 5) : undefined })
    }),
  )
  expect(await client.sync(dir, { list: list.url })).toMatchObject({ downloaded: 12, failures: [] })
  hostVersions(upstream, [
    repos[0],
    await makeRepo({ seed: 0, records: [...accountRecords(0, 40)].slice(1), rev: tidOf(1.76e15) }),
  ])
  const changes = []
  expect(
    await client.sync(dir, { list: list.url, onChange: (change) => changes.push(change) }),
  ).toMatchObject({ patched: 1, unchanged: 11 })
  expect(changes).toMatchObject([{ action: 'delete', did: dids[0] }])
  expect(accounts.map(({ calls }) => calls.getRepo + calls.document)).toEqual([3, ...Array(11).fill(2)])
})

test.each([
  ['paused', false],
  ['stalled', false],
  ['paused', true],
])('a host that is %s holds up no other (through a gateway: %s)', async (how, through) => {
  const { upstream, gateway } = await setUp()
  const slow = await scoped(startStandIn())
  const stuck = await Promise.all(Array.from({ length: 80 }, (_, n) => makeRepo({ seed: 100 + n, count: 1 })))
  for (const repo of stuck)
    upstream.host(
      slow.host(repo, {
        getRepo: how === 'paused' ? refusing(429, 'Slow', { 'retry-after': 600 }) : () => {},
      }).repo,
      { pds: slow.url },
    )
  for (const repo of repos) upstream.host(repo)
  const client = new RepoClient({
    plcUrl: upstream.url,
    allowPrivateUpstreams: true,
    gateway: through ? gateway.url : undefined,
    upstreamIdleTimeout: '10min',
  })
  await scoped({ stop: () => client.close() })
  const stop = new AbortController()
  const done = []
  const onResult = ({ did }) => done.push(did) === repos.length && stop.abort('enough')
  const accounts = [...stuck, ...repos].map(({ did }) => did)
  await expect(
    client.sync((await folderWith()).cwd, { accounts, concurrency: 4, signal: stop.signal, onResult }),
  ).rejects.toBe('enough')
  expect(done.sort()).toEqual(dids.toSorted())
})

test('changes that were handed over are undone, though their version never became the file', async () => {
  const { client, upstream, dir } = await prepare()
  const changes = []
  const sync = (fails) =>
    client.sync(dir, {
      accounts: dids[0],
      onChange: (change) => changes.push(change) && fails && Promise.reject(new Error('killed')),
    })
  await sync()
  hostVersions(upstream, [await makeRepo({ seed: 0, count: 41, rev: tidOf(1.76e15) })])
  await expect(sync(true)).rejects.toThrow('killed')
  hostVersions(upstream, [await makeRepo({ seed: 0, count: 40, rev: tidOf(1.77e15) })])
  await sync()
  expect(replay(changes)).toEqual(tableOf([repos[0]]))
})

test("an inactive account's file is kept unless pruned, its return is restated, and other files are left alone", async () => {
  const { command, accounts, upstream, dir, read } = await prepare()
  await command(`sync dir ${dids[0]} ${dids[1]} --changes log`)
  const foreign = [
    'notes.txt',
    'did-plc-notes.star-lite.zst',
    `${dids[2].replaceAll(':', '-')}@rev.star-lite.zst`,
  ]
  for (const name of foreign) writeFileSync(join(dir, name), repos[2].starLite())
  accounts[0].on.getRepo = refusing(400, 'RepoDeactivated')
  for (const round of [1, 2])
    expect([round, (await command('sync dir --changes log')).code]).toEqual([round, 0])
  expect(linesOf(read('log')).slice(80)).toEqual([{ action: 'account', did: dids[0], status: 'deactivated' }])
  hostVersions(upstream, [repos[0]])
  await command('sync dir --changes log')
  expect(replay(linesOf(read('log')))).toEqual(tableOf(repos.slice(0, 2)))
  accounts[0].on.getRepo = refusing(400, 'RepoNotFound')
  await command('sync dir --prune')
  expect(namesIn(dir)).toEqual([...foreign, nameOf(dids[1])].sort())
  expect(await command('sync dir --collection a.b.c')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('same --collection'),
  })
})

test('names are safe on Windows and on a case-blind disk, and no two DIDs share one', () => {
  const odd = [
    'did:web:a.test',
    'did:web:A.test',
    'did:web:a.test%3A80',
    'did:web:a.test-80',
    `did:web:${'a.'.repeat(400)}a`,
    `did:web:${'a.'.repeat(400)}b`,
    'did:plc:a:b',
    'did:plc:a-b',
  ]
  const names = odd.map((did) => `${stemOf(did)}.star-lite.zst`)
  expect([new Set(names).size, names.filter((name) => !/^[a-z0-9.-]{1,150}$/.test(name))]).toEqual([
    odd.length,
    [],
  ])
})

describe('a run that is stopped says why, and the next loses no change', () => {
  const expectWholeAfter = async ({ command }, earlier) =>
    expect(
      replay([...earlier, ...linesOf((await command('sync dir --from list --changes -')).text)]),
    ).toEqual(tableOf(repos))
  const shell = ({ cwd, env }, line) =>
    run('bash', ['-c', `set -o pipefail; ${line}`, process.execPath, BIN], { cwd, env })

  test('a full disk', async () => {
    const folder = await prepare()
    // A limit on file size makes a write fail part-way, as a full disk does, and needs no privilege.
    // It is in KiB: an empty database takes 100, and the changes 240.
    expect(await shell(folder, 'ulimit -f 200; "$0" "$1" sync dir --from list --changes log')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('the disk is full'),
    })
    await expectWholeAfter(folder, linesOf(folder.read('log')))
  })

  test('a closed pipe', async () => {
    const folder = await prepare()
    const { code, text, stderr } = await shell(folder, '"$0" "$1" sync dir --from list --changes - | head -3')
    expect([code, stderr]).toEqual([1, expect.stringContaining('closed the pipe')])
    await expectWholeAfter(folder, linesOf(text))
  })

  test('Ctrl-C, before which a second run is refused', async () => {
    const folder = await prepare({ log: '{"action":"create","di' })
    const stall = stalling(repos[5].car(), 1000)
    folder.accounts[5].on.getRepo = stall.handler
    const child = spawn(process.execPath, [BIN, 'sync', 'dir', '--from', 'list', '--changes', 'log'], folder)
    const said = Array.fromAsync(child.stderr)
    await stall.reached
    await until(() => namesIn(folder.dir).length > 3)
    expect(await folder.command('sync dir/../dir')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('another sync is running'),
    })
    child.kill('SIGINT')
    expect([(await once(child, 'exit'))[0], (await said).join('')]).toEqual([
      130,
      expect.stringContaining('interrupted'),
    ])
    hostVersions(folder.upstream, [repos[5]])
    await expectWholeAfter(folder, linesOf(folder.read('log')))
  })
})

describeWith(['script'], 'on a terminal', () => {
  test('sync shows its progress, and the hosts that it waits for', async () => {
    const folder = await prepare()
    folder.accounts[11].on.getRepo = (response, { call, usual }) =>
      call > 1
        ? usual()
        : until(() => namesIn(folder.dir).length === 11).then(() =>
            refusing(429, 'Slow', { 'retry-after': 2 })(response),
          )
    expect((await onTerminal(folder, 'star-lite sync dir --from list')).text).toMatch(
      /\[=+ *\] 11\/12 done, 0 failed, [\d.]+\/s, \d+ s left, waiting for 127/,
    )
  })
})

const [a] = dids

test('a signal ends every call that waits, with its reason', async () => {
  const { client, accounts, cwd } = await prepare()
  accounts[0].on.getRepo = () => {}
  accounts[1].on.getRepo = stalling(repos[1].car(), 2000).handler
  accounts[2].on.getRepo = refusing(429, 'Slow', { 'retry-after': 20 })
  for (const call of [
    (signal) => verifyRepo(new ReadableStream(), { signal }),
    (signal) => readRecords(repos[0].car(), { signal, signingKey: () => new Promise(() => {}) }).next(),
    ...dids
      .slice(0, 3)
      .flatMap((did) => [
        (signal) => Array.fromAsync(client.records(did, { signal })),
        (signal) => client.download(did, join(cwd, 'a.car'), { signal }),
      ]),
  ])
    await expect(call(AbortSignal.timeout(100))).rejects.toMatchObject({ name: 'TimeoutError' })
  expect(readdirSync(cwd)).toEqual(['list'])
})

test('verify takes --json and --did, and get takes its gateway from the environment', async () => {
  const { upstream, gateway } = await setUp()
  upstream.host(repos[0])
  const { command, env, cwd } = await folderWith({ other: repos[1].car() }, upstream.url)
  await command(`get ${a} -o mine.car`, { env: { ...env, STAR_LITE_GATEWAY: gateway.url } })
  expect([gateway.files().length, readFileSync(join(cwd, 'mine.car')).length]).toEqual([
    1,
    repos[0].car().length,
  ])
  const { code, text } = await command(`verify mine.car other --did ${a} --json`)
  expect([code, linesOf(text)]).toMatchObject([
    1,
    [
      { file: 'mine.car', ok: true, did: a, records: 40, signedBy: repos[0].signingKey },
      { file: 'other', ok: false, error: 'WrongAccount' },
    ],
  ])
})
