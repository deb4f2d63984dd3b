// The official client of Tap, and the reference PDS as both host and relay.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { zstdDecompressSync } from 'node:zlib'
import { Tap } from '@atproto/tap'
import { expect, onTestFinished, test } from 'vitest'
import { RepoClient } from '../../../src/index.ts'
import { folderWith } from '../../support/folder.js'
import { seeded } from '../../support/random.js'
import { startReference } from '../../support/reference.js'
import { replay } from '../../support/replay.js'
import { scoped, scratchFolder } from '../../support/suite.js'
import { accepts, freePort, until } from '../../support/system.js'
import { heldBy, NOTES, writerFor } from '../../support/writer.js'
import { eventually, spawnCommand } from './support.js'

const PASSWORD = { STAR_LITE_TAP_PASSWORD: 'a password' }
const UNSETTLED_AWAIT = 13
const notes = (count) =>
  Array.from({ length: count }, (_, n) => [`${NOTES[0]}/old${n}`, { $type: NOTES[0], n }])

/** If the server dies while the official client has an event in hand, it waits for good, and so its process ends. */
function startApp(...args) {
  const options = { env: { ...process.env, ...PASSWORD }, stdio: ['ignore', 'ignore', 'inherit'] }
  let child
  const supervised = (async () => {
    do
      child = spawn(
        process.execPath,
        ['--no-warnings', join(import.meta.dirname, 'app.js'), ...args],
        options,
      )
    while ((await once(child, 'exit'))[0] === UNSETTLED_AWAIT && !child.killed)
  })()
  const kill = async () => void (child.kill('SIGKILL'), await supervised)
  onTestFinished(kill)
  return { kill }
}

function eventsIn(log) {
  const lines = existsSync(log) ? readFileSync(log, 'utf8').split('\n').slice(0, -1) : []
  return lines
    .map((line) => line.split('\t').map((part) => JSON.parse(part)))
    .map(([event, record]) => ({ ...event, record }))
}

function tableIn(log) {
  const [rows, handles] = [{}, {}]
  for (const { type, did, handle, isActive, action, collection, rkey, cid, record } of eventsIn(log)) {
    if (type === 'identity') handles[did] = handle
    if (type === 'identity' && !isActive) delete rows[did]
    if (action === 'delete') delete rows[did]?.[`${collection}/${rkey}`]
    else if (action) (rows[did] ??= {})[`${collection}/${rkey}`] = { cid, value: record }
  }
  return { rows, handles }
}

async function listedBy({ did, agent }) {
  const rows = {}
  for (const collection of NOTES) {
    for (let cursor, page; !page || page.records.length > 0; cursor = page.cursor) {
      page = (await agent.com.atproto.repo.listRecords({ repo: did, collection, limit: 100, cursor })).data
      for (const { uri, cid, value } of page.records) rows[uri.slice(did.length + 6)] = { cid, value }
    }
  }
  return rows
}

