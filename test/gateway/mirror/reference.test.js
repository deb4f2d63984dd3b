// A mirror of two reference PDSes, behind a relay that carries only one of them.
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { decode } from '@ipld/dag-cbor'
import { expect, onTestFinished, test } from 'vitest'
import WebSocket from 'ws'
import { atprotoWalk } from '../../../bench/support/peers.js'
import { RepoClient } from '../../../src/index.ts'
import { repoPath, spawnGateway } from '../../support/command.js'
import { convert } from '../../support/format.js'
import { get } from '../../support/http.js'
import { seeded } from '../../support/random.js'
import { replay } from '../../support/replay.js'
import { blockOf } from '../../support/repo.js'
import { expectBytes, expectError, scoped, scratchFolder } from '../../support/suite.js'
import { readFrame, startTwoPdses } from '../../support/two-pdses.js'
import { heldBy, writerFor } from '../../support/writer.js'
import { eventually } from '../../sync/live/support.js'
import { fileOf, inOrder, pagesOf, settled, untar } from './support.js'

/** Takes the tar, subscribes from its cursor, and skips the revs that it has. It reads with @atproto/repo. */
async function consume(mirror) {
  const tar = await untar(mirror)
  const [table, revs] = [{}, {}]
  const take = async (bytes) => {
    const { commit, records } = await atprotoWalk(await convert(bytes, 'car'))
    const { did, rev } = decode(commit)
    revs[did] = rev
    table[did] = Object.fromEntries(records.map(([key, record]) => [key, String(blockOf(record).cid)]))
  }
  for (const name of tar.names) if (name !== 'pending.txt') await take(tar.read(name))
  for (const did of tar.pending ?? []) await take((await get(mirror.url + repoPath(did))).body)
  const url = `${mirror.url.replace('http', 'ws')}/xrpc/com.atproto.sync.subscribeRepos?cursor=${tar.cursor}`
  const socket = new WebSocket(url, { followRedirects: true }).on('error', () => {})
  onTestFinished(() => socket.terminate())
  socket.on('message', (frame) => {
    const { type, body } = readFrame(frame)
    if (type !== '#commit' || body.rev <= revs[body.repo]) return
    for (const { path, cid } of body.ops)
      if (cid) table[body.repo][path] = String(cid)
      else delete table[body.repo][path]
  })
  return table
}

test('it equals both through writes, deletes, a move, a takedown, a block and kill -9, and others fill from it', async () => {
  const { carried, omitted, relay, plcUrl, accounts, tableOf } = await scoped(startTwoPdses(4))
  const random = seeded(33)
  for (const account of accounts) account.next = writerFor(account, random)
  const writeSome = async (count, some) => {
    for (; count > 0; count--) await random.pick(some).next()
  }
  const [cacheDir, block] = [await scratchFolder(), join(await scratchFolder(), 'block')]
  writeFileSync(block, '')
  const flags = ['--all', '--relay-url', relay.url, '--block', block]
  const spawn = (sweep = '1s') => scoped(spawnGateway(plcUrl, cacheDir, [...flags, '--sweep', sweep]))
  let active = accounts
  const expectEqual = async (server) => {
    const held = await Promise.all(active.map(({ home, did }) => heldBy(home, did)))
    const wanted = Object.fromEntries(
      active.map((account, index) => [fileOf(account), held[index].starLite.toString('hex')]),
    )
    const tarOf = async () => {
      const tar = await untar(server)
      return Object.fromEntries(
        tar.names.map((name) => [name, name === 'pending.txt' || tar.unpacked(name).toString('hex')]),
      )
    }
    await eventually(tarOf, 60_000).toEqual(wanted)
    for (const [index, { did }] of active.entries())
      expectBytes((await get(server.url + repoPath(did))).body, held[index].starLite)
    const listed = await pagesOf(server, 'listRepos')
    expect(listed.filter((row) => row.active).map(({ did }) => did)).toEqual(
      inOrder(active).map(({ did }) => did),
    )
  }

  let mirror = await spawn()
  await writeSome(30, active)
  await expectEqual(mirror)
  const writing = writeSome(40, active)
  await mirror.stop('SIGKILL')
  mirror = await spawn()
  await writing
  await expectEqual(mirror)

  const [mover, takenDown, blocked, takenDownUnheard, deleted] = [0, 1, 2, 4, 5].map(
    (index) => accounts[index],
  )
  Object.assign(mover, { agent: await omitted.adopt(mover, carried), home: omitted })
  await mover.agent.com.atproto.repo.createRecord({
    repo: mover.did,
    collection: 'com.example.moved',
    record: {},
  })
  await carried.takeDown(takenDown.did)
  await omitted.takeDown(takenDownUnheard.did)
  await omitted.ctx.accountManager.deleteAccount(deleted.did)
  writeFileSync(block, blocked.did)
  active = accounts.filter((account) => ![takenDown, blocked, takenDownUnheard, deleted].includes(account))
  await expectEqual(mirror)
  await mirror.stop('SIGKILL')
  mirror = await spawn()
  await expectEqual(mirror)
  for (const { did } of [takenDown, blocked, takenDownUnheard])
    expectError(await get(mirror.url + repoPath(did)), 400, 'RepoTakendown')
  expectError(await get(mirror.url + repoPath(deleted.did)), 400, 'RepoNotFound')
  await carried.takeDown(takenDown.did, false)
  await omitted.takeDown(takenDownUnheard.did, false)
  writeFileSync(block, '')
  active = accounts.filter((account) => account !== deleted)
  await expectEqual(mirror)

  // A consumer of the stream hears only of the accounts that the relay carries.
  const live = active.filter(({ home }) => home === carried)
  const [table] = await Promise.all([consume(mirror), writeSome(40, live)])
  await writeSome(10, live)
  await eventually(() => table).toEqual(await tableOf(active))
  await expectEqual(mirror)

  const aboutAccounts = () =>
    [carried, omitted]
      .flatMap(({ calls }) => calls.splice(0))
      .filter((call) => active.some(({ did }) => call.includes(`did=${encodeURIComponent(did)}`)))
  // A sweep may read a host's list before the relay has brought a commit, and then it rightly calls that host.
  await mirror.stop()
  mirror = await spawn('12h')
  await settled(mirror, active.length)
  aboutAccounts()
  const second = await scoped(
    spawnGateway(plcUrl, await scratchFolder(), [
      '--all',
      '--relay-url',
      mirror.url,
      '--mirror-url',
      mirror.url,
    ]),
  )
  const [client, stopping, changes] = [
    new RepoClient({ plcUrl, allowPrivateUpstreams: true, gateway: mirror.url }),
    new AbortController(),
    [],
  ]
  const options = {
    all: true,
    follow: true,
    relayUrl: mirror.url,
    signal: stopping.signal,
    onChange: (change) => changes.push(change),
  }
  const syncing = client.sync(await scratchFolder(), options).catch(() => client.close())
  onTestFinished(() => (stopping.abort(), syncing))
  await settled(second, active.length)
  await eventually(() => replay(changes)).toEqual(await tableOf(active))
  expect(aboutAccounts()).toEqual([])
  await writeSome(10, live)
  await expectEqual(second)
  await eventually(() => replay(changes)).toEqual(await tableOf(active))
  expect(aboutAccounts()).toEqual([])
})
