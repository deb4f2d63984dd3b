// No power is cut here. These check the order that makes a cut harmless: a rename, its directory's sync, and then the row.
import { cpSync, readlinkSync, realpathSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { syncDirectory } from '../../../src/runtime/files/durable.ts'
import { Database } from '../../../src/store/folder/database.ts'
import { blobOf } from '../../support/blobs.js'
import { replay, tableOf } from '../../support/replay.js'
import { scratchFolder } from '../../support/suite.js'
import { freePort, until } from '../../support/system.js'
import { postsOf, prepare } from '../../sync/backup/support.js'
import { prepareLive } from '../../sync/live/support.js'
import { C } from '../../sync/support.js'
import { replaceInFs } from './support.js'

/** `early` gathers the statements about an account that ran while a new name was not yet on the disk. */
function watchOrder() {
  const seen = { renamed: [], unsynced: new Set(), early: [] }
  for (const name of ['renameSync', 'linkSync']) {
    replaceInFs(name, (real) => (from, to) => {
      real(from, to)
      seen.renamed.push(basename(to))
      seen.unsynced.add({ directory: realpathSync(dirname(to)) })
    })
  }
  replaceInFs('fsync', (real) => (fd, end) => {
    const covered = [...seen.unsynced].filter(
      ({ directory }) => directory === readlinkSync(`/proc/self/fd/${fd}`),
    )
    real(fd, (error) => {
      for (const each of covered) seen.unsynced.delete(each)
      end(error)
    })
  })
  const { write } = Database.prototype
  Database.prototype.write = function (sql, values) {
    if (seen.unsynced.size > 0 && values?.did) seen.early.push(sql)
    return write.call(this, sql, values)
  }
  onTestFinished(() => void (Database.prototype.write = write))
  return seen
}

test("a download's row and the journal's trim wait for the directory", async () => {
  const { accounts, dids, relay, follow, isCurrent } = await prepareLive()
  const seen = watchOrder()
  const following = follow({ accounts: dids })
  await following.hasResults(1)
  relay.emit('#commit', await accounts[0].write({ [`${C}/new`]: {} }))
  await isCurrent()
  await following.stop()
  expect(seen.renamed.filter((name) => name.endsWith('.zst'))).toHaveLength(2)
  expect([seen.early, seen.unsynced.size]).toEqual([[], 0])
})

test("so do a backup's rows, for its blobs, identity, and kept and expired versions", async () => {
  const [a, b] = [blobOf(1), blobOf(2)]
  const world = await prepare(postsOf({ a }), [a, b])
  const seen = watchOrder()
  await world.backup()
  await world.commit(postsOf({ b }))
  expect((await world.backup({ keep: 0 })).versions).toEqual({ kept: 1, expired: 1 })
  expect(seen.renamed).toEqual(expect.arrayContaining([a.cid, b.cid, basename(world.path.identity())]))
  expect([seen.early, seen.unsynced.size]).toEqual([[], 0])
})

test('callers share a sync of a directory, but never one that began before they called', async () => {
  const dir = await scratchFolder()
  const [ends, done] = [[], []]
  replaceInFs('fsync', () => (_fd, end) => ends.push(end))
  const call = (name) => syncDirectory(dir).then(() => done.push(name))
  const first = [call('a'), call('b')]
  await until(() => ends.length === 1)
  const second = [call('c'), call('d')]
  ends[0]()
  await Promise.all(first)
  await until(() => ends.length === 2)
  expect(done).toEqual(['a', 'b'])
  // As some network volumes answer.
  ends[1](Object.assign(new Error(), { code: 'EINVAL' }))
  await Promise.all(second)
  const failing = call('e')
  await until(() => ends.length === 3)
  ends[2](Object.assign(new Error('i/o error'), { code: 'EIO' }))
  await expect(failing).rejects.toThrow('i/o error')
})

test("a kill just after an account's first file is in place loses none of its events for Tap's client", async () => {
  const { accounts, dids, dir, cwd, follow, withClient } = await prepareLive()
  const killed = join(cwd, 'killed')
  replaceInFs('renameSync', (real) => (from, to) => {
    real(from, to)
    if (dirname(to) === dir) cpSync(dir, killed, { recursive: true })
  })
  await follow({ accounts: dids, onChange: undefined, tap: await freePort() }).hasResults(1)
  const changes = []
  await withClient((client) => client.sync(killed, { onChange: (change) => changes.push(change) }))
  expect(replay(changes)).toEqual(tableOf([accounts[0].repo]))
})
