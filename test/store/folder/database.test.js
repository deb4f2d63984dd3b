import { cpSync, readdirSync, readlinkSync, rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { expect, onTestFinished, test } from 'vitest'
import { inspectFolder } from '../../../src/index.ts'
import { Folder } from '../../../src/store/folder/folder.ts'
import { foundAccount } from '../../../src/store/folder/ledger.ts'
import { BIN } from '../../support/command.js'
import { describeUnless, describeWith, scratchFolder } from '../../support/suite.js'
import { run, until } from '../../support/system.js'
import { VirtualClock } from '../../support/virtual-clock.js'
import { prepareLive } from '../../sync/live/support.js'
import { C } from '../../sync/support.js'
import { holdReader, replaceInFs, useNetworkVolume } from './support.js'

const didOf = (n) => `did:web:${n}.test`
const didsIn = async (dir) => (await inspectFolder(dir)).accounts.map(({ did }) => did)
const work = (dir, name = '') => join(dir, '.star-lite', name)

/** `add` saves an account, and gives an object whose `outcome` is set once that has ended. */
function open(dir, options) {
  const warnings = []
  const folder = new Folder(dir, { warn: (text) => warnings.push(text), ...options })
  let isOpen = true
  const close = () => void (isOpen && folder.close(), (isOpen = false))
  onTestFinished(close)
  const watch = (promise) => {
    const state = {}
    state.ended = promise.then(
      () => (state.outcome = 'saved'),
      (error) => (state.outcome = error.message),
    )
    return state
  }
  const add = (n) => (folder.ledger.putAccount(foundAccount(didOf(n))), watch(folder.database.saved()))
  return { folder, warnings, add, watch, close }
}

describeWith(['sqlite3'], 'a reader that holds a transaction', () => {
  test('does not hold up a run, nor its end, nor the next run', async () => {
    const { accounts, dids, dir, relay, follow, isCurrent, sync } = await prepareLive()
    const following = follow({ accounts: dids })
    await following.hasResults(1)
    await holdReader(dir)
    relay.emit('#commit', await accounts[0].write({ [`${C}/live`]: {} }))
    await isCurrent()
    await following.stop()
    await accounts[0].commit({ [`${C}/later`]: {} })
    expect([following.warnings, await sync()]).toMatchObject([[], { patched: 1, warnings: [] }])
    await isCurrent()
  })

  test('on a network volume makes a commit wait, with a warning and with timers running', async () => {
    useNetworkVolume()
    const [dir, clock] = [await scratchFolder(), new VirtualClock()]
    const { add, warnings } = open(dir, { clock })
    const release = await holdReader(dir)
    const saving = add(1)
    await clock.run(90_000)
    expect([saving.outcome, warnings]).toEqual([undefined, [expect.stringMatching(/stop reading.*volume/)]])
    add(2)
    await release()
    await clock.run(100)
    expect([saving.outcome, await didsIn(dir)]).toEqual(['saved', [didOf(1), didOf(2)]])
    expect(readdirSync(work(dir)).filter((name) => /-(wal|shm)$/.test(name))).toEqual([])
  })

  test('does not keep a run that has been stopped from ending', async () => {
    useNetworkVolume()
    const [dir, clock] = [await scratchFolder(), new VirtualClock()]
    const { add } = open(dir, { clock, signal: AbortSignal.abort() })
    await holdReader(dir)
    const saving = add(1)
    await clock.run(3000)
    expect(saving.outcome).toContain('another program is reading it')
  })

  test('from before the run is waited for, and a later one is not', async () => {
    const [dir, clock] = [await scratchFolder(), new VirtualClock()]
    open(dir).close()
    const release = await holdReader(dir)
    const { add, warnings } = open(dir, { clock })
    const first = add(1)
    await clock.run(3000)
    expect([first.outcome, warnings]).toEqual([undefined, [expect.stringContaining('before this run')]])
    await release()
    const saves = (saving) => until(() => clock.run(100).then(() => saving.outcome))
    expect([await saves(first), await saves(add(2))]).toEqual(['saved', 'saved'])
    await holdReader(dir)
    expect(await saves(add(3))).toBe('saved')
  })
})

test('nothing counts as saved until the log has been synced, and a failed sync ends the saving', async () => {
  const { folder, add, watch } = open(await scratchFolder())
  await add(0).ended
  const syncs = []
  replaceInFs('fdatasync', () => (fd, end) => syncs.push({ path: readlinkSync(`/proc/self/fd/${fd}`), end }))
  const first = [add(1), add(2)]
  await until(() => syncs.length > 0)
  // This one has nothing of its own to commit.
  first.push(watch(folder.database.saved()))
  const second = add(3)
  await new Promise((resolve) => setTimeout(resolve, 30))
  expect([syncs.map(({ path }) => path), first.filter(({ outcome }) => outcome)]).toEqual([
    [`${folder.paths.database}-wal`],
    [],
  ])
  syncs[0].end()
  expect(await Promise.all(first.map(({ ended }) => ended))).toEqual(['saved', 'saved', 'saved'])
  await until(() => syncs.length > 1)
  syncs[1].end(new Error('i/o error'))
  expect(await second.ended).toContain('i/o error')
  expect(() => add(4)).toThrow('i/o error')
})

/** Each makes a folder as a kill would leave it, with one account saved and others not. */
const KILLED = {
  async 'with a log'(dir) {
    const live = await scratchFolder()
    const { add } = open(live)
    await add(1).ended
    add(2)
    cpSync(live, dir, { recursive: true })
  },
  async 'with a log and no index of it'(dir) {
    await KILLED['with a log'](dir)
    rmSync(work(dir, 'state.db-shm'))
  },
  async 'in the middle of a commit with a rollback journal'(dir) {
    const live = await scratchFolder()
    const { add, close } = open(live)
    await add(1).ended
    close()
    const sqlite = new DatabaseSync(work(live, 'state.db'))
    sqlite.exec(`PRAGMA cache_size = 1; BEGIN; DELETE FROM accounts;
      WITH RECURSIVE n(i) AS (VALUES (1) UNION SELECT i + 1 FROM n LIMIT 9000) INSERT INTO marks SELECT i FROM n`)
    cpSync(live, dir, { recursive: true })
    sqlite.close()
  },
}

test.each(Object.keys(KILLED))('a folder killed %s goes on at a network volume', async (name) => {
  const dir = await scratchFolder()
  await KILLED[name](dir)
  useNetworkVolume()
  expect(await didsIn(dir)).toEqual([didOf(1)])
  await open(dir).add(3).ended
  expect([await didsIn(dir), readdirSync(work(dir)).includes('state.db-wal')]).toEqual([
    [1, 3].map(didOf),
    false,
  ])
})

const { code } = await run('unshare', ['-rm', 'true']).catch(() => ({}))
describeUnless(code !== 0 && 'no mount namespace can be made', 'a read-only copy', () => {
  test.each(Object.keys(KILLED))('of a folder killed %s is read', async (name) => {
    const [dir, TMPDIR] = [join(await scratchFolder(), 'a #?% b'), await scratchFolder()]
    await KILLED[name](dir)
    const script = 'mount --bind "$2" "$2" && mount -o remount,bind,ro "$2" && "$0" "$1" inspect "$2" --json'
    const env = { ...process.env, TMPDIR, NODE_DISABLE_COMPILE_CACHE: '1', NODE_NO_WARNINGS: '1' }
    const { text, stderr } = await run('unshare', ['-rm', 'sh', '-c', script, process.execPath, BIN, dir], {
      env,
    })
    expect([stderr, readdirSync(TMPDIR)]).toEqual(['', []])
    expect(JSON.parse(text).accounts.map(({ did }) => did)).toEqual([didOf(1)])
  })
})

test.runIf(process.platform === 'linux')(
  'a busy run copies its log into the database at intervals, and not at every commit',
  async () => {
    const [dir, clock] = [await scratchFolder(), new VirtualClock()]
    const { folder } = open(dir, { clock })
    let accounts = 0
    const sizeAfterWriting = async (wait) => {
      await clock.run(wait)
      for (let count = 0; count < 1500; count++) folder.ledger.putAccount(foundAccount(didOf(accounts++)))
      let isSaved = false
      void folder.database.saved().then(() => (isSaved = true))
      await until(async () => (await clock.run(1), isSaved))
      return statSync(work(dir, 'state.db')).size
    }
    const first = await sizeAfterWriting(1000)
    expect(await sizeAfterWriting(0)).toBe(first)
    expect(await sizeAfterWriting(1000)).toBeGreaterThan(first)
  },
)
