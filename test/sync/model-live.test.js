// The model's runs that follow a relay. SYNC_SEEDS=1-1000 runs more histories, and SYNC_SEEDS=7 one.
import { setTimeout } from 'node:timers/promises'
import { isDeepStrictEqual } from 'node:util'
import { expect, test } from 'vitest'
import { useFastClock } from '../support/clock.js'
import { provableEvent, startKeepingRelay } from '../support/firehose.js'
import { tidOf } from '../support/records.js'
import { replay } from '../support/replay.js'
import { blockOf, makeRepo } from '../support/repo.js'
import { scoped } from '../support/suite.js'
import { begin, DAY, recordsOf, SEEDS, SELECTIONS, within, world } from './model.js'

const invented = blockOf(Buffer.from([0xa0]))
const EDITS = {
  'hides an operation': ({ ops, blocks }) => ({ ops: ops.slice(1), blocks }),
  'invents a record': ({ ops, blocks }) => ({
    ops: [...ops, { action: 'create', path: 'a.b.c/invented', cid: invented.cid }],
    blocks: [...blocks, invented],
  }),
  'invents a delete': ({ ops, blocks }) => ({
    ops: [...ops, { action: 'delete', path: 'a.b.c/k9', cid: null, prev: invented.cid }],
    blocks,
  }),
}
const MISHAPS = ['is dropped', 'is repeated', 'is held back', 'follows a forgery', ...Object.keys(EDITS)]

/** Changes the accounts, and tells a relay that cannot be trusted. */
class Wire {
  /** Whether the stream may have left out something that only a check of every account would find. */
  hasHidden = false
  /** Accounts whose last commit has been dropped. Their next one shows the gap. */
  behind = new Set()
  #heldBack = []
  #turn = Promise.resolve()

  constructor(relay, history) {
    Object.assign(this, { relay, history, random: history.random })
  }

