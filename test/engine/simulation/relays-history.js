// A history with two relays, which disagree, lag, die, and come back with or without the events that they had missed.
import assert from 'node:assert/strict'
import { Coverage } from '../../../src/engine/feeds/coverage.ts'
import { History } from './history.js'
import { Process } from './process.js'

const NAMES = ['a', 'b']
const MOVES = ['lagRelay', 'downRelay', 'downRelay', 'upRelay', 'upRelay', 'garble']

class RelayedProcess extends Process {
  #reading = new Set()

  beforeSweeps() {
    const { relays, clock } = this.history
    const progressOf = (name) => ({
      isConnected: !relays[name].isDown,
      place: relays[name].events[this.state.notes[`had ${name}`]],
    })
    const { sweeps, keeper } = this
    this.coverage = new Coverage({
      relays: NAMES,
      progressOf,
      notes: keeper.notes,
      sweeps,
      clock,
      onMissed: () => {},
    })
  }

  read() {
    for (const name of NAMES) if (!this.#reading.has(name)) this.tasks.start(this.#read(name))
    this.tick()
  }

  /** As often as it matters, in place of a timer. */
  tick() {
    this.tasks.guard(() => this.tasks.signal.aborted || this.coverage.settle())
  }

  #cursorOf(name) {
    return this.state.notes[`at ${name}`] ?? 0
  }

  #isResumed(name) {
    return this.#cursorOf(name) >= this.history.relays[name].keepsFrom
  }

  async #read(name) {
    const { clock, relays } = this.history
    const [relay, { notes }] = [relays[name], this.state]
    this.#reading.add(name)
    while (!relay.isDown) {
      const at = this.#cursorOf(name)
      if (!this.#isResumed(name)) {
        notes[`at ${name}`] = relay.keepsFrom
        this.coverage.noteBreak(name, relay.events[at - 1]?.at ?? 0, true)
        continue
      }
      if (at === relay.events.length) break
      const wait = relay.events[at].sentAt + relay.lag - clock.elapsed
      if (wait > 0) await this.tasks.sleep(Math.min(wait, 5000))
      else
        await this.take(relay.events[at]).then(() =>
          Object.assign(notes, { [`had ${name}`]: at, [`at ${name}`]: at + 1 }),
        )
    }
    this.#reading.delete(name)
    this.tick()
  }
}

export class RelaysHistory extends History {
  /** A relay no longer has the events before `keepsFrom`. */
  relays = Object.fromEntries(
    NAMES.map((name) => [name, { events: [], keepsFrom: 0, lag: 0, isDown: false }]),
  )
  /** The relay whose next commit is garbled. */
  #garbler

  /** In every fourth history, the first relay is never at fault. */
  constructor(seed, log) {
    super(seed, log)
    this.faulty = seed % 4 === 0 ? NAMES.slice(1) : NAMES
    const moves = this.kind.moves.filter((move) => !['jump', 'breakStream', 'remove'].includes(move))
    // The check after a loss by both relays finds only what the host and the directory have by then.
    const lags = this.faulty.length > 1 && !this.kind.losesEvents ? { host: 1, directory: 1 } : this.kind.lags
    this.kind = { ...this.kind, lags, moves: [...moves, ...MOVES, ...MOVES] }
  }

  async run() {
    await super.run()
    if (this.faulty.length === 1)
      assert.equal(this.process.sweeps.era, 0, 'the loss of one relay has had every account checked')
  }

  startProcess() {
    return new RelayedProcess(this).start()
  }

  /** A relay that garbles a commit leaves it out, or sends it with a signature that does not hold. */
  carry(event) {
    const { clock, random } = this
    this.events.push(event)
    for (const [name, relay] of Object.entries(this.relays)) {
      const isGarbled = name === this.#garbler && event.version
      if (isGarbled) this.#garbler = undefined
      const own = isGarbled
        ? random.pick([undefined, { ...event, version: { ...event.version, key: 'nobody', isTrue: false } }])
        : event
      if (own)
        relay.events.push({ ...own, mark: this.events.length, at: clock.wall(), sentAt: clock.elapsed })
    }
    this.process.read()
  }

  /** Whether each relay has dropped the account's events, or is away for good. Only a list, read again, would name it. */
  mayHaveLost(did) {
    const hasLost = ({ events, keepsFrom, isDown }) =>
      isDown || events.findIndex((event) => event.did === did) < keepsFrom
    return super.mayHaveLost() || Object.values(this.relays).every(hasLost)
  }

  /** A first fetch asks for no status, so if such an event is lost, only the sweep's audit finds that. The folder's histories cover it. */
  flip(account) {
    if (this.disk.copies[account.did] || account.hasBeenInactive) super.flip(account)
  }

  /** If both relays lose the identity event, the old key is believed for its five minutes. */
  steal(account) {
    if (this.faulty.length === 1) super.steal(account)
  }

  /** Only while the other is sure to bring that commit, since no break tells of one that is left out. */
  garble() {
    if (this.faulty.length === 1) this.#garbler = this.faulty[0]
  }

  lagRelay() {
    this.relays[this.random.pick(this.faulty)].lag = this.random.below(this.random.pick([300, 5000, 600_000]))
  }

  downRelay() {
    this.relays[this.random.pick(this.faulty)].isDown = true
  }

  upRelay() {
    this.#bringBack(this.relays[this.random.pick(this.faulty)])
  }

  /** One of them may stay away for good. */
  heal() {
    super.heal()
    for (const relay of Object.values(this.relays)) relay.lag = 0
    if (Object.values(this.relays).every(({ isDown }) => isDown))
      this.#bringBack(this.relays[this.random.pick(NAMES)])
    for (const wait of [10_000, 30_000, 50_000]) this.clock.after(wait, () => this.process.tick())
  }

  #bringBack(relay) {
    if (relay.isDown && this.random.below(3) > 0) relay.keepsFrom = relay.events.length
    relay.isDown = false
    this.process.read()
  }
}
