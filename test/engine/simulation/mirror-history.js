// A history for a mirror: it is told of no account, hosts lie in their lists, clients ask, and the operator blocks.
import assert from 'node:assert/strict'
import { History } from './history.js'
import { MirrorProcess } from './mirror-process.js'
import { didOf, headOf, HOSTS } from './world.js'

const MOVES = ['demand', 'demand']
/** Only a sweep finds what these hide. */
const HIDDEN = ['createUnheard', 'writeUnheard', 'fillUp']

export class MirrorHistory extends History {
  blocked = new Set()
  wasBlocked = new Set()
  isFull = false
  tellsHandles = false
  /** This host also lists the others' accounts, as active and at their first rev. */
  liar = this.random.pick([undefined, ...HOSTS])

  constructor(seed, log) {
    super(seed, log)
    const { moves, losesEvents, lags } = this.kind
    const all = [...moves.filter((move) => move !== 'remove'), ...MOVES, ...(losesEvents ? HIDDEN : [])]
    // A blocked account's commits are not proven, so if its host then lags for long, only a sweep finds them.
    if (losesEvents || lags.host <= 5000) all.push('block')
    this.kind = { ...this.kind, moves: all }
    for (const account of this.world.accounts.values()) {
      account.joins = true
      // They are old enough to be in the list of a host that is behind.
      account.versions[0].at = account.documents[0].at = -Infinity
    }
  }

  startProcess() {
    return new MirrorProcess(this).start()
  }

  expectSafe() {
    super.expectSafe()
    for (const did of this.world.accounts.keys()) {
      const answer = this.process.answerFor(did)
      if (!answer) continue
      assert(!this.blocked.has(did), 'a blocked account was served')
      assert(
        !(answer.rev < this.process.state.deletes[did]),
        'an answer has a record whose delete was proven',
      )
    }
  }

  expectCurrent(account) {
    const { did } = account
    const { rows, copies } = this.process.state
    if (this.blocked.has(did)) return assert(!copies[did], 'a blocked account still has a copy')
    assert(rows[did] || !this.kind.losesEvents, 'an account that its host lists was never found')
    super.expectCurrent(account)
    if (!rows[did]) return
    const wanted = account.status === 'active' ? headOf(account).rev : undefined
    assert.equal(this.process.answerFor(did)?.rev, wanted, 'an account is not served as its host has it')
    assert.equal(copies[did]?.rev, wanted, 'an account that has gone still has a copy')
  }

  heal() {
    super.heal()
    this.isFull = false
  }

  demand({ did }) {
    this.process.engine.demand(did)
  }

  block({ did }) {
    if (!this.blocked.delete(did)) this.blocked.add(did)
    this.wasBlocked.add(did)
    this.process.onBlocks()
  }

  createUnheard() {
    const account = this.world.create(didOf(this.world.accounts.size + 1), this.random.pick(HOSTS))
    this.world.commit(Object.assign(account, { joins: true }))
  }

  writeUnheard(account) {
    if (account.status === 'active') this.world.commit(account)
  }

  fillUp() {
    this.isFull = true
  }
}