test.each(['channel', 'webhook'])(
  'the table that a %s builds equals the repos throughout',
  async (mode) => {
    const pds = await scoped(startReference())
    const alice = await pds.createAccount('alice.test', notes(400))
    const bob = await pds.createAccount('bob.test', notes(20))
    const folder = await folderWith({}, pds.plcUrl)
    const [log, port, hookPort] = [join(folder.cwd, 'log'), await freePort(), await freePort()]
    const url = `http://127.0.0.1:${port}`
    const tap = new Tap(url, { adminPassword: PASSWORD.STAR_LITE_TAP_PASSWORD })
    const flags = [
      '--tap',
      port,
      ...(mode === 'webhook' ? ['--webhook', `http://127.0.0.1:${hookPort}/hook`] : []),
    ]
    const startSync = async () => {
      const run = spawnCommand(folder, ['sync', 'dir', '--relay-url', pds.url, ...flags], PASSWORD)
      await until(() => accepts(port), 60_000)
      return run
    }
    const launchApp = () => startApp(log, mode, mode === 'channel' ? url : hookPort)
    const isCurrent = async (...accounts) => {
      const rows = Object.fromEntries(
        await Promise.all(accounts.map(async (each) => [each.did, await listedBy(each)])),
      )
      await eventually(() => tableIn(log).rows, 60_000).toEqual(rows)
    }
    const write = writerFor(alice, seeded(1))

    // The backfill, in which the app is killed, and then the other side.
    let run = await startSync()
    let app = launchApp()
    await tap.addRepos([alice.did, bob.did])
    await until(() => eventsIn(log).length > 50, 60_000)
    await app.kill()
    await write()
    app = launchApp()
    await until(() => eventsIn(log).length > 150, 60_000)
    await run.stop('SIGKILL')
    run = await startSync()
    await isCurrent(alice, bob)
    expect(tableIn(log).handles).toEqual({ [alice.did]: 'alice.test', [bob.did]: 'bob.test' })

    // Live writes, and more while either side is dead.
    await eventually(async () => (await tap.getRepoInfo(alice.did)).state).toBe('active')
    for (let count = 0; count < 10; count++) await write()
    await isCurrent(alice, bob)
    await app.kill()
    await write(20)
    await run.stop('SIGKILL')
    await write()
    launchApp()
    run = await startSync()
    await isCurrent(alice, bob)
    expect(eventsIn(log).filter(({ live }) => live).length).toBeGreaterThan(10)

    // A delete of which the stream has no event.
    await run.stop('SIGTERM')
    await bob.agent.com.atproto.repo.deleteRecord({ repo: bob.did, collection: NOTES[0], rkey: 'old3' })
    await pds.ctx.sequencer.db.db.deleteFrom('repo_seq').where('did', '=', bob.did).execute()
    await bob.write([[`${NOTES[1]}/later`, { $type: NOTES[1] }]])
    await startSync()
    await isCurrent(alice, bob)
    expect(eventsIn(log).find(({ action, rkey }) => action === 'delete' && rkey === 'old3').live).toBe(false)

    await alice.agent.com.atproto.identity.updateHandle({ handle: 'alicia.test' })
    await eventually(() => tableIn(log).handles[alice.did]).toBe('alicia.test')
    await pds.takeDown(bob.did)
    await isCurrent(alice)
    expect(eventsIn(log).at(-1)).toMatchObject({
      did: bob.did,
      handle: 'bob.test',
      isActive: false,
      status: 'takendown',
    })
    await pds.takeDown(bob.did, false)
    await isCurrent(alice, bob)

    const byId = Map.groupBy(eventsIn(log), ({ id }) => id)
    for (const [first, ...again] of byId.values()) for (const event of again) expect(event).toEqual(first)
    expect(pds.wholeDownloads()).toBeLessThanOrEqual(4)
    expect((await tap.resolveDid(alice.did)).alsoKnownAs).toEqual(['at://alicia.test'])
    expect(await tap.getRepoInfo(bob.did)).toMatchObject({
      handle: 'bob.test',
      records: 20,
      error: '',
      retries: 0,
    })
  },
  240_000,
)

test("each of the reference PDS's own commits is proven with no call", async () => {
  const pds = await scoped(startReference())
  const alice = await pds.createAccount('alice.test', notes(300))
  const client = new RepoClient({ plcUrl: pds.plcUrl, allowPrivateUpstreams: true })
  const [changes, results, stopping, dir] = [[], [], new AbortController(), await scratchFolder()]
  const listeners = { onChange: (change) => changes.push(change), onResult: (result) => results.push(result) }
  const ended = client
    .sync(dir, {
      accounts: alice.did,
      follow: true,
      relayUrl: pds.url,
      signal: stopping.signal,
      ...listeners,
    })
    .catch((error) => error)
  onTestFinished(() => client.close())
  await until(() => results.length > 0)
  const random = seeded(2)
  const write = writerFor(alice, random)
  for (let count = 0; count < 80; count++) await write(random.pick([1, 1, 2, 5, 40]))
  const { cids, starLite } = await heldBy(pds, alice.did)
  await eventually(() => replay(changes)).toEqual({ [alice.did]: cids })
  stopping.abort('stopped')
  expect(await ended).toBe('stopped')
  expect(pds.calls.filter((call) => call.includes('.getRepo'))).toHaveLength(1)
  const saved = readFileSync(join(dir, `${alice.did.replaceAll(':', '-')}.star-lite.zst`))
  expect(zstdDecompressSync(saved).equals(starLite)).toBe(true)
})
