import { readdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { inspectFolder, readFolder } from '../../../src/index.ts'
import { useFastClock } from '../../support/clock.js'
import { provableEvent } from '../../support/firehose.js'
import { linesOf, onTerminal } from '../../support/folder.js'
import { startGateway } from '../../support/gateway.js'
import { changesByAtproto } from '../../support/history.js'
import { serve } from '../../support/http.js'
import { tidOf } from '../../support/records.js'
import { frameOf } from '../../support/relay.js'
import { replay, tableOf } from '../../support/replay.js'
import { blockOf, makeRepo } from '../../support/repo.js'
import { sendJson } from '../../support/stand-in.js'
import { expectBytes, scoped } from '../../support/suite.js'
import { until } from '../../support/system.js'
import { C, D, inactive, nameOf, refusing } from '../support.js'
import { eventually, prepareLive, spawnCommand } from './support.js'

const NEW = `${C}/new`
const other = blockOf(Buffer.from('another record'))

async function following(options, count) {
  const scene = await prepareLive(count)
  const run = scene.follow({ accounts: scene.dids, ...options })
  await run.hasResults(scene.dids.length)
  return { ...scene, run, account: scene.accounts[0] }
}

test('a proven commit gives the lines of a diff with no call, and the file catches up by itself', async () => {
  const { account, relay, changes, calls, unpacked, sync } = await following()
  const [before, from] = [calls(), changes.length]
  relay.emit('#commit', await account.write({ [NEW]: { é: 1 }, [`${C}/k0`]: null, [`${D}/k1`]: { n: 9 } }))
  await until(() => changes.length === from + 3)
  const live = changes.slice(from)
  expect(live.map(({ action, key, cid }) => [action, key, cid])).toEqual(
    await changesByAtproto(...account.versions),
  )
  const { did, rev } = account.repo
  expect(live[1]).toEqual({
    action: 'create',
    did,
    collection: C,
    rkey: 'new',
    rev,
    key: NEW,
    uri: `at://${did}/${NEW}`,
    cid: live[1].cid,
    value: { é: 1 },
  })
  await eventually(() => unpacked(nameOf(account)).equals(account.repo.starLite())).toBe(true)
  expect(calls()).toBe(before)
  await expect(sync()).rejects.toThrow('another sync is running')
})

test('a slice follows commits inside and outside its collections, and is current at exit', async () => {
  const { account, relay, changes, calls, run, command, dir } = await following({ collections: C })
  const before = calls()
  for (let n = 0; n < 12; n++)
    relay.emit(
      '#commit',
      await account.write({ [`${n % 2 ? C : D}/k${n % 5}`]: n % 3 ? { n: n + 10 } : null }),
    )
  relay.emit('#commit', await account.write({ [NEW]: {} }))
  await until(() => changes.at(-1).key === NEW)
  await run.stop()
  const held = Object.entries(tableOf([account.repo])[account.did]).filter(([key]) => key.startsWith(C))
  expect(replay(changes)).toEqual({ [account.did]: Object.fromEntries(held) })
  expect(await Array.fromAsync(readFolder(dir), ({ key, cid }) => [key, cid])).toEqual(held)
  expect((await inspectFolder(dir)).accounts[0].rev).toBe(account.repo.rev)
  expect([calls(), run.warnings, (await command('verify dir')).code]).toEqual([before, [], 0])
})

const LIES = {
  'hides an operation': ({ ops, blocks }) => ({ ops: ops.slice(0, 1), blocks }),
  'invents a record': ({ ops, blocks }) => ({
    ops: [...ops, { action: 'create', path: `${C}/x`, cid: other.cid }],
    blocks: [...blocks, other],
  }),
  'invents a delete': ({ ops, blocks }) => ({
    ops: [...ops, { action: 'delete', path: `${C}/x`, cid: null, prev: other.cid }],
    blocks,
  }),
  'has no prev': ({ ops, blocks }) => ({
    ops: ops.map(({ action, path, cid }) => ({ action, path, cid })),
    blocks,
  }),
  'has no nodes': ({ ops, blocks }) => ({ ops, blocks: blocks.slice(0, 1) }),
  'lacks its record': ({ ops, blocks }) => ({
    ops,
    blocks: blocks.filter(({ cid }) => !cid.equals(ops[0].cid)),
  }),
  'has a block that is not its hash': ({ ops, blocks }) => ({
    ops,
    blocks: blocks.map((block) => (block.cid.equals(ops[0].cid) ? { ...block, bytes: other.bytes } : block)),
  }),
  'has operations that are no list': ({ blocks }) => ({ ops: 7, blocks }),
}

test.each(Object.keys(LIES))('an event that %s costs one diff, and the next is live again', async (lie) => {
  const { account, relay, changes, calls, isCurrent } = await following()
  const [before, from] = [calls(), changes.length]
  relay.emit('#commit', await account.write({ [NEW]: { n: 7 }, [`${C}/k0`]: null }, LIES[lie]))
  await isCurrent()
  relay.emit('#commit', await account.write({ [NEW]: { n: 8 } }))
  await isCurrent()
  expect([calls() - before, account.host.whole, changes.length - from]).toEqual([1, 1, 3])
})

test('a commit under another key is never listed, and holds up no true one while the PDS is down', async () => {
  const { account, relay, changes, isCurrent, run } = await following()
  const old = account.repo
  account.on.getRepo = refusing(500, 'InternalServerError')
  const event = await account.write({ [NEW]: {} })
  const forged = await makeRepo({ keySeed: 9, records: [[`${C}/forged`, {}]], rev: account.repo.rev })
  relay.emit('#commit', await provableEvent(old, forged))
  relay.emit('#commit', event)
  await isCurrent()
  await run.hasResults(2)
  expect(changes.filter(({ key }) => key.endsWith('forged'))).toEqual([])
})

test('a key is believed for five minutes, and after #identity not at all', async () => {
  const clock = useFastClock()
  const { account, relay, changes, calls, isCurrent } = await following()
  for (const announce of [() => clock.skip(301_000), () => relay.emit('#identity', { did: account.did })]) {
    const [old, oldKey] = [account.repo, account.keySeed++]
    await account.write({ [NEW]: { n: oldKey } })
    const stolen = await makeRepo({ keySeed: oldKey, records: [[`${C}/stolen`, {}]], rev: account.repo.rev })
    announce()
    relay.emit('#commit', await provableEvent(old, stolen))
    await isCurrent()
  }
  expect(changes.filter(({ key }) => key.endsWith('stolen'))).toEqual([])

  await setTimeout(100)
  clock.skip(301_000)
  const before = [calls(), calls('document') + 1]
  for (const n of [10, 11]) relay.emit('#commit', await account.write({ [NEW]: { n } }))
  await isCurrent()
  expect([calls(), calls('document')]).toEqual(before)
})

test("events that come during an account's download are applied after it, with no second call", async () => {
  const { accounts, dids, relay, follow, isCurrent, calls } = await prepareLive()
  const [account] = accounts
  const { promise, resolve } = Promise.withResolvers()
  const exported = account.repo.car()
  account.host.on.getRepo = resolve
  follow({ accounts: dids })
  const response = await promise
  for (const n of [1, 2, 3])
    relay.emit('#commit', await account.write({ [NEW]: { n }, [`${D}/k${n - 1}`]: null }))
  await setTimeout(200)
  response.writeHead(200).end(exported)
  await isCurrent()
  await setTimeout(700)
  expect(calls()).toBe(1)
})

test('a restart goes on from the cursor, and asks no PDS', async () => {
  const { accounts, dids, relay, run, follow, isCurrent, calls, changes } = await following({}, 3)
  relay.emit('#commit', await accounts[0].write({ [NEW]: {} }))
  await isCurrent()
  await run.stop()
  const [before, from] = [calls(), changes.length]
  relay.emit('#commit', await accounts[1].write({ [`${C}/k0`]: null }))
  const again = follow({ accounts: dids })
  await isCurrent()
  await again.hasResults(3)
  await setTimeout(300)
  expect([calls(), changes.length - from, again.warnings]).toEqual([before, 1, []])
})

const LOSSES = {
  'has dropped old events': (relay) => (
    (relay.kept = []),
    relay.emit('#identity', { did: 'did:web:a.example' })
  ),
  'has begun its numbers again': (relay) => {
    Object.assign(relay, { kept: [], seq: 0 })
    for (let n = 0; n < 9; n++) relay.emit('#identity', { did: 'did:web:a.example' })
  },
  'refuses the cursor': (relay) => Object.assign(relay, { kept: [], seq: 0, refusesFutureCursors: true }),
  'says nothing to the cursor': (relay) =>
    Object.assign(relay, { kept: [], seq: 0, waitsForFutureCursors: true }),
}

test.each(Object.keys(LOSSES))(
  'if the relay %s, every account is checked, and then followed',
  async (loss) => {
    const { accounts, relay, run, follow, isCurrent } = await following({}, 2)
    for (const n of [1, 2, 3, 4]) relay.emit('#commit', await accounts[0].write({ [NEW]: { n } }))
    await isCurrent()
    await run.stop()
    await accounts[1].write({ [`${C}/k0`]: null })
    LOSSES[loss](relay)
    const again = follow()
    await isCurrent()
    expect(again.warnings).toContainEqual(expect.stringContaining('every account is checked'))
    await until(() => relay.clients.size === 1)
    relay.emit('#commit', await accounts[0].write({ [NEW]: null }))
    await isCurrent()
  },
)

test('silence proves nothing: a change with no event is found within a day, or while the relay is away', async () => {
  const clock = useFastClock()
  const { account, relay, isCurrent } = await following()
  relay.emit('#commit', await account.write({ [NEW]: {} }))
  await isCurrent()
  await account.write({ [`${C}/k0`]: null })
  clock.skip(23 * 3_600_000)
  await isCurrent()
  relay.isDown = true
  relay.disconnect()
  await account.write({ [`${C}/k1`]: null })
  await setTimeout(200)
  clock.skip(20_000)
  await isCurrent()
})

test('no bad frame stops the run, and what it may have hidden is found', async () => {
  const { account, relay, isCurrent, run } = await following()
  await account.write({ [NEW]: {} })
  for (const frame of [
    Buffer.from('junk'),
    'text',
    frameOf('#commit', { seq: 1 }),
    frameOf('#future', {}),
    Buffer.alloc(6 << 20),
  ])
    relay.send(frame)
  await isCurrent()
  await until(() => relay.cursors.length === 2)
  relay.emit('#commit', { repo: account.did, rev: 7, blocks: 'x', commit: null })
  relay.emit('#commit', await account.write({ [NEW]: null }))
  await isCurrent()
  expect(run.warnings[0]).toMatch(/not valid CBOR.*every account is checked/)
})

test("the relay's word that an account has gone is only a reason to ask its PDS", async () => {
  const { account, relay, changes, calls, isCurrent, dir } = await following({ prune: true })
  const { did } = account
  relay.emit('#account', { did, active: false, status: 'deleted' })
  await until(() => calls('getRepoStatus') === 1)
  await setTimeout(100)
  await isCurrent()
  expect(readdirSync(dir)).toContain(nameOf(account))

  account.host.on.getRepoStatus = inactive(account, 'takendown')
  relay.emit('#account', { did, active: false, status: 'takendown' })
  await eventually(() => changes.at(-1)).toEqual({ action: 'account', did, status: 'takendown' })
  delete account.host.on.getRepoStatus
  relay.emit('#account', { did, active: true })
  await isCurrent()
})

test('if a file is lost while it is behind, records that came and went since are still deleted', async () => {
  const { account, relay, isCurrent, dir, run, unpacked } = await following()
  relay.emit('#commit', await account.write({ [NEW]: {} }))
  await isCurrent()
  rmSync(join(dir, nameOf(account)))
  await account.write({ [NEW]: null })
  await isCurrent()
  await run.stop()
  expectBytes(unpacked(nameOf(account)), account.repo.starLite())
  expect(run.warnings).toEqual([expect.stringContaining('could not take its live commits (it is missing)')])
})

test('what a gateway gives is brought up to the PDS before it is followed', async () => {
  const { accounts, dids, upstream, follow, isCurrent } = await prepareLive()
  const gateway = await scoped(startGateway(upstream.url, { maxStaleness: '1h' }))
  await (await fetch(`${gateway.url}/xrpc/com.atproto.sync.getRepo?did=${dids[0]}`)).arrayBuffer()
  await accounts[0].write({ [`${C}/k0`]: null })
  follow({ accounts: dids }, { gateway: gateway.url })
  await isCurrent()
  expect(accounts[0].host.whole).toBe(1)
})

test('--using adds the accounts that are listed or that write to the collection, and --all adds any', async () => {
  const { accounts, dids, relay, follow, isCurrent } = await prepareLive(6)
  relay.byCollection = { [C]: dids.slice(0, 3) }
  const run = follow({ using: C })
  await isCurrent(accounts.slice(0, 3))
  relay.emit('#commit', await accounts[4].write({ [`${D}/new`]: {} }))
  relay.emit('#commit', await accounts[3].write({ [NEW]: {} }))
  await isCurrent(accounts.slice(0, 4))
  await run.stop()
  relay.repos = [{ did: dids[4], active: true }]
  follow({ all: true })
  await isCurrent(accounts.slice(0, 5))
  relay.emit('#identity', { did: 'did:key:unsupported' })
  relay.emit('#account', { did: dids[5], active: true })
  await isCurrent()
})

test('a list that fails is tried again, and the held accounts are followed meanwhile', async () => {
  const { accounts, dids, relay, follow, isCurrent, sync } = await prepareLive(2)
  await sync({ accounts: dids[0] })
  relay.byCollection = undefined
  await expect(sync({ using: C, relayUrl: relay.url })).rejects.toThrow('listReposByCollection')
  await accounts[0].write({ [NEW]: {} })
  const run = follow({ using: C })
  await isCurrent(accounts.slice(0, 1))
  relay.byCollection = { [C]: dids }
  await isCurrent()
  expect(run.warnings).toEqual([expect.stringContaining('could not be read, and is tried again')])
})

test('three shards together hold each account exactly once', async () => {
  const { accounts, dids, relay, cwd, env, command } = await prepareLive(24, 1)
  relay.repos = dids.slice(0, 16).map((did) => ({ did }))
  const flags = ['--all', '--follow', '--relay-url', relay.url.replace('http', 'ws'), '--changes', '-']
  const runs = [0, 1, 2].map((k) => spawnCommand({ cwd, env }, ['sync', k, '--shard', `${k}/3`, ...flags]))
  await until(() => relay.clients.size === 3, 60_000)
  for (const account of accounts) relay.emit('#commit', await account.write({ [NEW]: {} }))
  const tables = () => runs.map(({ output }) => replay(linesOf(output.stdout)))
  await eventually(() => Object.assign({}, ...tables())).toEqual(tableOf(accounts.map(({ repo }) => repo)))
  expect(await Promise.all(runs.map(({ stop }) => stop('SIGTERM')))).toEqual([0, 0, 0])
  const held = await Promise.all(
    [0, 1, 2].map(async (k) => (await inspectFolder(join(cwd, String(k)))).accounts),
  )
  expect(
    held
      .flat()
      .map(({ did, rev }) => [did, rev])
      .sort(),
  ).toEqual(accounts.map(({ did, repo }) => [did, repo.rev]).sort())
  expect(held.map((each) => each.map(({ did }) => did))).toEqual(
    tables().map((table) => Object.keys(table).sort()),
  )
  // By `printf %s DID | sha256sum`, whose first 12 digits are taken modulo 3.
  expect(held.map(({ length }) => length)).toEqual([4, 12, 8])

  const { stderr } = await command('sync 0 --shard 1/3')
  expect(stderr).toContain(`${held[0].length} of the folder's accounts are not in shard 1/3`)
  expect(readdirSync(join(cwd, '0'))).toHaveLength(held[0].length + 1)
})

test('after kill -9 a run that does not follow has the files catch up, with no network', async () => {
  const scene = await prepareLive()
  const {
    accounts: [account],
    relay,
    command,
    unpacked,
    read,
  } = scene
  const run = spawnCommand(scene, [
    'sync',
    'dir',
    account.did,
    '--follow',
    '--relay-url',
    relay.url,
    '--changes',
    'log',
  ])
  await until(() => account.host.calls.getRepo, 60_000)
  relay.emit('#commit', await account.write({ [NEW]: {} }))
  await until(() => String(read('log')).includes(NEW))
  await run.stop('SIGKILL')
  const { text } = await command('sync dir --replay --plc-url http://127.0.0.1:1')
  expect(replay(linesOf(text))).toEqual(tableOf([account.repo]))
  expectBytes(unpacked(nameOf(account)), account.repo.starLite())
})

test('lines that a pipe never gave to its reader come again, though the run was stopped cleanly', async () => {
  const scene = await prepareLive()
  const {
    accounts: [account],
    relay,
    command,
  } = scene
  const flags = `--follow --relay-url ${relay.url} --changes -`
  const run = spawnCommand(scene, `sync dir ${account.did} ${flags}`.split(' '))
  await until(() => run.output.stdout !== '', 60_000)
  run.child.stdout.destroy()
  await run.stop('SIGTERM')
  expect(replay(linesOf((await command('sync dir --changes -')).text))).toEqual(tableOf([account.repo]))
})

test('--identities gives the verified handle first, and each change of it', async () => {
  const { accounts, dids, relay, follow, changes } = await prepareLive()
  const [account] = accounts
  const [did] = dids
  const claim = (handle) => (account.host.document.alsoKnownAs = [`at://${handle}`])
  const pointers = {
    'alice.example.com': did,
    'new.example.com': did,
    'bob.example.com': 'did:web:bob.example.com',
  }
  claim('alice.example.com')
  await follow(
    { accounts: did, identities: true },
    { resolveHandle: async (handle) => pointers[handle] },
  ).hasResults(1)
  expect(changes[0]).toEqual({ action: 'identity', did, handle: 'alice.example.com' })
  for (const [claimed, handle] of [
    ['bob.example.com', 'handle.invalid'],
    ['new.example.com', 'new.example.com'],
  ]) {
    claim(claimed)
    relay.emit('#identity', { did, handle: 'forged.example.com' })
    await eventually(() => changes.at(-1)).toEqual({ action: 'identity', did, handle })
  }
  expect(changes.filter(({ action }) => action === 'identity')).toHaveLength(3)
})

test('with follow, replay gives a new consumer every record and then goes on', async () => {
  const { accounts, dids, relay, follow, isCurrent, sync } = await prepareLive(2)
  await sync({ accounts: dids, onChange: undefined })
  follow({ replay: true })
  await isCurrent()
  relay.emit('#commit', await accounts[0].write({ [NEW]: {} }))
  await isCurrent()
})

test('a terminal shows the lag, the backlog and the accounts in each state', async () => {
  const scene = await prepareLive(2)
  scene.accounts[1].host.on.getRepo = refusing(400, 'RepoTakendown')
  const line = `timeout --foreground 8 star-lite sync dir ${scene.dids.join(' ')} --follow --relay-url ${scene.relay.url}`
  const { text } = await onTerminal(scene, line)
  expect(text).toContain('2 checks: 1 downloaded, 0 patched, 0 unchanged, 1 inactive')
  expect(text).toMatch(/lag 0\.0 s; backlog 0; accounts: 1 (active, 1 takendown|takendown, 1 active)/)
})

test.each([
  ['--follow', 'needs a relay: give --relay-url'],
  ['--using a.b.c', '--using needs a relay'],
  ['--using a.b.* --relay-url ws://127.0.0.1:1', 'one whole collection'],
  ['--all --relay-url relay.example.com', '--relay-url'],
  ['--shard 3/3', 'K from 0 to N-1'],
  ['--identities', '--changes'],
  ['--tap', '--tap needs a value'],
  ['--tap 99999 --relay-url ws://127.0.0.1:1', 'PORT or HOST:PORT'],
  ['--tap 0.0.0.0:2480 --relay-url ws://127.0.0.1:1', 'STAR_LITE_TAP_PASSWORD'],
  ['--webhook example.com --relay-url ws://127.0.0.1:1', 'http:// or https://'],
])('%s is refused before anything is written', async (flags, message) => {
  const { command, cwd, dids } = await prepareLive()
  const { code, stderr } = await command(`sync dir ${dids[0]} ${flags}`)
  expect([code, stderr, readdirSync(cwd)]).toEqual([2, expect.stringContaining(message), ['list']])
})

test('silent did:web hosts hold up no look-up at the directory', async () => {
  const clock = useFastClock()
  const { accounts, dids, relay, upstream, follow, changes } = await prepareLive()
  let isSilent = false
  const webs = []
  for (let seed = 2; seed < 20; seed++) {
    const site = await scoped(
      serve((_request, response) => isSilent || sendJson(response, 200, host.document)),
    )
    const did = `did:web:localhost%3A${new URL(site.url).port}`
    const [old, next] = [
      await makeRepo({ seed, did, count: 1 }),
      await makeRepo({ seed, did, count: 2, rev: tidOf(1.76e15) }),
    ]
    const host = upstream.host(old)
    webs.push(await provableEvent(old, next))
  }
  await follow({ accounts: [...dids, ...webs.map(({ repo }) => repo)] }).hasResults(19)
  isSilent = true
  clock.skip(301_000)
  for (const event of [...webs, await accounts[0].write({ [NEW]: {} })]) relay.emit('#commit', event)
  await eventually(() => changes.at(-1).key, 8000).toBe(NEW)
})

test('an account with frequent gaps is still asked daily whether it is active', async () => {
  const clock = useFastClock()
  const { account, relay, changes, isCurrent, run } = await following()
  relay.emit('#commit', await account.write({ [NEW]: {} }))
  await isCurrent()
  clock.skip(10 * 3_600_000)
  relay.emit('#commit', await account.write({ [NEW]: null }, LIES['has no nodes']))
  await run.hasResults(2)
  account.host.on.getRepoStatus = inactive(account, 'takendown')
  clock.skip(3 * 3_600_000)
  await eventually(() => changes.at(-1).status).toBe('takendown')
})

test('a stop waits for no handle, and a run with no consumer says that changes gather', async () => {
  const { accounts, dids, follow } = await prepareLive()
  accounts[0].host.document.alsoKnownAs = ['at://alice.example.com']
  const asked = Promise.withResolvers()
  const run = follow(
    { accounts: dids, identities: true },
    { resolveHandle: () => new Promise(asked.resolve) },
  )
  await asked.promise
  await run.stop()
  const { warnings } = follow({ onChange: undefined })
  await eventually(() => warnings).toEqual([expect.stringContaining('will gather on the disk')])
})
