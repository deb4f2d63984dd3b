// One life of the real engine, between a start and a kill, with a keeper in memory and a network that has no sockets.
import assert from 'node:assert/strict'
import { Engine } from '../../../src/engine/engine.ts'
import { Sweeps } from '../../../src/engine/sweeps.ts'
import { Tasks } from '../../../src/runtime/concurrency/tasks.ts'
import { headOf, identityOf } from './world.js'

const KILLED = new Error('killed')
const TIME_OUT = 10_000

/** Only a mirror has `floors`. `deletes` is the test's own record of the last rev that was proven to have removed a record. */
const TABLES = ['rows', 'notes', 'copies', 'handles', 'told', 'floors', 'deletes']

const copyOf = (disk) => ({
  ...Object.fromEntries(TABLES.map((name) => [name, { ...disk[name] }])),
  cursor: disk.cursor,
})

export const emptyDisk = () => copyOf({ cursor: 0 })

const failed = (message, isUnknown = false) => ({ is: 'failed', error: message, message, isUnknown })

export class Process {
  /** The accounts whose removal has been asked for, and those for which it has been answered. */
  removing = new Set()
  removed = new Set()
  calls = 0
  downloads = 0
  #stop = new AbortController()
  #visiting = new Set()
  #isReading = false

  /** `history` has the clock, the world, the relay's events, the disk, and the user's list of accounts. */
  constructor(history) {
    this.history = history
    this.state = copyOf(history.disk)
  }

