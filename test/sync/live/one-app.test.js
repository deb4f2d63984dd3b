// One app on the reference PDS, followed by a stand-in Jetstream.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { RepoClient } from '../../../src/index.ts'
import { startKeepingRelay } from '../../support/firehose.js'
import { folderWith, linesOf } from '../../support/folder.js'
import { startJetstream } from '../../support/jetstream.js'
import { seeded } from '../../support/random.js'
import { startReference } from '../../support/reference.js'
import { replay } from '../../support/replay.js'
import { scoped } from '../../support/suite.js'
import { until } from '../../support/system.js'
import { heldBy, NOTES, writerFor } from '../../support/writer.js'
import { C } from '../support.js'
import { eventually, prepareLive, spawnCommand } from './support.js'

const [APP] = NOTES
const notes = (count) => Array.from({ length: count }, (_, n) => [`${APP}/old${n}`, { $type: APP, n }])

test.each(['command', 'iterator'])(
  'the table that the %s builds equals the repos through writes, a new user and kill -9',
  async (way) => {
    const [pds, jetstream, relay] = await Promise.all(
      [startReference(), startJetstream(), startKeepingRelay()].map(scoped),
    )
    await jetstream.readFrom(pds.url)
    const users = [
      await pds.createAccount('app-user-one.test', notes(300)),
      await pds.createAccount('app-user-two.test', notes(20)),
    ]
    await pds.createAccount('app-stranger.test', [
      ['com.example.unrelated/a', { $type: 'com.example.unrelated' }],
    ])
    relay.byCollection[APP] = users.map(({ did }) => did)
    const folder = await folderWith({}, pds.plcUrl)
    const log = join(folder.cwd, 'log')
    const changes = () => (existsSync(log) ? linesOf(readFileSync(log, 'utf8').replace(/[^\n]*$/, '')) : [])
    const start = () => {
      const [relayUrl, jetstreamUrl] = [relay.url, jetstream.url]
      const flags = [
        '--using',
        APP,
        '--collection',
        APP,
        '--relay-url',
        relayUrl,
        '--jetstream-url',
        jetstreamUrl,
        '--changes',
        log,
      ]
      if (way === 'command') return spawnCommand(folder, ['sync', 'dir', ...flags])
      const options = {
        plcUrl: pds.plcUrl,
        using: [APP],
        collections: [APP],
        relayUrl,
        jetstreamUrl,
        folder: join(folder.cwd, 'dir'),
      }
      const child = spawn(
        process.execPath,
        [join(import.meta.dirname, 'loop.js'), log, JSON.stringify(options)],
        { stdio: 'ignore' },
      )
      const exited = once(child, 'exit')
      const stop = async (signal = 'SIGKILL') => void (child.kill(signal), await exited)
      onTestFinished(() => stop())
      return { stop }
    }
    const isCurrent = async () => {
      const own = async ({ did }) => [
        did,
        Object.fromEntries(
          Object.entries((await heldBy(pds, did)).cids).filter(([key]) => key.startsWith(APP)),
        ),
      ]
      await eventually(() => replay(changes()), 60_000).toEqual(
        Object.fromEntries(await Promise.all(users.map(own))),
      )
    }
    const random = seeded(35)
    const writers = users.map((user) => writerFor(user, random))
    const writeSome = async (count) => {
      while (count-- > 0) await random.pick(writers)()
    }

    let run = start()
    await until(() => changes().length > 40, 60_000)
    for (let round = 0; round < 3; round++) {
      const writing = writeSome(15)
      await run.stop('SIGKILL')
      await writing
      run = start()
      await writeSome(15)
      if (round === 1) await isCurrent()
    }
    await isCurrent()
    users.push(await pds.createAccount('app-newcomer.test', notes(3)))
    await isCurrent()
    await users[2].write([[`${APP}/last`, { $type: APP }]])
    await isCurrent()
    expect(relay.cursors).toEqual([])
    if (way === 'iterator') expect([changes()[0].live, changes().at(-1).live]).toEqual([false, true])
  },
)

test('a change is acknowledged when the next is asked for, and leaving the loop ends the run', async () => {
  const { upstream, dir, dids, relay, accounts } = await prepareLive(1, 10)
  const client = await scoped(
    Object.assign(new RepoClient({ plcUrl: upstream.url, allowPrivateUpstreams: true }), {
      stop: () => client.close(),
    }),
  )
  const options = { accounts: dids, collections: C, folder: dir, relayUrl: relay.url, follow: true }
  const take = async (count, more) => {
    const taken = []
    for await (const { rkey, live } of client.changes({ ...options, ...more }))
      if (taken.push(`${rkey} ${live}`) === count) break
    await until(() => relay.clients.size === 0)
    return taken
  }
  const backfill = (from, to) => Array.from({ length: to - from }, (_, n) => `k${from + n} false`)
  expect([await take(4), await take(3)]).toEqual([backfill(0, 4), backfill(3, 6)])
  expect(await take(Infinity, { follow: false })).toEqual(backfill(5, 10))
  expect(await take(Infinity, { follow: false, replay: true, accounts: undefined })).toEqual(backfill(0, 10))

  const results = []
  const changes = client.changes({ ...options, onResult: (result) => results.push(result) })
  const next = changes.next()
  await until(() => results.length > 0)
  relay.emit('#commit', await accounts[0].write({ [`${C}/new`]: { n: 1 } }))
  expect((await next).value).toMatchObject({
    action: 'create',
    did: dids[0],
    collection: C,
    rkey: 'new',
    value: { n: 1 },
    live: true,
  })
  const waiting = changes.next()
  await changes.return()
  expect((await waiting).done).toBe(true)
})

test('with no folder it leaves nothing behind, and a signal or a bad option ends it with the reason', async () => {
  const { upstream, dids, relay } = await prepareLive(1)
  const client = new RepoClient({ plcUrl: upstream.url, allowPrivateUpstreams: true })
  const temporary = () => readdirSync(tmpdir()).filter((name) => name.startsWith('star-lite-changes-'))
  const [before, stopping] = [temporary(), new AbortController()]
  let count = 0
  const loop = async (options) => {
    for await (const change of client.changes(options)) if (change && ++count === 2) stopping.abort('enough')
  }
  await expect(
    loop({ accounts: dids, relayUrl: relay.url, follow: true, signal: stopping.signal }),
  ).rejects.toBe('enough')
  await expect(loop({ accounts: dids, follow: true })).rejects.toThrow('needs a relay')
  await expect(loop({})).rejects.toThrow('needs accounts')
  await expect(loop({ accounts: dids, dir: 'x' })).rejects.toThrow('use "folder"')
  expect([count, temporary()]).toEqual([2, before])
  await client.close()
})
