// Files that are behind their journal: when they catch up, and what readers show until then.
import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { setTimeout } from 'node:timers/promises'
import { expect, onTestFinished, test } from 'vitest'
import { inspectFolder, readFolder, verifyRepo } from '../../../src/index.ts'
import { recordsIn } from '../../../src/format/repo/record.ts'
import { entriesOf } from '../../../src/store/folder/read.ts'
import { FolderView } from '../../../src/store/folder/view.ts'
import { FolderKeeper } from '../../../src/sync/folder/keeper.ts'
import { JOURNAL_BOUNDS } from '../../../src/sync/folder/lag.ts'
import { starLite } from '../../support/command.js'
import { bulkyRecords } from '../../support/records.js'
import { inCollections } from '../../support/repo.js'
import { C, D, nameOf } from '../support.js'
import { eventually, prepareLive } from './support.js'

const revIn = async (dir, account) => (await verifyRepo(readFileSync(join(dir, nameOf(account))))).commit.rev

/** No file catches up while the run lasts, until the function that this returns is called. */
function holdFiles() {
  const { catchUp } = FolderKeeper.prototype
  const { promise, resolve } = Promise.withResolvers()
  FolderKeeper.prototype.catchUp = function (did) {
    return promise.then(() => catchUp.call(this, did))
  }
  onTestFinished(() => resolve(void (FolderKeeper.prototype.catchUp = catchUp)))
  return resolve
}

function setBounds(bounds) {
  const real = { ...JOURNAL_BOUNDS }
  Object.assign(JOURNAL_BOUNDS, bounds)
  onTestFinished(() => void Object.assign(JOURNAL_BOUNDS, real))
}

/** A folder as a kill would leave it, whose one account has three commits in the journal. */
async function folderThatIsBehind(collections = [], more = {}) {
  const scene = await prepareLive()
  const [account] = scene.accounts
  await account.commit(more)
  const run = scene.follow({ accounts: scene.dids, collections })
  const release = holdFiles()
  await run.hasResults(1)
  for (const changes of [
    { [`${C}/new`]: { n: 1 } },
    { [`${C}/k0`]: null, [`${C}/k1`]: { n: 2 } },
    { [`${D}/new`]: {} },
  ])
    scene.relay.emit('#commit', await account.write(changes))
  await eventually(async () => (await inspectFolder(scene.dir)).accounts[0].rev).toBe(account.repo.rev)
  const killed = join(scene.cwd, 'killed')
  cpSync(scene.dir, killed, { recursive: true })
  const leaves = account.repo.leaves.filter(
    ({ key }) => collections.length === 0 || inCollections(key, collections),
  )
  return {
    ...scene,
    account,
    run,
    release,
    killed,
    expected: leaves.map(({ key, block }) => [String(key), String(block.cid)]),
  }
}

test.each([
  ['a whole repo', [], {}],
  ['a slice', [C], {}],
  [
    'a repo in segments',
    [],
    Object.fromEntries(bulkyRecords(1, 30, 100_000).map(([key, bytes]) => [key, { bytes }])),
  ],
])('every reader shows the commits that %s has yet to catch up with', async (_name, collections, more) => {
  const { dir, killed, account, expected, release } = await folderThatIsBehind(collections, more)
  const { rev, signingKey } = account.repo
  for (const folder of [dir, killed]) {
    expect((await Array.fromAsync(readFolder(folder))).map(({ key, cid }) => [key, cid])).toEqual(expected)
    expect((await inspectFolder(folder)).accounts).toMatchObject([
      { rev, records: expected.length, error: null },
    ])
  }
  const lines = (await starLite(['cat', killed, '--collection', C])).text.trimEnd().split('\n')
  expect(lines.map((line) => JSON.parse(line).key)).toEqual(
    expected.map(([key]) => key).filter((key) => key.startsWith(`${C}/`)),
  )
  const verified = await starLite(['verify', killed, '--key', signingKey, '--json'])
  expect([verified.code, verified.text.includes(rev)]).toEqual([0, true])
  release()
})

test('a reader that began before the file caught up is still right', async () => {
  const { dir, account, expected, release } = await folderThatIsBehind()
  const view = await FolderView.open(dir, [])
  onTestFinished(() => view.close())
  release()
  await eventually(() => revIn(dir, account)).toBe(account.repo.rev)
  const [part] = await view.holdings.partsOf(account.did, [])
  const records = (await Array.fromAsync(entriesOf(part, {}))).flatMap((batch) => [...recordsIn(batch)])
  expect(records.map(({ key, cid }) => [key, cid])).toEqual(expected)
})

test('a journal that is damaged, or whose file is, fails its readers and is never passed over', async () => {
  const { killed, account, release } = await folderThatIsBehind()
  release()
  const path = join(killed, nameOf(account))
  const sound = readFileSync(path)
  const verify = async () => (await starLite(['verify', killed, '--key', account.repo.signingKey])).code
  writeFileSync(path, sound.subarray(0, -1))
  expect(await verify()).toBe(1)
  rmSync(path)
  expect((await inspectFolder(killed)).accounts[0].error).toBe('its file is missing')

  writeFileSync(path, sound)
  const database = new DatabaseSync(join(killed, '.star-lite/state.db'))
  database.exec('UPDATE commits SET blocks = substr(blocks, 1, 100) WHERE id = (SELECT max(id) FROM commits)')
  database.close()
  await expect(Array.fromAsync(readFolder(killed))).rejects.toThrow('its live commits up to rev')
  expect((await inspectFolder(killed)).accounts).toMatchObject([
    { rev: null, error: expect.stringContaining('live commits') },
  ])
  expect(await verify()).toBe(1)
})

test('a full journal holds up the stream until files have caught up, and nothing is lost', async () => {
  const { accounts, dids, relay, follow, changes, isCurrent, calls } = await prepareLive(1, 1)
  const run = follow({ accounts: dids })
  const release = holdFiles()
  setBounds({ hurry: 5000, full: 10_000 })
  await run.hasResults(1)
  for (let n = 1; n <= 60; n++) {
    relay.emit('#commit', await accounts[0].write({ [`${C}/k0`]: { n } }))
    await (n <= 5 ? isCurrent() : setTimeout(20))
  }
  expect(changes.length).toBeLessThan(50)
  release()
  await isCurrent()
  expect(calls()).toBe(1)
})
