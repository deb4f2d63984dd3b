import { type Cancel, every } from '../../runtime/clock.ts'
import type { Log } from '../../runtime/log.ts'
import type { Catalog } from './catalog.ts'
import type { Inventory } from './inventory.ts'
import { SHARDS } from './names.ts'
import type { Pace } from './pace.ts'

const LOOK_EVERY = 5000

/**
 * Decides which shards are scanned, in the background: first those that are not current, and once after each start
 * all the others, since a power cut or damage can leave a catalog that is wrong and does not show it.
 */
export class Scanner {
  readonly #catalog: Catalog
  readonly #inventory: Inventory
  readonly #pace: Pace
  readonly #onProgress: () => void
  readonly #caughtUp = Promise.withResolvers<void>()
  readonly #unchecked = new Set(SHARDS)
  readonly #reported = new Set<string>()
  #stale = new Set<string>()
  #stopLooking: Cancel | undefined
  #running = false

  constructor(catalog: Catalog, inventory: Inventory, pace: Pace, onProgress: () => void) {
    this.#catalog = catalog
    this.#inventory = inventory
    this.#pace = pace
    this.#onProgress = onProgress
  }

  /** Resolves when, for the first time, no shard is waiting for the scan that makes it current. */
  get caughtUp(): Promise<void> {
    return this.#caughtUp.promise
  }

  get isBehind(): boolean {
    return this.#stale.size > 0
  }

  start(log: Log): void {
    // The other shards are left for a later look, so that the first requests have the machine to themselves.
    this.#stopLooking = every(LOOK_EVERY, () => void this.#look(log, this.#unchecked))
    void this.#look(log, new Set())
  }

  close(): void {
    this.#stopLooking?.()
    this.#stopLooking = undefined
  }

  async #look(log: Log, others: Set<string>): Promise<void> {
    this.#catalog.ensureOpen(log)
    this.#catalog.writeUses()
    this.#stale = new Set(this.#inventory.staleShards())
    this.#onProgress()
    if (this.#running) return
    this.#running = true
    while (this.#stopLooking) {
      if (!this.isBehind) this.#caughtUp.resolve()
      const [shard] = this.isBehind ? this.#stale : others
      // If the catalog cannot be written, the next look tries again.
      if (shard === undefined || !this.#catalog.isOpen || !(await this.#scan(shard, log))) break
      this.#stale.delete(shard)
      this.#unchecked.delete(shard)
      this.#onProgress()
    }
    this.#running = false
  }

  /** A shard that cannot be read is passed over. It is not current, so nothing takes it for empty. */
  async #scan(shard: string, log: Log): Promise<boolean> {
    try {
      return await this.#inventory.scan(shard, () => this.#pace.step())
    } catch (err) {
      if (!this.#reported.has(shard)) log.error({ err }, 'a part of the cache folder could not be scanned')
      this.#reported.add(shard)
      return true
    }
  }
}
