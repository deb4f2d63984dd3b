// When files catch up, on a virtual clock with the real journal.
import { expect, onTestFinished, test } from 'vitest'
import { Tasks } from '../../../src/runtime/concurrency/tasks.ts'
import { Database } from '../../../src/store/folder/database.ts'
import { Journal } from '../../../src/store/folder/journal.ts'
import { FileLag, JOURNAL_BOUNDS } from '../../../src/sync/folder/lag.ts'
import { Upkeep } from '../../../src/sync/folder/upkeep.ts'
import { VirtualClock } from '../../support/virtual-clock.js'

const MINUTE = 60_000

/** `lags` has, for each file that is written, how long its oldest commit had waited. */
function startUpkeep({
  maxLag = 10 * MINUTE,
  writeTime = 5,
  fileSize = 1000,
  locked = [],
  isBehind = false,
} = {}) {
  const [clock, stop, database] = [new VirtualClock(() => 0.5), new AbortController(), new Database('')]
  const [journal, lag, tasks] = [
    new Journal(database),
    new FileLag(maxLag),
    new Tasks(clock, stop.signal, (error) => stop.abort(error)),
  ]
  const [since, busy, lags] = [new Map(), new Set(locked), []]
  const keeper = {
    workDone: 0,
    isLocked: (did) => busy.has(did),
    async catchUp(did) {
      const [lastId, begunAt] = [journal.lastId(did), clock.now()]
      busy.add(did)
      await tasks.sleep(writeTime)
      lags.push(clock.now() - since.get(did))
      since.set(did, begunAt)
      journal.trim(did, lastId, lag.dueAt([], begunAt))
      return busy.delete(did)
    },
  }
  const ledger = { files: () => [{ stamp: String(fileSize) }] }
  const upkeep = new Upkeep({ folder: { journal, ledger }, lag }, keeper, {}, tasks)
  void tasks.start(upkeep.run({ isBehind }))
  onTestFinished(() => (stop.abort(), database.close()))
  const commit = (did) => {
    keeper.workDone++
    if (!journal.head(did)) since.set(did, clock.now())
    const dueAt = lag.dueAt([{ stamp: String(fileSize) }], clock.now())
    journal.add(
      { did, cid: '', rev: '', root: '', endings: '', dueAt },
      { gained: 0, written: [], blocks: new Uint8Array(744) },
    )
  }
  /** So many commits a second, to 100 accounts in turn. */
  const stream = async (rate, time) => {
    for (let sent = 0; sent < (rate * time) / 1000; await clock.run(100))
      for (let count = 0; count < rate / 10; count++) commit(`did:plc:${sent++ % 100}`)
  }
  return { busy, clock, journal, upkeep, lags, commit, stream }
}

test.each([
  [1000, 1000],
  [20e6, 11_000],
  [1e9, 30_000],
])('in a run with little to do, a file of %d bytes catches up after %d ms', async (fileSize, delay) => {
  const { stream, lags } = startUpkeep({ fileSize })
  await stream(10, 40_000)
  expect(lags.length).toBeGreaterThan(0)
  expect(Math.min(...lags)).toBeGreaterThanOrEqual(delay)
  expect(Math.max(...lags)).toBeLessThan(delay + 100)
})

test('in a busy run they wait, and catch up as soon as it is quiet', async () => {
  const { stream, lags, clock, journal } = startUpkeep()
  await stream(200, MINUTE)
  expect([lags, journal.size]).toEqual([[], 100])
  await clock.run(1000)
  expect([lags.length, journal.size, journal.bytes]).toEqual([100, 0, 0])
})

test.each([1000, 20_000])(
  'they are never behind by more than a lag of %d ms, however large',
  async (maxLag) => {
    const { stream, lags, upkeep } = startUpkeep({ maxLag, fileSize: 1e9 })
    await stream(200, 3 * maxLag)
    expect(lags.length).toBeGreaterThanOrEqual(200)
    expect([Math.min(...lags) > maxLag / 2, Math.max(...lags) < maxLag, upkeep.isSwamped]).toEqual([
      true,
      true,
      false,
    ])
  },
)

test('the stream waits for files that cannot keep to the lag', async () => {
  const { stream, upkeep, clock } = startUpkeep({ maxLag: 1000, writeTime: 2000 })
  await stream(200, 6000)
  expect(upkeep.isSwamped).toBe(true)
  await clock.run(MINUTE)
  expect(upkeep.isSwamped).toBe(false)
})

function setBounds(bounds) {
  const usual = { ...JOURNAL_BOUNDS }
  Object.assign(JOURNAL_BOUNDS, bounds)
  onTestFinished(() => void Object.assign(JOURNAL_BOUNDS, usual))
}

test.each([
  ['its first bound', false, 500_000],
  ['its second while the stream is behind', true, 900_000],
])('a journal stays at %s', async (_name, isBehind, bound) => {
  setBounds({ hurry: 500_000, full: 900_000 })
  const { stream, journal } = startUpkeep({ isBehind })
  const sizes = []
  while (sizes.length < 250) sizes.push((await stream(200, 100), journal.bytes))
  expect(Math.abs(Math.max(...sizes) - bound)).toBeLessThan(30_000)
})

test('a stream that is behind does not keep files from their lag', async () => {
  const { stream, lags } = startUpkeep({ maxLag: 5000, isBehind: true })
  await stream(200, 15_000)
  expect([lags.length >= 200, Math.max(...lags) < 5000]).toEqual([true, true])
})

test.each([
  [64, 'small files if the journal is past its first bound', 1000, 1000],
  [16, 'large ones', 1e6, 1000],
  [16, 'small ones otherwise', 1000, 1e9],
])('%d are written at a time of %s', async (width, _name, fileSize, hurry) => {
  setBounds({ hurry })
  const { commit, clock, busy } = startUpkeep({ fileSize, writeTime: MINUTE })
  for (let n = 0; n < 100; n++) commit(`did:plc:${n}`)
  await clock.run(5000)
  expect(busy.size).toBe(width)
})

test('accounts whose locks are held keep no other from catching up', async () => {
  const locked = Array.from({ length: 200 }, (_, n) => `did:plc:locked${n}`)
  const { commit, clock, journal } = startUpkeep({ locked })
  locked.forEach(commit)
  await clock.run(10)
  commit('did:plc:free')
  await clock.run(2000)
  expect(journal.size).toBe(200)
})
