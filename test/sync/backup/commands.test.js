import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { copyFileSync, cpSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { Backup } from '../../../src/sync/backup/index.ts'
import { SyncRun } from '../../../src/sync/run.ts'
import { cidsOf, flipByte, postsOf, prepare, sound } from './support.js'
import { blobOf } from '../../support/blobs.js'
import { useFastClock } from '../../support/clock.js'
import { BIN } from '../../support/command.js'
import { linesOf, onTerminal } from '../../support/folder.js'
import { startGateway } from '../../support/gateway.js'
import { replay, tableOf } from '../../support/replay.js'
import { sendJson } from '../../support/stand-in.js'
import { scoped } from '../../support/suite.js'
import { run, until } from '../../support/system.js'
import { watchDisk } from '../disk.js'

const [a, b, c] = [1, 2, 3].map((seed) => blobOf(seed))
const temporaries = (world) => world.list('.star-lite').filter((name) => name.endsWith('.tmp'))

test('backup says what is saved and what is not, and verify --offline makes no connection', async () => {
  const world = await prepare(postsOf({ a, b, c }), [a, b])
  const gateway = await scoped(startGateway(world.directory.url, { maxStaleness: 0 }))
  const first = await world.command(`backup dir ${world.did} --gateway ${gateway.url}`)
  expect([first.code, first.text]).toEqual([0, ''])
  expect(first.stderr).toContain(`warning: the blob ${c.cid} of at://${world.did}/a.b.c/c is not saved`)
  expect(first.stderr.trimEnd().split('\n').at(-2)).toBe(
    'Saved: the records and the identity of 1 account, and 2 blobs (2 KiB). Not saved: 1 lost blob; preferences, private messages and the rotation key, which need a login, and star-lite asks for none.',
  )
  await world.commit(postsOf({ a }))
  expect((await world.command('backup dir')).stderr).toContain(
    '0 blobs fetched (0 B); 1 earlier version kept',
  )
  const [post] = linesOf((await world.command(`cat dir/kept/${world.list('kept')[0]} a.b.c/b`)).text)
  expect(post.value.image.ref.$link).toBe(b.cid)

  const connections = () => world.directory.connections() + world.pds.connections()
  const before = connections()
  const stamps = async () => (await run('find', [world.dir, '-printf', '%p %C@\\n'])).text
  await run('chmod', ['-R', 'a-w', world.dir])
  const untouched = await stamps()
  const offline = await world.command('verify dir --offline --json')
  expect([untouched.includes(a.cid), await stamps()]).toEqual([true, untouched])
  await run('chmod', ['-R', 'u+w', world.dir])
  const repo = { kind: 'repo', ok: true, signedBy: world.repo.signingKey }
  expect([offline.code, connections(), linesOf(offline.text)]).toMatchObject([
    0,
    before,
    [{ operations: 1 }, repo, repo, { blobs: 2, lost: 1 }],
  ])
  expect((await world.command('verify dir')).text.match(/: OK/g)).toHaveLength(4)
  flipByte(world.path.blob(b))
  world.blobs = []
  expect(await world.command('backup dir')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(
      'Not saved: the latest of 1 failed or inactive account; 1 blob that failed; 1 lost blob;',
    ),
  })
  expect(await world.command('verify dir --offline')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(`${b.cid}: FAILED`),
  })
})

test('a --keep that could be misread is refused before anything is written', async () => {
  const world = await prepare([], [])
  for (const keep of ['90', '6m', '-1d', 'soon'])
    expect(await world.command(`backup dir ${world.did} --keep=${keep}`)).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('--keep takes a time with its unit'),
    })
  expect(world.list('')).toEqual([])
})

test('verify on an archive under an earlier key names it, its retirement, and a flag that works', async () => {
  const world = await prepare(postsOf({ a }), [a])
  const key = world.repo.signingKey
  await world.backup()
  copyFileSync(world.path.repo(), join(world.cwd, 'old'))
  const { createdAt } = await world.rotate(2)
  await world.commit([])
  const advice = `signed by ${key}, which the account retired at ${createdAt}. To check it under that key, give --key ${key}`
  expect(await world.command('verify old')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(advice),
  })
  await world.log.add({ type: 'plc_tombstone' })
  world.on.document = (response) => sendJson(response, 410, {})
  expect(await world.command('verify old')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(advice),
  })
  expect((await world.command(`verify old --key ${key}`)).code).toBe(0)
})

test('a run that is killed in a blob goes on where it was, and shows files and bytes', async () => {
  const blobs = Array.from({ length: 20 }, (_, seed) => blobOf(seed + 10))
  const world = await prepare(postsOf(blobs), blobs)
  const last = cidsOf(...blobs).at(-1)
  world.on[last] = (response) => response.write('the start')
  const child = spawn(process.execPath, [BIN, 'backup', 'dir', world.did], { cwd: world.cwd, env: world.env })
  await until(() => world.held().length === 19 && temporaries(world).length === 1, 60_000)
  child.kill('SIGKILL')
  await once(child, 'exit')
  world.asked.length = 0
  world.on[last] = (_response, usual) => setTimeout(usual, 1500)
  const { code, text } = await onTerminal(world, 'star-lite backup dir')
  expect([code, text]).toEqual([0, expect.stringContaining('0/1 blob, 0 B of 1000 B')])
  expect([world.asked, temporaries(world), await world.verify()]).toEqual([[last], [], sound()])
})

