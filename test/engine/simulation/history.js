// One seeded history: a time of faults, and then a time of calm by whose end every account has to be current.
import assert from 'node:assert/strict'
import { seeded } from '../../support/random.js'
import { VirtualClock } from '../../support/virtual-clock.js'
import { emptyDisk, Process } from './process.js'
import { didOf, headOf, HOSTS, identityOf, World } from './world.js'

const [SECOND, MINUTE, HOUR] = [1000, 60_000, 3_600_000]
const USUAL = [
  'write',
  'write',
  'write',
  'write',
  'repeat',
  'forge',
  'flip',
  'rename',
  'breakHost',
  'lagHost',
  'heal',
  'save',
  'create',
]
const MOVES = [
  'rotate',
  'steal',
  'move',
  'lagDirectory',
  'breakDirectory',
  'kill',
  'kill',
  'remove',
  'loseCopy',
  'huge',
]

/**
 * A sweep would hide most faults, so only the last kind may need one. In the first two, every event comes in the end,
 * and nothing is so far behind that a claim with no proof runs out of tries. There the longest backoff is the bound.
 */
const KINDS = [
  { moves: [...USUAL, ...MOVES], lags: { host: 5 * SECOND, directory: 5 * SECOND }, bound: 75 * MINUTE },
  { moves: USUAL, lags: { host: 20 * MINUTE }, bound: 75 * MINUTE },
  {
    moves: [...USUAL, ...MOVES, 'jump', 'breakStream', 'rotateUnheard'],
    lags: { host: 20 * MINUTE, directory: 10 * MINUTE },
    losesEvents: true,
    bound: 38 * HOUR,
  },
]

export class History {
  events = []
  disk = emptyDisk()
  named = new Set()
  fault
  /** The longest that the directory has been behind, and whether the clock has been set. */
  #mostLag = 0
  #hasJumped = false

  constructor(seed, log) {
    this.random = seeded(seed)
    this.log = log
    this.kind = KINDS[seed % KINDS.length]
    this.clock = new VirtualClock(this.random.next)
    this.world = new World(this.clock)
    this.tellsHandles = this.random.below(2) === 0
    this.hasList = this.random.below(2) === 0
    for (let count = 1 + this.random.below(3); count > 0; count--) {
      const account = this.world.create(didOf(count), this.random.pick(HOSTS))
      this.world.commit(account)
      this.named.add(account.did)
    }
  }

  /** Rejects if the engine has broken a promise. */
  async run() {
    const { clock, random, world, kind } = this
    if (random.below(2)) this[random.pick(['breakHost', 'lagHost'])]()
    this.process = this.startProcess()
    // An event of an account that has no row yet is of no concern to the engine.
    await clock.run(700)
    this.save()
    for (let steps = 5 + random.below(25); steps > 0 && !this.fault; steps--) {
      const [move, account] = [random.pick(kind.moves), random.pick([...world.accounts.values()])]
      this.log?.(clock.elapsed, move, account.did, JSON.stringify(this.process.state.rows[account.did]))
      await this[move](account)
      await clock.run(1 + random.below(random.pick([20, 300, 300, 3000, 3000, 30 * SECOND, 8 * MINUTE])))
      this.expectSafe()
    }
    this.heal()
    await clock.run(kind.bound)
    if (this.fault) throw this.fault
    for (const account of world.accounts.values()) this.expectCurrent(account)
    assert.equal(this.process.engine.waitingCommits, 0, 'commits still wait')
    if (!kind.losesEvents) await this.expectCalm()
    this.process.kill()
  }

  startProcess() {
    return new Process(this).start()
  }

  /** For what has to hold after every move. The keeper of a folder checks each write as it is made. */
  expectSafe() {
    if (this.fault) throw this.fault
  }

  /** Until the next sweep there are no calls, and a commit costs no download. */
  async expectCalm() {
    const { calls, downloads, state } = this.process
    const unheard = [...this.world.accounts.values()].filter(({ did, joins }) => joins && !state.rows[did])
    await this.clock.run(2 * HOUR)
    assert.equal(this.process.calls, calls, 'calls go on after all is current')
    for (const account of this.world.accounts.values()) this.write(account)
    await this.clock.run(MINUTE)
    if (this.fault) throw this.fault
    for (const account of this.world.accounts.values()) this.expectCurrent(account)
    this.expectCheap(Math.max(this.process.downloads - downloads - unheard.length, 0))
  }

  expectCheap(downloads) {
    assert.equal(downloads, 0, 'a commit that follows on has cost a download')
  }

  mayHaveLost() {
    return this.kind.losesEvents
  }

  expectCurrent(account) {
    const { did, status } = account
    const { rows, copies, handles, told } = this.process.state
    this.log?.(did, status, headOf(account).rev, copies[did]?.rev, handles[did], JSON.stringify(rows[did]))
    if (this.process.removing.has(did))
      return assert(!rows[did] && !copies[did], 'a removed account is still there')
    // A kill may have cut a removal short, and a new account's only event may have been lost.
    if (!rows[did] && (account.joins ? this.mayHaveLost(did) : !this.named.has(did))) return
    assert.equal(rows[did]?.status, status, 'an account does not have the status that its host gives')
    if (status !== 'active')
      return assert.equal(told[did], status, 'the consumer was not told that an account has gone')
    assert.equal(copies[did]?.rev, headOf(account).rev, "an account has not reached its host's rev")
    if (this.tellsHandles) assert.equal(handles[did], identityOf(account).handle, 'a handle was never told')
  }

