// A history in which the stream is a Jetstream: it proves nothing, and its hints are lost, false, early or repeated.
import assert from 'node:assert/strict'
import { Hints } from '../../../src/engine/feeds/hints.ts'
import { History } from './history.js'
import { Process } from './process.js'
import { headOf } from './world.js'

const APP = 'com.example.post'
const FLOOD = { hints: 600, every: 100 }
/** Look-ups and calls to a PDS in the minute of a flood, with some for the work that was under way. */
const CALLS_IN_FLOOD = { flooded: 35, eachAccount: 15 }

class HintedProcess extends Process {
  start() {
    return super.start({ followsHints: true })
  }

  beforeSweeps() {
    this.hints = new Hints({
      engine: this.engine,
      tasks: this.tasks,
      notes: this.keeper.notes,
      shard: { has: () => true },
      joining: { all: false, using: [APP] },
      moderation: { statusOf: () => undefined },
      onDropped: () => this.sweeps.noteBreak(),
    })
  }

  take({ did, version, hint = { about: 'repo', rev: version.rev } }) {
    const collection = this.history.world.accounts.get(did).joins ? APP : 'com.example.other'
    const kind = { repo: 'commit', status: 'account', identity: 'identity' }[hint.about]
    this.hints.receive({ did, kind, collection, rev: hint.rev, isActive: hint.isActive })
  }
}

export class HintsHistory extends History {
  constructor(seed, log) {
    super(seed, log)
    this.kind = {
      ...this.kind,
      // A hint's tries may only begin once a host that has failed is asked again.
      bound: this.kind.bound + 45 * 60_000,
      moves: [...this.kind.moves, 'burst', ...(seed % 20 === 0 ? ['flood'] : [])],
    }
  }

  startProcess() {
    return new HintedProcess(this).start()
  }

  /** Every hint of these comes before its PDS could have been asked. */
  burst(account) {
    if (account.status !== 'active') return
    for (let count = 0; count < 5; count++)
      this.carry({ did: account.did, version: this.world.commit(account) })
  }

  async flood({ did }) {
    const { process, clock, random, world } = this
    const { calls } = process
    for (let count = 0; count < FLOOD.hints; count++) {
      const rev = `${headOf(world.accounts.get(did)).rev}${count}`
      this.carry({
        did,
        hint: random.pick([
          { about: 'repo', rev },
          { about: 'repo' },
          { about: 'status', isActive: false },
          { about: 'identity' },
        ]),
      })
      await clock.run(FLOOD.every)
    }
    assert(
      process.calls - calls <= CALLS_IN_FLOOD.flooded + CALLS_IN_FLOOD.eachAccount * world.accounts.size,
      `a flood of hints has cost ${process.calls - calls} calls`,
    )
  }

  expectCheap(downloads) {
    assert(downloads <= this.world.accounts.size, 'a true hint has cost more than one download')
  }
}
