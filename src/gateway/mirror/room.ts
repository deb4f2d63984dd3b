// Whether a mirror takes another account: it stops at its capacity, and no one host may use that up.
import type { Crawl } from '../../engine/crawl/crawl.ts'
import { isWithin } from '../../engine/machine/step.ts'
import { boundedCache } from '../../net/state/local.ts'
import { systemClock } from '../../runtime/clock.ts'
import type { Log } from '../../runtime/log.ts'
import type { FollowedStore } from '../../store/followed/store.ts'
import { pendingBytesOf } from '../../store/followed/totals.ts'

/**
 * A host is never held back while it has no more accounts than this, by the relay's count, and those are no larger on average.
 * The network's accounts take some 25 KB each.
 */
const EXPECTED = { accounts: 1000, perCounted: 2, bytesEach: 1 << 20 }
/** Past that it may have this share of the room that is still free. */
const SHARE_OF_FREE = 1 / 8
/** A mirror that has been full takes accounts again once it has shrunk to this share of its capacity, but no sooner than this. */
const SHRUNK = { share: 0.9, after: 600_000 }
const WARN_EVERY = 3_600_000

/** It is stored once an account has been turned away, since the lists have to be read again when there is room. */
interface Refusal {
  at: number
  capacity: number
  /** Otherwise only one host had used its share. */
  wasFull: boolean
}

export class Room {
  readonly #store: FollowedStore
  readonly #capacity: number
  readonly #log: Log
  readonly #warned = boundedCache<string>(1000)
  #refusal: Refusal | undefined

  constructor(store: FollowedStore, capacity: number, log: Log) {
    this.#store = store
    this.#capacity = capacity
    this.#log = log
  }

  /** For each run of the engine, since the read may meet damage. */
  load(): void {
    const stored = this.#store.notes.get('refusal')
    this.#refusal = stored === undefined ? undefined : (JSON.parse(stored) as Refusal)
  }

  get bytes(): number {
    const { bytes, journalBytes } = this.#store.totals
    return bytes + journalBytes
  }

  /** It stays so when the size dips a little, as when journals are dropped. */
  get isFull(): boolean {
    return this.#taken >= this.#capacity || (this.#refusal?.wasFull === true && !this.#hasGained)
  }

  /** Called often. True, once, when there is room again for accounts that were turned away. */
  reopens(): boolean {
    if (!this.#refusal || !this.#hasGained) return false
    this.#store.notes.set('refusal', undefined)
    this.#refusal = undefined
    return true
  }

  /** Pending accounts are forgotten if they find no room, so they must not decide whether there is any. */
  get #taken(): number {
    return this.bytes - pendingBytesOf(this.#store.totals)
  }

  get #hasGained(): boolean {
    const { capacity = Infinity, wasFull = false, at = 0 } = this.#refusal ?? {}
    const hasShrunk =
      this.#taken < SHRUNK.share * this.#capacity && !isWithin(at, SHRUNK.after, systemClock.now())
    return this.#capacity > capacity || (wasFull && hasShrunk)
  }

  has(host: string, hosts: Crawl['hosts'] | undefined): boolean {
    if (this.isFull)
      return this.#refuse(
        '',
        'the mirror is full: it takes no more accounts until --cache-size is raised, and keeps those that it has current',
      )
    const used = this.#store.usageOf(host)
    if (used.bytes <= SHARE_OF_FREE * (this.#capacity - this.#taken)) return true
    // With no other host, there is no one to leave room for.
    if (!hosts || hosts.size === Number(hosts.has(host))) return true
    const accounts = EXPECTED.accounts + EXPECTED.perCounted * (hosts.get(host)?.listed.accounts ?? 0)
    if (used.accounts < accounts && used.bytes < accounts * EXPECTED.bytesEach) return true
    return this.#refuse(
      host,
      `${host} has far more than the relay knows of, and has used its share of the disk. No more of its accounts are taken`,
    )
  }

  /** The subject is a host, or is empty for the whole mirror. */
  #refuse(subject: string, message: string): false {
    const wasFull = subject === ''
    if (!this.#refusal || (wasFull && !this.#refusal.wasFull) || this.#refusal.capacity !== this.#capacity) {
      this.#refusal = { at: Math.floor(systemClock.now()), capacity: this.#capacity, wasFull }
      this.#store.notes.set('refusal', JSON.stringify(this.#refusal))
    }
    if (!this.#warned.has(subject)) {
      this.#warned.set(subject, subject, { ttl: WARN_EVERY })
      this.#log.warn(message)
    }
    return false
  }
}