  /** One at a time, as an export may also cause one. */
  change(account, name, mishap) {
    return (this.#turn = this.#turn.then(() => this.#change(account, name, mishap)))
  }

  release() {
    for (const event of this.#heldBack.splice(0)) this.relay.emit(...event)
  }

  /** The relay forgets all that it had, and the events of this change are lost with that. */
  async loseCursor(change) {
    const { relay } = this
    relay.isDown = true
    relay.disconnect()
    await change?.()
    Object.assign(relay, { kept: [], isDown: false, refusesFutureCursors: true })
    if (this.random.next() < 0.5) relay.seq = 0
    for (let count = 0; count < 3; count++)
      relay.emit('#identity', { did: `did:web:${this.random.below(1e9)}.example` })
    this.history.story.push('the relay loses its events')
  }

  async #change(account, name, mishap) {
    const old = account.repo
    await world.events[name](account, this.random)
    this.history.noteStates()
    const { did, repo, status, home } = account
    this.history.story.push(
      `${did}: ${name}, now ${status} at ${home}, rev ${repo.rev}. Its event ${mishap ?? 'comes'}`,
    )
    // A first download asks for no status, and this event may come before the run has the account.
    const isUnfetched = !this.history.lines.some((line) => line.did === did)
    if (name === 'go' && isUnfetched) this.hasHidden = true
    const isWrite = name.startsWith('write')
    const events = isWrite
      ? [['#commit', await provableEvent(old, repo, EDITS[mishap])]]
      : name === 'roll back'
        ? [['#sync', { did, rev: repo.rev }]]
        : name === 'change key' || name === 'move'
          ? [['#identity', { did }]]
          : [['#account', { did, active: status === 'active' }]]
    if (mishap === 'follows a forgery') events.unshift(...(await this.#forgeries(account, old)))
    if (mishap === 'is dropped') return void (isWrite ? this.behind.add(account) : (this.hasHidden = true))
    if (mishap === 'is held back') return void this.#heldBack.push(...events)
    for (const event of events) this.relay.emit(...event)
    if (mishap === 'is repeated') this.#heldBack.push(...events)
    // A late commit can lead on from a version that the PDS has gone back to, and it is signed.
    if (name === 'roll back' && this.#heldBack.length > 0) this.hasHidden = true
  }

  async #forgeries({ did, seed }, old) {
    const records = new Map(old.records).set('a.b.c/forged', { n: 1 })
    const forged = await makeRepo({ seed, keySeed: 999, records, rev: tidOf(1.76e15) })
    return [
      ['#commit', await provableEvent(old, forged)],
      ['#account', { did, active: false, status: 'deleted' }],
    ]
  }
}

function expectedTable(collections) {
  const active = world.accounts.filter(({ status }) => status === 'active')
  return Object.fromEntries(active.map(({ did, repo }) => [did, within(recordsOf(repo), collections)]))
}

test.each(SEEDS)('live history %i keeps the table equal to the repos', async (seed) => {
  const clock = useFastClock()
  const { random, history } = await begin(seed)
  const relay = await scoped(startKeepingRelay())
  const wire = new Wire(relay, history)
  const sometimes = (share) => random.next() < share
  const names = [...Object.keys(world.events), ...Array(8).fill('write')]
  const change = (account = random.pick(world.accounts)) =>
    wire.change(account, random.pick(names), sometimes(0.5) ? random.pick(MISHAPS) : undefined)
  let collections = random.pick(SELECTIONS)
  // In a folder of slices, no collections would mean those that it remembers.
  let hasWhole = collections.length === 0
  const pass = async (time) => {
    await setTimeout(time)
    clock.skip(5 * time)
  }
  const table = () => {
    const all = replay(history.lines)
    const shown = world.accounts.filter(({ did, status }) => status === 'active' || all[did])
    return Object.fromEntries(shown.map(({ did }) => [did, within(all[did], collections)]))
  }

  const during = async (hasEnded) => {
    let exports = random.below(3)
    world.duringExport = (account) => exports-- > 0 && change(account).then(() => setTimeout(20))
    for (let count = 2 + random.below(8); count > 0; count--) {
      await pass(random.pick([0, 0, 20, 150]))
      await (sometimes(0.08) ? wire.loseCursor(change) : change())
      if (sometimes(0.1)) relay.disconnect()
    }
    world.duringExport = undefined
    for (const account of wire.behind) await wire.change(account, 'write')
    wire.behind.clear()
    wire.release()
    if (wire.hasHidden && !hasEnded()) {
      // What is under way must not pass for the check that is to come.
      await pass(300)
      if (sometimes(0.5)) await wire.loseCursor()
      else clock.skip(DAY)
    }
    for (let tries = 0; tries < 1000 && !hasEnded(); tries++) {
      if (isDeepStrictEqual(table(), expectedTable(collections))) return
      await pass(15)
    }
    if (!hasEnded()) expect(table()).toEqual(expectedTable(collections))
  }

  try {
    for (let round = 0; round < 4; round++) {
      if (sometimes(0.2)) collections = random.pick(SELECTIONS.slice(hasWhole ? 0 : 1))
      if (round === 0) hasWhole = collections.length === 0
      for (let count = round === 0 ? 0 : random.below(3); count > 0; count--) await change()
      const flags = {
        from: random.pick(['names', 'names', 'list']),
        collections,
        prune: sometimes(0.2),
        changes: true,
        gateway: sometimes(0.1),
        stop: sometimes(0.5) ? [random.pick(['kill', 'kill', 'full disk']), 1 + random.below(50)] : undefined,
      }
      if (round === 0) Object.assign(flags, { from: 'names', stop: undefined })
      if (flags.from === 'list' && !history.used.has(collections)) flags.from = 'names'
      const follow = round === 0 || sometimes(0.85) ? { relayUrl: relay.url, during } : undefined
      history.story.push(`sync ${JSON.stringify({ ...flags, follow: Boolean(follow) })}`)
      const { wasStopped } = await history.run({ ...flags, follow })
      history.story.push(`  ${wasStopped ? 'stopped' : 'ended'}`)
      if (wasStopped && flags.from === 'names') await history.run({ ...flags, stop: undefined, follow })
    }
    await history.settle(clock)
  } catch (error) {
    error.message += `\n${history.story.join('\n')}`
    throw error
  }
})
