// Runs of sync on one folder in the small network, and all that has to hold after each.
import { cpSync, existsSync, readdirSync, readFileSync, renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { zstdDecompressSync } from 'node:zlib'
import { decode } from '@ipld/dag-cbor'
import { afterAll, expect } from 'vitest'
import { Fetcher } from '../../src/engine/client/fetcher.ts'
import { resolveConfig } from '../../src/runtime/config/settings.ts'
import { readFolder } from '../../src/index.ts'
import { SyncRun } from '../../src/sync/run.ts'
import { BATCH } from '../../src/net/upstream/patience.ts'
import { linesOf } from '../support/folder.js'
import { seeded } from '../support/random.js'
import { replay, tableOf } from '../support/replay.js'
import { inCollections } from '../support/repo.js'
import { scratchFolder } from '../support/suite.js'
import { diskFull, watchDisk } from './disk.js'
import { startWorld } from './world.js'

export const SELECTIONS = [[], ['a.b.c'], ['a.b.c', 'a.b.d'], ['a.b.*']]
export const FAULTS = [
  'the directory is behind a stopped proxy',
  'the directory lacks the DIDs',
  'PDSes are down',
  'PDSes are behind a stopped proxy',
  'the gateway calls everyone deleted',
  'the gateway is behind',
]
export const DAY = 25 * 3_600_000
const QUICK = { threads: 0, temper: { ...BATCH, retries: { lookup: 0, download: 0 } } }

export const world = await startWorld()
afterAll(() => world.stop())

export const within = (records = {}, collections) =>
  Object.fromEntries(
    Object.entries(records).filter(([key]) => collections.length === 0 || inCollections(key, collections)),
  )
export const recordsOf = (repo) => tableOf([repo])[repo.did]

/** The versions in the folder, each known by its signature, and by where it is. */
function versionsIn(dir) {
  return ['', 'kept', '.star-lite'].flatMap((place) =>
    (existsSync(join(dir, place)) ? readdirSync(join(dir, place)) : [])
      .filter((name) => name.startsWith('did-'))
      .map((name) => {
        const bytes = zstdDecompressSync(readFileSync(join(dir, place, name)))
        const account = world.accounts.find(({ did }) => name.startsWith(did.replaceAll(':', '-')))
        const repo = account.versions.find(({ blocks }) => bytes.includes(decode(blocks[0].bytes).sig))
        const file = name.replace(/@[^.]*|\.next$/g, '')
        if (file.endsWith('.star-lite.zst')) expect(bytes.equals(repo.starLite()), name).toBe(true)
        return { place, name, file, account, rev: repo.rev }
      }),
  )
}

class History {
  /** The lines that the consumer has, and how many of them it cannot lose. */
  lines = []
  kept = 0
  story = []
  used = new Set()
  /** Every state that an account has had during the last run. */
  #states = []
  #hasEverGone = new Set()
  #libels = []

  constructor(dir, random) {
    this.dir = dir
    this.random = random
  }

  /** A consumer that keeps lines some time after it is given them, as a file or a pipe does. */
  #sink(onWrite) {
    const unkept = []
    const flush = async () => {
      for (const { end, onKept } of unkept.splice(0)) {
        this.kept = end
        onKept()
      }
    }
    const write = async (bytes, onKept) => {
      if (onWrite()) throw diskFull()
      for (const { action, did } of linesOf(Buffer.from(bytes)))
        if (action === 'account' && !this.#hasEverGone.has(did)) this.#libels.push(did)
      unkept.push({ end: this.lines.push(...linesOf(Buffer.from(bytes))), onKept })
      if (this.random.next() < 0.5) await flush()
    }
    return { write, flush }
  }

  /**
   * `stop` is `['kill' or 'full disk', the write before which it comes]`. Resolves to whether it came. With
   * `follow`, the run follows its `relayUrl` until its `during` has ended.
   */
  async run({ from, collections, prune, changes, gateway, follow, stop: [how, at] = [] }) {
    const { dir } = this
    const before = versionsIn(dir)
    this.#states = []
    this.hasFollowed ||= follow !== undefined
    this.noteStates()
    const stop = new AbortController()
    let writes = 0
    let image
    const onWrite = () => {
      if (image || ++writes < (at ?? Infinity)) return false
      if (how !== 'kill') return true
      // What is on the disk now is all that a kill would leave.
      image = { lines: this.lines.length, kept: this.kept }
      if (existsSync(dir)) cpSync(dir, `${dir}.image`, { recursive: true })
      stop.abort('killed')
      return false
    }
    const results = []
    const options = {
      accounts: from === 'names' ? world.accounts.map(({ did }) => did) : undefined,
      list: from === 'list' ? world.urls.list : undefined,
      collections,
      prune,
      follow: follow !== undefined,
      relayUrls: follow && [follow.relayUrl],
      signal: stop.signal,
      onResult: (result) => results.push(result),
    }
    const config = resolveConfig({ plcUrl: world.urls.directory, allowPrivateUpstreams: true })
    const fetcher = new Fetcher(config, { gateway: gateway ? world.urls.gateway : undefined })
    const unwatch = watchDisk(onWrite)
    let hasEnded = false
    const running = new SyncRun(fetcher, dir, options, changes ? this.#sink(onWrite) : undefined, QUICK)
      .run()
      .then(
        () => undefined,
        (error) => (error === 'ended' ? undefined : error),
      )
      .finally(() => (hasEnded = true))
    const scene = follow?.during(() => hasEnded || stop.signal.aborted).finally(() => stop.abort('ended'))
    const [{ value: failure }] = await Promise.allSettled([running, scene])
    unwatch()
    await fetcher.close()
    await scene
    this.#expectProven()

    if (image) {
      rmSync(dir, { recursive: true, force: true })
      if (existsSync(`${dir}.image`)) renameSync(`${dir}.image`, dir)
    }
    const { lines, kept } = image ?? { lines: this.lines.length, kept: this.kept }
    this.kept = this.lines.length = kept + this.random.below(lines - kept + 1)
    const wasStopped = writes >= at
    const isRefusal = from === 'folder' && failure?.name === 'ArgumentError'
    if (failure && !isRefusal && !(wasStopped && (image || failure.code === 'ENOSPC'))) throw failure
    if (!isRefusal) this.used.add(collections)

    this.#expectNothingLost(before, prune)
    for (const result of follow ? [] : results) this.#expectTrue(result, { from, gateway })
    if (!failure && !image && changes && !follow) this.#expectDelivered(results, collections)
    return { wasStopped, results }
  }

  /** To be called whenever an account changes during a run. */
  noteStates() {
    this.#states.push(...world.accounts.map(({ did, status, repo }) => ({ did, status, rev: repo.rev })))
    for (const { did, status } of world.accounts) if (status !== 'active') this.#hasEverGone.add(did)
  }

  #hasBeen(did, test) {
    return this.#states.some((state) => state.did === did && test(state))
  }

  /** Each line has to be true of the version that it names. */
  #expectProven() {
    expect(this.#libels, 'accounts that are said to have gone').toEqual([])
    for (const { action, did, rev, key, cid } of this.lines.filter(({ action }) => action !== 'account')) {
      const repo = world.accounts.find((each) => each.did === did).versions.find((each) => each.rev === rev)
      expect(repo && recordsOf(repo)[key], `${action} ${key} at ${rev}`).toBe(
        action === 'delete' && repo ? undefined : cid,
      )
    }
  }

  #expectNothingLost(before, prune) {
    const after = versionsIn(this.dir)
    const isNew = (version) =>
      !before.some(
        ({ place, name, rev }) => place === version.place && name === version.name && rev === version.rev,
      )
    const successors = [...after.filter(isNew), ...before.filter(({ place }) => place === '.star-lite')]
    for (const { place, name, file, account, rev } of before.filter(({ place }) => place !== '.star-lite')) {
      const isThere = after.some(
        (other) => other.file === file && other.rev === rev && other.place !== '.star-lite',
      )
      const isSuperseded = place === '' && successors.some((other) => other.file === file && other.rev > rev)
      const isPruned = prune && this.#hasBeen(account.did, ({ status }) => status !== 'active')
      expect(isThere || isSuperseded || isPruned, `${name} at ${rev} is lost`).toBe(true)
    }
    // No one but the PDS takes a file back to an earlier version.
    for (const { file, account, rev } of after.filter(({ place }) => place === '')) {
      const earlier = before.filter((other) => other.file === file && other.place !== 'kept')
      const isRollback = earlier.length > 0 && earlier.every((other) => other.rev > rev)
      // A signed commit that has been taken back may still come from a relay, and lead on from where the PDS went back to.
      const isFromPds = this.#hasBeen(account.did, (state) =>
        this.hasFollowed ? state.rev <= rev : state.rev === rev,
      )
      if (isRollback) expect(isFromPds, `${file} has gone back`).toBe(true)
    }
  }

  #expectTrue({ did, outcome, rev, error }, { from, gateway }) {
    const account = world.accounts.find((each) => each.did === did)
    if (outcome === 'inactive') expect(account.status, `${did} is said to have gone`).not.toBe('active')
    if (world.fault || (from === 'list' && world.staleList)) return
    // A PDS that answers 500 is asked for the status only of an account that is held.
    if (outcome === 'failed') expect(account.status, error.message).not.toBe('active')
    else if (outcome !== 'inactive') expect(rev, `through a gateway: ${gateway}`).toBe(account.repo.rev)
  }

  #expectDelivered(results, collections) {
    const table = replay(this.lines)
    for (const { did, outcome, rev } of results) {
      const repo = world.accounts
        .find((each) => each.did === did)
        .versions.find((version) => version.rev === rev)
      if (outcome === 'inactive') expect(table[did]).toBeUndefined()
      else if (repo && collections.length > 0)
        expect(within(table[did], collections)).toEqual(within(recordsOf(repo), collections))
    }
  }

  /** With all faults over and a day gone by, the consumer and the folder have to hold just what the network does. */
  async settle(clock) {
    Object.assign(world, { fault: undefined, staleList: undefined })
    clock.skip(DAY)
    const used = this.random.shuffle([...this.used])
    for (const collections of used) await this.run({ from: 'names', collections, changes: true })
    const isWhole = versionsIn(this.dir).some(
      ({ place, file }) => place === '' && file.endsWith('.star-lite.zst'),
    )
    const expected = {}
    for (const { did, repo } of world.accounts.filter(({ status }) => status === 'active')) {
      const records = within(recordsOf(repo), isWhole ? [] : used.flat())
      if (Object.keys(records).length > 0) expected[did] = records
    }
    expect(replay(this.lines)).toEqual(expected)
    const read = await Array.fromAsync(readFolder(this.dir), ({ did, key, cid }) => ({
      action: 'create',
      did,
      key,
      cid,
    }))
    expect([replay(read), read.length]).toEqual([
      expected,
      Object.values(expected).flatMap(Object.keys).length,
    ])
  }
}

export async function begin(seed) {
  const random = seeded(seed)
  await world.reset(random)
  const history = new History(join(await scratchFolder(), 'dir'), random)
  return { random, history }
}

const [first, last = first] = (process.env.SYNC_SEEDS ?? '1-12').split('-').map(Number)

export const SEEDS = Array.from({ length: last - first + 1 }, (_, index) => first + index)