  carry(event) {
    this.events.push(event)
    this.process.read()
  }

  /** The relay may send it late, and so out of order, or not at all. */
  #send(event, isPrompt = false) {
    const push = () => this.carry(event)
    const fate = isPrompt ? 9 : this.random.below(10)
    if (fate === 0 && this.kind.losesEvents) return
    if (fate < 3) this.clock.after(this.random.below(5000), push)
    else push()
  }

  write(account) {
    if (account.status === 'active') this.#send({ did: account.did, version: this.world.commit(account) })
  }

  /** A new account, which joins with its first commit that comes. */
  create() {
    const account = this.world.create(didOf(this.world.accounts.size + 1), this.random.pick(HOSTS))
    account.joins = true
    this.write(account)
  }

  /** A commit for which there is no room to wait. */
  huge(account) {
    if (account.status === 'active')
      this.#send({ did: account.did, version: { ...this.world.commit(account), size: 1e9 } })
  }

  repeat() {
    if (this.events.length > 0) this.#send(this.random.pick(this.events))
  }

  forge(account) {
    const { did } = account
    const version = this.world.commit(account, { key: 'forger', isTrue: false })
    const hints = [
      { about: 'repo', rev: '9999' },
      { about: 'status', isActive: false },
      { about: 'identity' },
    ]
    this.#send(this.random.below(2) ? { did, version } : { did, hint: this.random.pick(hints) })
  }

  flip(account) {
    account.status = account.status === 'active' ? 'deactivated' : 'active'
    account.hasBeenInactive = true
    this.#send({ did: account.did, hint: { about: 'status', isActive: account.status === 'active' } })
  }

  rename(account) {
    this.world.amend(account, { handle: this.world.name('handle') })
    this.#send({ did: account.did, hint: { about: 'identity' } })
  }

  rotate(account, changes) {
    const { did } = account
    account.retired = { key: identityOf(account).signingKey, at: this.clock.elapsed, head: headOf(account) }
    this.world.amend(account, { signingKey: this.world.name('key'), ...changes })
    this.#send({ did, hint: { about: 'identity' } })
    if (this.random.below(3) === 0) this.steal(account)
    this.#send({ did, hint: { about: 'repo', rev: this.world.commit(account).rev } })
  }

  /** The events of a new key are lost, and the old one is stolen as soon as it may no longer be believed. */
  rotateUnheard(account) {
    account.retired = { key: identityOf(account).signingKey, at: this.clock.elapsed, head: headOf(account) }
    this.world.amend(account, { signingKey: this.world.name('key') })
    this.world.commit(account)
    this.clock.after(5 * MINUTE + 1, () => this.steal(account))
  }

  move(account) {
    this.rotate(account, { pds: `https://${this.random.pick(HOSTS)}` })
  }

  /** A retired key has to be refused after an identity event, and after five minutes even with none. */
  steal(account) {
    const { did, retired } = account
    if (!retired || this.#mostLag > 0) return
    const isExpired = this.clock.elapsed - retired.at > 5 * MINUTE && !this.#hasJumped
    if (!isExpired) this.#send({ did, hint: { about: 'identity' } }, true)
    this.#send(
      { did, version: this.world.commit(account, { key: retired.key, after: retired.head, isTrue: false }) },
      true,
    )
    this.events.at(-1).isStolen = true
  }

  breakHost() {
    this.world.hosts.get(this.random.pick(HOSTS)).fault = this.random.pick([
      'hangs',
      'refuses',
      'pauses',
      'slow',
    ])
  }

  lagHost() {
    this.world.hosts.get(this.random.pick(HOSTS)).lag = this.random.below(this.kind.lags.host)
  }

  breakDirectory() {
    this.world.directory.fault = this.random.pick(['hangs', 'refuses', 'slow'])
  }

  lagDirectory() {
    // A replica that went back to a key which has been stolen would make the thief's commits true.
    if (this.events.some(({ isStolen }) => isStolen) || this.clock.elapsed < this.kind.lags.directory) return
    this.world.directory.lag = this.#mostLag = 1 + this.random.below(this.kind.lags.directory)
  }

  heal() {
    this.world.heal()
  }

  breakStream() {
    this.process.sweeps.noteBreak()
  }

  save() {
    this.process.save()
  }

  kill() {
    if (this.random.below(2)) this.save()
    this.process.kill()
    this.clock.restart()
    this.process = this.startProcess()
  }

  jump() {
    this.#hasJumped = true
    this.clock.jump(this.random.pick([24 * HOUR, -24 * HOUR, -MINUTE]))
  }

  remove({ did, joins }) {
    if (joins || this.random.below(3) > 0) return
    this.named.delete(did)
    this.process.remove(did)
  }

  /** The keeper finds that a file is damaged. A visit would find that for itself. */
  loseCopy({ did }) {
    if (this.process.engine.account(did)?.state.is !== 'current') return
    delete this.process.state.copies[did]
    this.process.engine.reload(did)
  }
}
