// Folders that releases wrote, driven only through the command.
//
// folder-format-3: ea6ba6a served Tap's protocol for `followedNetwork()`, in which the PDS failed for `neverFetched`. The
// client acked the backfill. After `goLive()` the visit to `skipping` failed too, the client acked only the events of
// `acked`, and the run was killed with both commits in its journal. The JSON file has the URLs, and what the client saw.
// backup-format-3: ea6ba6a backed up `backedUpNetwork()` with `--keep forever`, before and after `deletePost()`.
// folder-format-1: see upgrade.test.js.
import { cpSync, existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { blobOf } from '../../support/blobs.js'
import { linesOf } from '../../support/folder.js'
import { hostVersions } from '../../support/history.js'
import { replay, tableOf } from '../../support/replay.js'
import { expectBytes } from '../../support/suite.js'
import { accepts, freePort, until } from '../../support/system.js'
import { cidsOf, postsOf } from '../../sync/backup/support.js'
import { eventually, spawnCommand } from '../../sync/live/support.js'
import { C, inactive, nameOf, prepare, versionOf } from '../../sync/support.js'
import { openChannel } from '../../sync/tap/support.js'
import { backedUpNetwork, followedNetwork } from './released.js'

/** Copies a fixture, and has its database name today's servers. Their URLs are as long as the old, so nothing moves. */
function restore(name, dir, urls) {
  const fixture = join(import.meta.dirname, name)
  const notes = JSON.parse(readFileSync(`${fixture}.json`))
  cpSync(fixture, dir, { recursive: true })
  const path = join(dir, '.star-lite/state.db')
  const names = Object.keys(urls)
  for (const name of names) expect(urls[name]).toHaveLength(notes[name].length)
  const today = (url) => urls[names.find((name) => notes[name] === url)] ?? url
  writeFileSync(path, readFileSync(path, 'latin1').replace(/http:\/\/127\.0\.0\.1:\d{5}/g, today), 'latin1')
  return notes
}

const changesOf = (events) =>
  events.flatMap(({ record }) => (record ? [{ ...record, key: `${record.collection}/${record.rkey}` }] : []))

async function afterKill() {
  const scene = await followedNetwork()
  await scene.goLive()
  const seen = restore('folder-format-3', scene.dir, { pds: scene.upstream.url, relay: scene.relay.url })
  // Only the journal knows that the consumer has this record, and so has to be told of its deletion.
  scene.relay.emit('#commit', await scene.acked.write({ [`${C}/live`]: null }))
  const repos = scene.accounts.map(({ repo }) => repo)
  const expectFiles = () => {
    for (const repo of repos) expectBytes(scene.unpacked(nameOf(repo)), repo.starLite())
    expect([scene.accounts.map(({ host }) => host.whole), scene.kept()]).toEqual([[0, 0, 0, 1], []])
  }
  return { ...scene, seen, repos, expectFiles }
}

test('a folder that was killed while it served Tap goes on serving, from its cursor', async () => {
  const scene = await afterKill()
  const { seen, relay, repos, unacked } = scene
  const port = await freePort()
  const command = spawnCommand(scene, ['sync', 'dir', '--tap', port, '--relay-url', relay.url])
  await until(() => accepts(port))
  const { socket, events, ack } = await openChannel(`http://127.0.0.1:${port}`)
  ack(...events)
  socket.on('message', (data) => ack(JSON.parse(data)))
  await eventually(() => replay(changesOf([...seen.acked, ...events]))).toEqual(tableOf(repos))

  // What was not acked comes again under the same id, and what was does not.
  const own = events.filter(({ record }) => record?.did === unacked.did)
  expect([seen.unacked.length, own.length, own[0]]).toEqual([1, 2, seen.unacked[0]])
  expect(changesOf(events).filter(({ did }) => did === scene.acked.did)).toMatchObject([
    { action: 'delete', rkey: 'live' },
  ])
  expect(relay.cursors[0]).not.toBeNull()
  await command.stop('SIGTERM')
  scene.expectFiles()
})

test('the same folder is read as it is, and goes on in a run that ends', async () => {
  const { command, read, seen, repos, expectFiles, neverFetched } = await afterKill()
  const { accounts } = JSON.parse((await command('inspect dir --json')).text)
  expect(Object.fromEntries(accounts.map(({ did, status }) => [did, status]))).toEqual(
    Object.fromEntries(repos.map(({ did }) => [did, did === neverFetched.did ? 'pending' : 'active'])),
  )
  expect(await command('sync dir --changes log')).toMatchObject({ code: 0 })
  expect(replay([...changesOf(seen.acked), ...linesOf(read('log'))])).toEqual(tableOf(repos))
  // The lines that waited were written with no collection or rkey.
  for (const { key, collection, rkey } of linesOf(read('log')).filter((line) => line.key))
    expect(`${collection}/${rkey}`).toBe(key)
  expectFiles()
})

test('a backup goes on with its blobs, its kept version, its losses and its settings', async () => {
  const { world, held, deleted, lost, deletePost } = await backedUpNetwork()
  await deletePost()
  restore('backup-format-3', world.dir, { pds: world.pds.url })
  const [kept, losses] = [world.list('kept'), world.read(`dir/lost/${nameOf(world, '.json')}`)]
  expect(await world.command('verify dir --offline')).toMatchObject({ code: 0 })

  const added = blobOf(4)
  world.blobs.push(added)
  await world.commit(postsOf({ held, lost, added }))
  expect(await world.command('backup dir')).toMatchObject({ code: 0 })
  expect([world.asked.sort(), world.account.whole]).toEqual([cidsOf(lost, added), 0])
  expect([world.held(), world.list('kept')]).toEqual([cidsOf(held, deleted, added), kept])
  expect(world.read(`dir/lost/${nameOf(world, '.json')}`)).toEqual(losses)
  expect(JSON.parse(world.read('dir/.star-lite/backup.json')).keep).toBe('forever')
  expect(await world.command('verify dir --offline')).toMatchObject({ code: 0 })
})

test('a folder with no database delivers the changes that waited, and keeps its inactive account', async () => {
  const repos = await Promise.all([1, 2, 3].map((seed) => versionOf(seed, 1, 3)))
  const { upstream, accounts, dir, command, read, unpacked } = await prepare(repos)
  cpSync(join(import.meta.dirname, 'folder-format-1'), dir, { recursive: true })
  const waiting = await versionOf(1, 2, 5, 1)
  hostVersions(upstream, [repos[0], waiting])
  accounts[1].on.getRepoStatus = inactive(repos[1], 'deactivated')
  expect(await command('sync dir --changes log')).toMatchObject({ code: 0 })
  const earlier = repos[0].leaves.map(({ key, block }) => ({ did: waiting.did, key, cid: String(block.cid) }))
  expect(replay([...earlier, ...linesOf(read('log'))])).toEqual(tableOf([waiting]))
  expectBytes(unpacked(nameOf(waiting)), waiting.starLite())
  expect([accounts.map(({ whole }) => whole), existsSync(join(dir, nameOf(repos[1])))]).toEqual([
    [0, 0, 0],
    true,
  ])
})
