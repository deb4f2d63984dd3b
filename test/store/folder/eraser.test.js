import { join } from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { Folder } from '../../../src/store/folder/folder.ts'
import { seeded } from '../../support/random.js'
import { describeWith, scratchFolder } from '../../support/suite.js'
import { run, until } from '../../support/system.js'
import { VirtualClock } from '../../support/virtual-clock.js'
import { eventually, prepareLive } from '../../sync/live/support.js'
import { C, inactive } from '../../sync/support.js'
import { filesWith, holdReader, useNetworkVolume } from './support.js'

const SECRET = 'the text of a record'

describe.each(['local', 'network'])('on a %s volume, the text of a live commit', (volume) => {
  async function afterCommit(options) {
    if (volume === 'network') useNetworkVolume()
    const scene = await prepareLive()
    const following = scene.follow({ accounts: scene.dids, ...options })
    await following.hasResults(1)
    scene.relay.emit('#commit', await scene.accounts[0].write({ [`${C}/new`]: { text: SECRET.repeat(300) } }))
    await scene.isCurrent()
    expect(await filesWith(scene.dir, SECRET)).not.toEqual([])
    return { ...scene, following }
  }

  test('is gone after a takedown with --prune, while the run goes on', async () => {
    const { accounts, dids, dir, relay, following } = await afterCommit({ prune: true })
    accounts[0].host.on.getRepoStatus = inactive(accounts[0].repo, 'takendown')
    relay.emit('#account', { did: dids[0], active: false, status: 'takendown' })
    await until(() => following.results.some(({ outcome }) => outcome === 'inactive'))
    expect(await filesWith(dir, SECRET)).toEqual([])
  })

  test('is gone after --remove', async () => {
    const { dids, dir, following, sync } = await afterCommit()
    await following.stop()
    await sync({ remove: dids })
    expect(await filesWith(dir, SECRET)).toEqual([])
  })
})

function open(dir, clock) {
  const warnings = []
  const folder = new Folder(dir, { warn: (text) => warnings.push(text), clock })
  onTestFinished(() => folder.close())
  const commit = (did, text) =>
    folder.journal.add(
      { did, cid: '', rev: '', root: '', endings: '', dueAt: 0 },
      { gained: 0, written: [], blocks: Buffer.from(text) },
    )
  const remove = async (did) => {
    folder.ledger.forgetAccount(did)
    await Promise.all([folder.erase(did), clock?.run(10)])
  }
  return { folder, warnings, commit, remove }
}

test('no copy stays in a page that a row was moved out of, and the rows of others are unharmed', async () => {
  // With this seed, SQLite's secure_delete alone leaves copies of the last two accounts that are removed.
  const [dir, random] = [await scratchFolder(), seeded(23)]
  const { folder, commit } = open(dir)
  const texts = Array.from({ length: 12 }, () => [])
  for (let count = 0; count < 300; count++) {
    const n = random.below(texts.length)
    texts[n].unshift(`<${n}>`.repeat(20 + random.below(100)))
    commit(`did:web:${n}`, texts[n][0])
  }
  for (let n = 0; n < 8; n++) folder.ledger.forgetAccount(`did:web:${n}`)
  await Promise.all(texts.slice(0, 8).map((_, n) => folder.erase(`did:web:${n}`)))
  for (const [n, own] of texts.entries()) {
    const blocks = [...folder.journal.blocks(`did:web:${n}`, Infinity)].map((bytes) =>
      String(Buffer.from(bytes)),
    )
    const isInFiles = (await filesWith(dir, `<${n}><${n}>`)).length > 0
    expect([n, blocks, isInFiles]).toEqual(n < 8 ? [n, [], false] : [n, own, true])
  }
})

test('a large backlog puts off only the rewriting of pages', async () => {
  const [dir, clock] = [await scratchFolder(), new VirtualClock()]
  const { folder, commit, remove } = open(dir, clock)
  commit('did:web:a', SECRET)
  commit('did:web:large', Buffer.alloc(17 << 20))
  folder.database.emptyLog()
  await remove('did:web:a')
  const marks = () => folder.database.all('SELECT name FROM marks').length
  expect([await filesWith(dir, SECRET), marks()]).toEqual([[], 1])
  folder.journal.trim('did:web:large', Infinity, 0)
  await clock.run(16_000)
  expect(marks()).toBe(0)
})

test('changes that wait for a consumer are erased once it has them, also after a kill', async () => {
  const [first, clock] = [await scratchFolder(), new VirtualClock()]
  const killed = open(first, clock)
  const parcel = killed.folder.outbox.begin('did:web:a')
  parcel.add(Buffer.from(`{"text":"${SECRET}"}\n`))
  const place = parcel.post()
  await killed.remove('did:web:a')
  const dir = join(await scratchFolder(), 'copy')
  await run('cp', ['-r', first, dir])

  const { outbox } = open(dir, clock).folder
  await clock.run(5000)
  expect(await filesWith(dir, SECRET)).not.toEqual([])
  outbox.remove(outbox.after({ place: 0, id: 0 }, place))
  await clock.run(2000)
  expect(await filesWith(dir, SECRET)).toEqual([])
})

describeWith(['sqlite3'], 'a reader', () => {
  test('puts the erasing off until it ends, with a warning, and holds up no one', async () => {
    const dir = await scratchFolder()
    const { folder, warnings, commit, remove } = open(dir)
    commit('did:web:a', SECRET)
    await folder.database.saved()
    const release = await holdReader(dir)
    await remove('did:web:a')
    await remove('did:web:b')
    expect(warnings).toEqual([expect.stringContaining('deleted records stay')])
    await release()
    await eventually(() => filesWith(dir, SECRET)).toEqual([])
  })
})