  start(options) {
    const { history } = this
    const { clock, tellsHandles, random } = history
    const { rows } = this.state
    for (const did in rows)
      if (rows[did].dueAt !== null)
        rows[did] = { ...rows[did], dueAt: 0, ...(rows[did].status === 'pending' && { failures: 0 }) }
    const tasks = (this.tasks = new Tasks(clock, this.#stop.signal, (error) => {
      if (error !== KILLED) history.fault ??= error
    }))
    const keeper = (this.keeper = this.makeKeeper())
    this.sweeps = new Sweeps(keeper.notes, tasks, () => 3, 12 * 3_600_000)
    this.engine = new Engine({
      keeper,
      network: this.makeNetwork(),
      tasks,
      tellsHandles,
      places: 1 + random.below(2),
      cacheSize: 1 + random.below(3),
      stream: this.sweeps,
      owns: () => true,
      report: () => {},
      ...options,
    })
    this.beforeSweeps?.()
    const named = [...history.named]
    tasks.start(this.sweeps.run((isFirst) => this.sweep(named, !isFirst)))
    this.engine.startRetrying()
    this.read()
    return this
  }

  /** Commits the open transaction. */
  save() {
    this.history.disk = copyOf(this.state)
  }

  kill() {
    this.#stop.abort(KILLED)
  }

  /** Takes the relay's events from the cursor on. */
  read() {
    if (!this.#isReading) this.tasks.start(this.#read())
  }

  remove(did) {
    this.removing.add(did)
    this.tasks.start(this.engine.remove(did).then(() => this.removed.add(did)))
  }

  async #read() {
    const { events } = this.history
    this.#isReading = true
    for (; this.state.cursor < events.length; this.state.cursor++) await this.take(events[this.state.cursor])
    this.#isReading = false
  }

  async take({ did, version, hint }) {
    if (this.history.world.accounts.get(did).joins) this.engine.add(did)
    if (hint) return this.engine.hint(did, hint)
    const commit = { cid: version.cid, rev: version.rev, size: version.size ?? 1, event: version }
    const verified = await this.engine.verify(did, commit)
    this.#stop.signal.throwIfAborted()
    this.engine.commit(did, verified)
  }

  async sweep(named, isRepeat) {
    const { world, hasList } = this.history
    for (const did of new Set([...named, ...Object.keys(this.state.rows)])) {
      const account = world.accounts.get(did)
      const row = { listed: account.status === 'active' ? 'active' : 'inactive', rev: headOf(account).rev }
      await this.#wait()
      await this.engine.want(did, { isRepeat, ...(hasList && row) })
    }
    return true
  }

  /** Whether the keeper takes a version that has passed its check. */
  takes() {
    return true
  }

  #wait(most = 200) {
    return this.tasks.sleep(1 + this.history.random.below(most))
  }

  /** Resolves to what is wrong with a call, if anything. */
  async call(server) {
    this.calls++
    const { fault } = server
    await (fault === 'hangs' ? this.tasks.sleep(TIME_OUT) : this.#wait(fault === 'slow' ? 4000 : 100))
    return fault === 'slow' ? undefined : fault
  }

  makeNetwork() {
    const { world } = this.history
    return {
      hasGateway: false,
      directoryOf: () => 'plc.test',
      widthOf: () => 2,
      lookUp: async (did) => {
        const identity = world.resolve(did)
        if (await this.call(world.directory)) return failed('the directory is down')
        return identity ? { is: 'found', identity } : failed('the directory does not know it', true)
      },
      prove: async (_did, { event }, key) => {
        await this.#wait(3)
        return event.key === key ? { ...event, hasRecords: true } : undefined
      },
      visit: async (account, plan, slot) => {
        assert(!this.#visiting.has(account.did), 'two visits of one account overlap')
        this.#visiting.add(account.did)
        const visited = await (plan.job.host === undefined
          ? this.#confirm(account, plan)
          : this.#fetch(account, plan, slot))
        this.#visiting.delete(account.did)
        return visited
      },
    }
  }

  async #confirm({ did, identity }, { job: { listedRev } }) {
    await this.#wait()
    const copy = this.state.copies[did]
    if (listedRev !== undefined && (copy?.rev !== listedRev || copy.key !== identity.signingKey))
      return { result: { is: 'unconfirmed' } }
    this.state.handles[did] = identity.handle
    return { result: { is: 'updated', outcome: 'unchanged', rev: copy?.rev, isStatusChecked: false } }
  }

  /** The answer is what the host had when the call began. It exports an account that has gone, as some hosts do. */
  async #fetch({ did, identity }, { job, status }, slot) {
    const { world, clock } = this.history
    const account = world.accounts.get(did)
    const [version, word] = [world.export(did, identity.pds), account.status]
    const { lag } = world.hosts.get(job.host)
    const fault = await this.call(world.hosts.get(job.host))
    if (fault === 'pauses') return { result: { is: 'retry', at: clock.now() + 5000, isPause: true } }
    if (fault && job.tries < 2) return { result: { is: 'retry', at: clock.now() + 600, isPause: false } }
    if (fault) return { result: failed('the host is down') }
    if (status !== 'spared' && word !== 'active') return { result: { is: 'gone', status: word } }
    await slot.work()
    // A host that is a little behind is so on every route, and passes for one that has gone back.
    const isRefused =
      version?.rev < this.state.copies[did]?.rev && !(identity.pds === identityOf(account).pds && lag < 5000)
    const refreshed = version?.key === identity.signingKey ? undefined : world.resolve(did)
    if (
      !version ||
      version.key !== (refreshed ?? identity).signingKey ||
      isRefused ||
      !this.takes(did, version)
    )
      return { result: failed('the host has no version that can be taken'), refreshed }
    this.state.copies[did] = version
    this.downloads++
    this.state.handles[did] = identity.handle
    await this.#wait()
    const result = {
      is: 'updated',
      outcome: 'patched',
      rev: version.rev,
      isStatusChecked: status !== 'spared',
    }
    return { result, refreshed }
  }

  makeKeeper() {
    const { rows, notes, copies, handles, told } = this.state
    const { world, tellsHandles } = this.history
    return {
      notes: { get: (name) => notes[name], set: (name, value) => (notes[name] = value) },
      rows: {
        get: (did) => rows[did],
        put: (row) => {
          assert(!this.removed.has(row.did), 'an account that was removed has come back')
          rows[row.did] = row
        },
        forget(did) {
          assert(!copies[did], 'an account was forgotten with its copy')
          delete rows[did]
        },
        nextDue: (areHeld, limit) =>
          Object.values(rows)
            .filter(({ status, dueAt }) => (status !== 'pending') === areHeld && dueAt !== null && dueAt >= 0)
            .sort((a, b) => a.dueAt - b.dueAt)
            .slice(0, limit),
      },
      tipOf: (did) => copies[did],
      hasCopy: (did) => did in copies,
      isBackedUp: () => false,
      isIntact: async (did, status) =>
        status !== 'active' || !tellsHandles || handles[did] === rows[did].handle,
      append: (did, proof) => {
        assert(
          proof.isTrue,
          `a commit was delivered that ${identityOf(world.accounts.get(did)).signingKey} never made`,
        )
        assert(!this.#visiting.has(did), 'a commit was delivered during a visit')
        assert(
          proof.previousRoot === copies[did]?.root,
          'a commit was delivered that does not follow the copy',
        )
        assert(rows[did].status === 'active', 'a commit was delivered for an account that has gone')
        copies[did] = proof
      },
      retire: async (did, status) => {
        assert(rows[did].status === status, 'the news was not saved with the row')
        told[did] = status
      },
      erase: async (did) => {
        assert(this.removing.has(did), 'a copy was deleted that no one had removed')
        assert(!this.#visiting.has(did), 'a copy was deleted during a visit')
        await this.#wait()
        for (const table of [rows, copies, handles]) delete table[did]
        this.save()
      },
    }
  }
}
