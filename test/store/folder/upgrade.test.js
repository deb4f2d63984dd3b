// folder-format-1 was written by release 74a1659 from `versionOf(seed, 1, 3)` for seeds 1 to 3. Then the second account
// was deactivated, and the consumer failed on the first change up to the first account's `versionOf(1, 2, 5, 1)`.
import { cpSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { expect, test } from 'vitest'
import { inspectFolder, readFolder } from '../../../src/index.ts'
import { namesIn } from '../../support/folder.js'
import { hostVersions } from '../../support/history.js'
import { replay, tableOf } from '../../support/replay.js'
import { expectBytes } from '../../support/suite.js'
import { C, D, inactive, nameOf, prepare, versionOf } from '../../sync/support.js'

const repos = await Promise.all([1, 2, 3].map((seed) => versionOf(seed, 1, 3)))
const createsOf = (list) =>
  Object.entries(tableOf(list)).flatMap(([did, cids]) =>
    Object.entries(cids).map(([key, cid]) => ({ action: 'create', did, key, cid })),
  )

test.each([true, false])(
  'a folder of format 1 goes on with nothing lost (changes taken at once: %s)',
  async (atOnce) => {
    const { upstream, accounts, dir, sync, changes, unpacked } = await prepare(repos)
    cpSync(`${import.meta.dirname}/folder-format-1`, dir, { recursive: true })
    const statuses = async () =>
      Object.fromEntries((await inspectFolder(dir)).accounts.map(({ did, status }) => [did, status]))
    expect(await statuses()).toEqual({
      [repos[0].did]: 'active',
      [repos[1].did]: 'deactivated',
      [repos[2].did]: 'active',
    })

    // The consumer has the first and the third, and half of the waiting changes.
    const waiting = await versionOf(1, 2, 5, 1)
    changes.push(...createsOf([repos[0], repos[2]]), createsOf([waiting]).at(-1))
    const latest = await versionOf(1, 3, 4, 2)
    hostVersions(upstream, [repos[0], waiting, latest])
    accounts[1].on.getRepoStatus = inactive(repos[1], 'deactivated')
    const first = await sync(atOnce ? {} : { onChange: undefined })
    expect(first).toMatchObject({ patched: 1, inactive: 1, unchanged: 1, failed: 0 })
    expect(first.changes.filter(({ action }) => action === 'account')).toEqual([])

    hostVersions(upstream, [repos[1]])
    expect((await sync()).warnings).toEqual([])
    expect(replay(changes)).toEqual(tableOf([latest, repos[1], repos[2]]))
    expectBytes(unpacked(nameOf(latest)), latest.starLite())
    expect(readdirSync(join(dir, '.star-lite')).filter((name) => name.startsWith('did-'))).toEqual([])
  },
)

test.each([
  ['is missing', (path) => rmSync(path), 0],
  ['is empty', (path) => writeFileSync(path, ''), 0],
  ['is no database', (path) => writeFileSync(path, 'x'.repeat(9000)), 1],
  [
    'has a page of noise',
    (path) => writeFileSync(path, Buffer.alloc(statSync(path).size - 9000, 7), { flag: 'r+' }),
    1,
  ],
])('a folder whose database %s is taken in as it is', async (_name, damage, setAside) => {
  const { dir, dids, sync, accounts, kept } = await prepare(repos)
  await sync({ accounts: dids })
  damage(join(dir, '.star-lite/state.db'))
  expect(await Array.fromAsync(readFolder(dir))).toHaveLength(18)
  const { warnings, ...summary } = await sync()
  expect(summary).toMatchObject({ unchanged: 3, changes: [] })
  expect([kept().length, /--replay/.test(warnings), accounts[0].whole]).toEqual([setAside, true, 1])
})

test.each([
  [[C]],
  [['a.b.*']],
  [[C, 'a.b.camelCase', 'x.y.*']],
  [[C, D, 'com.example.with.a.name.so.long.that.it.is.cut.short']],
])(
  'slices of %j with no database are known by their names, or else asked about once',
  async (collections) => {
    const { dir, dids, sync } = await prepare(repos)
    await sync({ accounts: dids, collections })
    const names = namesIn(dir)
    rmSync(join(dir, '.star-lite'), { recursive: true })
    if (collections.length > 1) {
      await expect(sync()).rejects.toThrow('give the same --collection flags')
      await sync({ collections })
    }
    expect([(await sync()).unchanged, namesIn(dir)]).toEqual([3, names])
  },
)

test('a database of a later format is refused, and left alone', async () => {
  const { dir, dids, sync, kept } = await prepare(repos)
  await sync({ accounts: dids })
  const database = new DatabaseSync(join(dir, '.star-lite/state.db'))
  expect(database.prepare('PRAGMA journal_mode').get().journal_mode, 'a log needs shared memory').not.toBe(
    'wal',
  )
  database.exec('PRAGMA user_version = 5')
  database.close()
  await expect(sync()).rejects.toThrow('format 5, which needs a later release')
  await expect(inspectFolder(dir)).rejects.toThrow('format 5')
  expect(kept()).toEqual([])
})
