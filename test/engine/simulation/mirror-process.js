// A mirror's life. The rows of the hosts' lists, the block list, the floors and the choice of what may be served go through the real code.
import assert from 'node:assert/strict'
import { RowReader } from '../../../src/engine/crawl/rows.ts'
import { enforce } from '../../../src/engine/moderation/enforce.ts'
import { Shard } from '../../../src/engine/shard.ts'
import { isBelowFloor } from '../../../src/gateway/following/keeper.ts'
import { MirrorKeeper } from '../../../src/gateway/mirror/keeper.ts'
import { Standing } from '../../../src/gateway/mirror/standing.ts'
import { Process } from './process.js'
import { HOSTS, identityOf } from './world.js'

export class MirrorProcess extends Process {
  /** Called when the block list has changed. */
  onBlocks
  #rowReader

  #store = {
    get: (did) => {
      const { rows, copies, floors } = this.state
      return rows[did] && { row: rows[did], tip: copies[did], copy: copies[did], floor: floors[did] }
    },
    set: (did, { row, floor }) => {
      const { rows, floors, deletes } = this.state
      // A thief may have signed the delete, so the promise holds only while the key is believed.
      if (rows[did]?.key !== row.key) delete deletes[did]
      rows[did] = row
      floors[did] = floor
    },
    saveSoon: () => {},
  }

  #moderation = {
    statusOf: ({ did }) => (this.history.blocked.has(did) ? 'takendown' : undefined),
    blocks: { entries: [], watch: (onChange) => (this.onBlocks = () => (this.#readBlocks(), onChange())) },
  }

  start() {
    super.start({ moderation: this.#moderation })
    const { engine, keeper, tasks } = this
    const parts = { engine, keeper, tasks, moderation: this.#moderation, shard: new Shard(), follows: true }
    this.#rowReader = new RowReader(parts, undefined)
    this.#readBlocks()
    enforce(parts, () => {})
    return this
  }

  /** The version that a client would be given, if any. */
  answerFor(did) {
    const [entry, standing] = [this.#store.get(did), new Standing({}, {}, this.#moderation)]
    const isServed =
      entry && standing.inactiveStatusOf(entry) === undefined && standing.hasServableCopy(entry)
    return isServed ? entry.copy : undefined
  }

  /** A plain stand-in for the crawl: each host's list, and then the accounts that no list has shown. */
  async sweep(_named, isRepeat) {
    const { world, liar } = this.history
    const shown = new Set()
    let areAllRead = true
    for (const host of HOSTS) {
      const [era, rows] = [this.sweeps.era, world.list(host, host === liar)]
      if (await this.call(world.hosts.get(host))) areAllRead = false
      else
        for (const row of rows)
          if ((await this.#rowReader.take(row, { host, isRelay: false, era, isRepeat })) === 'own')
            shown.add(row.account)
    }
    for (const did of Object.keys(this.state.rows))
      if (!shown.has(did)) await this.engine.want(did, { isRepeat })
    return areAllRead
  }

  takes(did, { rev, key }) {
    return !isBelowFloor(this.#store.get(did), { rev, signingKey: key })
  }

  makeNetwork() {
    const network = super.makeNetwork()
    const { blocked } = this.history
    const barred = (did) => blocked.has(did) && { is: 'gone', status: 'takendown', isModerated: true }
    return {
      ...network,
      lookUp: (did) =>
        barred(did)
          ? this.tasks.sleep(1).then(() => barred(did) || network.lookUp(did))
          : network.lookUp(did),
      visit: async (account, ...rest) => {
        const { did, status } = account
        if (barred(did)) return { result: barred(did) }
        if (status === 'pending' && !this.state.copies[did] && this.history.isFull)
          return { result: { is: 'declined' } }
        const visited = await network.visit(account, ...rest)
        return { ...visited, result: barred(did) || visited.result }
      },
      prove: async (did, commit, key) => {
        const proof = await network.prove(did, commit, key)
        const { rows, deletes } = this.state
        if (proof?.removes && rows[did]?.key === key && !(deletes[did] > proof.rev)) deletes[did] = proof.rev
        return proof && { ...proof, operations: [{ removes: proof.removes }] }
      },
    }
  }

  makeKeeper() {
    const keeper = super.makeKeeper()
    const real = new MirrorKeeper({ store: this.#store })
    const { rows, copies } = this.state
    return {
      ...keeper,
      trustsLists: true,
      rows: { ...keeper.rows, put: real.rows.put, all: () => Object.values(rows) },
      hasRoomFor: () => !this.history.isFull,
      isIntact: (did, status) => real.isIntact(did, status),
      noteDelete: (did, rev) => real.noteDelete(did, rev),
      retire: (did, status) => {
        const { world, blocked, wasBlocked } = this.history
        const account = world.accounts.get(did)
        assert(
          blocked.has(did) || wasBlocked.has(did) || account.hasBeenInactive,
          `a copy was deleted that ${identityOf(account).pds} still serves`,
        )
        delete copies[did]
        return keeper.retire(did, status)
      },
    }
  }

  #readBlocks() {
    this.#moderation.blocks.entries = [...this.history.blocked]
  }
}
