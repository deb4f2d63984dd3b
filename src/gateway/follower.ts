import { setImmediate } from 'node:timers/promises'
import { Gate } from '../concurrency/gate.ts'
import type { Jobs } from '../concurrency/jobs.ts'
import type { Fields } from '../firehose/frame.ts'
import { type Relay, Subscription } from '../firehose/subscription.ts'
import { verifyCommit } from '../format/account/signature.ts'
import { concat } from '../format/bytes/buffers.ts'
import { Input } from '../format/bytes/input.ts'
import { checkDiff } from '../format/codecs/car/loose.ts'
import { type Commit, requireAccount } from '../format/repo/commit.ts'
import { compareRevs, isFutureRev, isRev } from '../format/repo/rev.ts'
import { Scratch } from '../format/spill/scratch.ts'
import { Workspace } from '../format/spill/workspace.ts'
import type { Log } from '../log.ts'
import type { Store } from '../snapshot/store.ts'
import type { StoredFile } from '../snapshot/stored-file.ts'
import type { Accounts } from './accounts.ts'
import type { Converter } from './converter.ts'
import type { Followed } from './freshness.ts'
import { Journals } from './journals.ts'
import type { Metrics } from './metrics.ts'
import type { Snapshot } from './refresh.ts'

const MAX_BLOCKS_SIZE = 2_000_000
/** What an event that waits costs, beyond its blocks. */
const EVENT_COST = 1024
const SWEEP_EVERY = 10 * 60_000
const NEVER = new AbortController().signal

type Outcome =
  'journaled' | 'unheld' | 'old' | 'gap' | 'invalid' | 'overflow' | 'identity' | 'account' | 'sync' | 'other'

interface CommitEvent {
  rev: string | undefined
  since: string | undefined
  commit: string
  blocks: Uint8Array | undefined
}

/** Applies the firehose to the repos that are held. No event is trusted: at worst one costs a call to a PDS. */
export class Follower {
  readonly subscription: Subscription
  readonly journals: Journals
  readonly #store: Store
  readonly #accounts: Accounts
  readonly #refreshes: Jobs<Snapshot>
  readonly #events: Metrics['events']
  /** For each repo, the end of its line of events that have yet to be judged. */
  readonly #lines = new Map<string, Promise<void>>()
  /** One event is checked for each turn of the event loop. */
  readonly #gate = new Gate(1)
  readonly #scratch = new Scratch(1 << 20)
  readonly #sweeper = setInterval(() => this.journals.dropOld(), SWEEP_EVERY).unref()
  #room: number
  #closed = false

  /** `memory` is for the events that wait, and as much again for the journals' indexes. */
  constructor(
    relay: Relay,
    memory: number,
    store: Store,
    accounts: Accounts,
    converter: Converter,
    refreshes: Jobs<Snapshot>,
    metrics: Metrics,
    log: Log,
  ) {
    this.#store = store
    this.#accounts = accounts
    this.#refreshes = refreshes
    this.#events = metrics.events
    this.#room = memory
    this.subscription = new Subscription(relay, (type, body) => this.#count(this.#receive(type, body)), log)
    this.journals = new Journals(store, converter, memory, () =>
      this.subscription.broke('too many repos are in doubt'),
    )
    metrics.watchFirehose(this.subscription)
  }

  async start(): Promise<void> {
    await this.#store.allListed()
    if (!this.#closed) await this.subscription.connect()
  }

  close(): void {
    this.#closed = true
    clearInterval(this.#sweeper)
    this.subscription.close()
  }

  /** Resolves once the repo's events so far have been judged. */
  settled(did: string): Promise<void> | undefined {
    return this.#lines.get(did)
  }

  factsOf(held: StoredFile | undefined): Followed | undefined {
    return held && { ...this.journals.factsOf(held), unbroken: this.subscription.coversSince(held.checkedAt) }
  }

  #count(outcome: Outcome | undefined): void {
    if (outcome) this.#events.inc({ outcome })
  }

  /** Undefined for a commit that has joined its repo's line. */
  #receive(type: string, body: Fields): Outcome | undefined {
    if (!['#commit', '#sync', '#identity', '#account'].includes(type)) return 'other'
    const did = body.text(type === '#commit' ? 'repo' : 'did')
    if (did === undefined) throw new Error(`a ${type} event names no account`)
    if (type === '#identity') void this.#accounts.forget(did)
    if (!this.#store.holds(did) && !this.#refreshes.get(did)) return 'unheld'
    if (type === '#commit') return this.#enqueue(did, body)
    this.journals.doubt(did)
    if (type === '#account' && body.get('active') === false) {
      this.journals.drop(did)
      this.#accounts.drop(did, true).catch(() => undefined)
    }
    return type.slice(1) as Outcome
  }

  #enqueue(did: string, body: Fields): Outcome | undefined {
    const view = body.get('tooBig') === true ? undefined : body.bytes('blocks')
    const blocks = view && view.length <= MAX_BLOCKS_SIZE ? new Uint8Array(view) : undefined
    const event = {
      rev: body.text('rev'),
      since: body.text('since'),
      commit: String(body.get('commit')),
      blocks,
    }
    const cost = EVENT_COST + (blocks?.length ?? 0)
    if (cost > this.#room) {
      this.journals.doubt(did)
      this.subscription.warn('events for held repos come faster than they are checked')
      return 'overflow'
    }
    this.#room -= cost
    const judge = async (): Promise<void> => {
      // An event that comes during a download is judged against what that download brings.
      for (let job; (job = this.#refreshes.get(did));) await job.finished.catch(() => undefined)
      await this.#gate.enter(NEVER)
      const outcome = await this.#apply(did, event).catch(() => 'invalid' as const)
      if (outcome === 'gap' || outcome === 'invalid') this.journals.doubt(did)
      this.#count(outcome)
      this.#room += cost
      if (this.#lines.get(did) === line) this.#lines.delete(did)
      void setImmediate().then(() => this.#gate.leave())
    }
    const line: Promise<void> = (this.#lines.get(did) ?? Promise.resolve()).then(judge)
    this.#lines.set(did, line)
    return undefined
  }

  async #apply(did: string, { rev, since, commit, blocks }: CommitEvent): Promise<Outcome> {
    const held = this.#closed ? undefined : (await this.#store.peek(did))?.trailer
    if (!held) return 'unheld'
    const head = this.journals.headOf(held)
    const now = Date.now()
    if (!isRev(rev) || isFutureRev(rev, now)) return 'invalid'
    if (commit === head.commit || (compareRevs(rev, head.rev) < 0 && !isFutureRev(head.rev, now)))
      return 'old'
    if (!blocks || since !== head.rev || compareRevs(rev, since) <= 0) return 'gap'

    let signed = false
    const approve = async (found: Commit): Promise<void> => {
      requireAccount(found, did)
      await verifyCommit(found, held.signingKey)
      signed = found.cid === commit && found.rev === rev
    }
    const workspace = new Workspace(this.#scratch)
    const [, ...body] = await Array.fromAsync(checkDiff(new Input(blocks), workspace, approve)).finally(() =>
      workspace.close(),
    )
    if (!signed || !this.#store.holds(did)) return 'invalid'
    await this.journals.append(held, { commit, rev }, concat(body))
    return 'journaled'
  }
}