test('a blob that the disk has no room for stops the run, and leaves nothing partial', async () => {
  const large = blobOf(9, 3 << 20)
  const world = await prepare(postsOf({ large }), [large])
  const line = `ulimit -f 1024; exec "$0" "$1" backup dir ${world.did}`
  const { code, stderr } = await run('bash', ['-c', line, process.execPath, BIN], {
    cwd: world.cwd,
    env: world.env,
  })
  expect([code, stderr, world.held(), temporaries(world)]).toEqual([
    1,
    expect.stringContaining('the disk is full'),
    [],
    [],
  ])
  expect((await world.backup()).blobs.held).toBe(1)
})

test('the folder as it is before any write of a run is one that the next run completes', async () => {
  const world = await prepare(postsOf({ a, b }), [a, b, c])
  await world.backup()
  await world.commit(postsOf({ a }))
  await world.backup()
  await world.rotate(2)
  const { rev } = world.repo
  await world.commit(postsOf({ c }))
  world.blobs = [c]
  useFastClock().skip(60_001)

  // This run keeps a version, saves a log and a blob, and expires the first version. A copy is what a kill would leave.
  const copies = []
  let isCopying = false
  const restore = watchDisk(() => {
    if (isCopying) return
    isCopying = true
    cpSync(world.dir, `${world.dir}-${copies.push(`${world.dir}-${copies.length + 1}`)}`, { recursive: true })
    isCopying = false
  })
  const { versions } = await world.backup({ keep: '60s' }).finally(restore)
  expect([versions, copies.length > 15]).toEqual([{ kept: 1, expired: 1 }, true])

  for (const copy of copies) {
    rmSync(world.dir, { recursive: true })
    cpSync(copy, world.dir, { recursive: true })
    expect([copy, (await world.backup({ keep: 'forever' })).error]).toEqual([copy, undefined])
    const kept = world.list('kept')
    expect([
      copy,
      kept.filter((name) => name.includes(rev)).length,
      world.held(),
      temporaries(world),
      await world.verify(),
    ]).toEqual([copy, 1, kept.length === 2 ? cidsOf(a, b, c) : cidsOf(a, c), [], sound(1 + kept.length)])
    expect(JSON.parse(readFileSync(world.path.identity()))).toEqual(world.log.entries)
  }
})

describe('a backup that keeps changes, and meets a version that its log cannot prove,', () => {
  async function meeting() {
    const world = await prepare(postsOf({ a }), [a, b, c])
    await world.backup()
    const sync = async () => (await world.command('sync dir --changes log')).code
    await world.command('sync dir --changes log --replay')
    const first = world.repo
    world.keySeed = 666
    await world.commit(postsOf({ b }))
    const table = () => replay(linesOf(world.read('log')))
    const expectRecovery = async () => {
      world.keySeed = 1
      await world.commit(postsOf({ a, c }))
      expect([await sync(), table()]).toEqual([0, tableOf([world.repo])])
      expect([world.held(), await world.verify()]).toEqual([cidsOf(a, c), sound()])
    }
    return { world, first, sync, table, expectRecovery }
  }

  test('lists none of its changes, and takes the next sound one', async () => {
    const { first, sync, table, expectRecovery } = await meeting()
    expect([await sync(), table()]).toEqual([1, tableOf([first])])
    await expectRecovery()
  })

  test('takes back the changes that were listed while it waited for the file', async () => {
    const { world, expectRecovery } = await meeting()
    const refusingLate = async (context) =>
      Object.assign(await new Backup().attachments(context), {
        requireAcceptable: async () => {},
        beforeReplacing: () => Promise.reject(new Error('refused')),
      })
    await world.withFetcher((fetcher) =>
      new SyncRun(fetcher, world.dir, {}, undefined, { attachments: refusingLate }).run(),
    )
    expect(world.list('.').concat(world.list('.star-lite'))).toContainEqual(expect.stringMatching(/\.next$/))
    await expectRecovery()
  })
})

test('a backup whose only account has gone exits with 1, and cat says how to read it', async () => {
  const world = await prepare([['app.bsky.feed.post/a', { text: 'kept' }]], [])
  await world.backup()
  world.account.on = { pds: (response) => sendJson(response, 400, { error: 'RepoDeactivated' }) }
  for (const command of ['backup dir', 'sync dir'])
    expect(await world.command(command)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('no whole account'),
    })
  const file = `dir/${world.did.replaceAll(':', '-')}.star-lite.zst`
  const queries = [
    ['', 0],
    [' app.bsky.feed.post', 0],
    [' app.bsky.feed.post/a', 1],
    [` at://${world.did}`, 1],
  ]
  for (const [query, code] of queries) {
    const result = await world.command(`cat dir${query}`)
    expect([result.code, result.text]).toEqual([code, ''])
    expect(result.stderr).toContain(`${world.did} has gone (deactivated)`)
    expect(result.stderr).toContain(`star-lite cat "${file}"`)
    expect(result.stderr).not.toContain('no records')
  }
  expect(linesOf((await world.command(`cat ${file}`)).text)).toMatchObject([{ value: { text: 'kept' } }])
})
