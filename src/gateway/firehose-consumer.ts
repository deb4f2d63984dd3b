import { setImmediate } from 'node:timers/promises'
import { type Cancel, every, systemClock } from '../runtime/clock.ts'
import type { Agenda } from '../runtime/concurrency/agenda.ts'
import { Semaphore } from '../runtime/concurrency/semaphore.ts'
import { checkCommitEvent, type CommitEvent, readCommitEvent } from '../net/firehose/commit-event.ts'
import type { Fields } from '../net/firehose/frame.ts'
import { type Relay, Subscription } from '../net/firehose/subscription.ts'
import type { Log } from '../runtime/log.ts'
import type { Version } from '../store/cache/body.ts'
import type { Store } from '../store/cache/store.ts'
import type { Accounts } from './accounts.ts'
import type { Journals } from './journals.ts'
import type { Metrics } from './metrics.ts'

/** The bytes of memory that a queued event takes, beyond its blocks. */
const EVENT_COST = 1024
const SWEEP_EVERY = 10 * 60_000
const TYPES = new Map<string, 'commit' | 'sync' | 'identity' | 'account'>([
  ['#commit', 'commit'],
  ['#sync', 'sync'],
  ['#identity', 'identity'],
  ['#account', 'account'],
])

type Outcome =
  'journaled' | 'unheld' | 'old' | 'gap' | 'invalid' | 'overflow' | 'identity' | 'account' | 'sync' | 'other'

export interface FirehoseConsumerParts {
  store: Store
  accounts: Accounts
  journals: Journals
  agenda: Agenda
  metrics: Metrics
  log: Log
}

/** Applies the firehose to the repos that are held. No event is trusted: at worst one costs a call to a PDS. */
export class FirehoseConsumer {
  readonly #parts: FirehoseConsumerParts
  readonly #subscription: Subscription
  /** Lets one event be checked in each iteration of the event loop, so that requests are served in between. */
  readonly #semaphore = new Semaphore(1)
  readonly #stopSweeping: Cancel
  #freeMemory: number
  #closed = false

  /** `memory` is how many bytes the queued events may take. */
  constructor(relay: Relay, memory: number, parts: FirehoseConsumerParts) {
    const { journals, metrics, log } = parts
    this.#parts = parts
    this.#freeMemory = memory
    this.#subscription = new Subscription(relay, (type, body) => this.#count(this.#receive(type, body)), log)
    this.#stopSweeping = every(SWEEP_EVERY, () => journals.dropOld())
    journals.feedFrom(this.#subscription)
    metrics.watchFirehose(this.#subscription)
  }

  async start(): Promise<void> {
    await this.#parts.store.allListed()
    if (!this.#closed) await this.#subscription.connect()
  }

  close(): void {
    this.#closed = true
    this.#stopSweeping()
    this.#subscription.close()
  }

  #count(outcome: Outcome | undefined): void {
    if (outcome) this.#parts.metrics.events.inc({ outcome })
  }

  /** Undefined for a commit that has been queued, whose outcome is counted later. */
  #receive(name: string, body: Fields): Outcome | undefined {
    const { store, accounts, agenda } = this.#parts
    const type = TYPES.get(name)
    if (!type) return 'other'
    const did = body.text(type === 'commit' ? 'repo' : 'did')
    if (did === undefined) throw new Error(`a ${name} event names no account`)
    if (type === 'identity') void accounts.forget(did)
    if (!store.holds(did) && !agenda.isBusy(did)) return 'unheld'
    if (type === 'commit') return this.#enqueue(did, readCommitEvent(body))
    const active = type === 'account' ? body.get('active') : undefined
    if (active === false) accounts.drop(did).catch(() => undefined)
    if (active === true && this.#subscription.isUnbrokenSince(systemClock.wall()))
      accounts.postponeStatusCall(did)
    this.#doubt(did)
    return type
  }

  #doubt(did: string): void {
    const { agenda, journals } = this.#parts
    void agenda.reportOnce(did, 'doubt', () => journals.doubt(did))
  }

  /** An event that comes during a download is judged against what that download brings. */
  #enqueue(did: string, event: CommitEvent): Outcome | undefined {
    const cost = EVENT_COST + (event.blocks?.length ?? 0)
    if (cost > this.#freeMemory) {
      this.#doubt(did)
      this.#subscription.warn('events for held repos come faster than they are checked')
      return 'overflow'
    }
    this.#freeMemory -= cost
    void this.#parts.agenda.report(did, async () => {
      // Finding the snapshot may take a listing of its folder, which no other repo's event should wait for.
      const finding = this.#closed ? Promise.resolve(undefined) : this.#parts.store.peek(did)
      await Promise.allSettled([finding])
      await this.#semaphore.acquire()
      const outcome = await finding
        .then((held) => this.#apply(did, held?.trailer, event))
        .catch(() => 'invalid' as const)
      if (outcome === 'gap' || outcome === 'invalid') this.#parts.journals.doubt(did)
      this.#count(outcome)
      this.#freeMemory += cost
      void setImmediate().then(() => this.#semaphore.release())
    })
    return undefined
  }

  /** Checks the commit under the snapshot's key. Whether the DID still has that key is checked before the fold. */
  async #apply(did: string, held: Version | undefined, event: CommitEvent): Promise<Outcome> {
    const { store, journals } = this.#parts
    if (!held || this.#closed) return 'unheld'
    const head = journals.headOf(held)
    const predecessor = { did, signingKey: held.signingKey, commit: head.commit, rev: head.rev }
    const finding = await checkCommitEvent(event, predecessor)
    if (finding.is !== 'next') return finding.is
    // The cache may have evicted the snapshot or the journal during the check.
    if (!store.holds(did)) return 'unheld'
    if (journals.headOf(held).commit !== head.commit) return 'gap'
    const { commit, rev, blocks } = finding
    return (await journals.append(held, { commit, rev }, blocks)) ? 'journaled' : 'overflow'
  }
}
