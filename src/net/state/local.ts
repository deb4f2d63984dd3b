import { LRUCache } from 'lru-cache'
import { systemClock } from '../../runtime/clock.ts'

/** Separate tables, so that a flood of one kind of key cannot push out another. */
export type Table = 'identity' | 'handle' | 'inactive'

export interface Window {
  count: number
  /** In epoch milliseconds. */
  resetAt: number
}

/** What has to hold across a fleet, so its times are the wall clock's. No method fails: unreachable state counts as absent. */
export interface SharedState {
  get(table: Table, key: string): Promise<string | undefined>
  set(table: Table, key: string, value: string, ttl: number): Promise<void>
  delete(table: Table, key: string): Promise<void>
  /** When the pause under that key ends, in epoch milliseconds, or 0 if there is none. */
  pausedUntil(key: string): Promise<number>
  /** Begins or lengthens a pause, and never shortens one. Gives the end of the pause that stands. */
  pause(key: string, until: number): Promise<number>
  /** Counts a request in the client's fixed window. */
  count(client: string, window: number): Promise<Window>
  close(): void
}

const MAX_ENTRIES = 50_000
/** A stored time this far past its entry's expiry shows that the system clock has been set back. */
export const MAX_SKEW = 1000

/** `maxSize` with a size of one is `max`, less the arrays that `max` allocates up front. */
export function boundedCache<T extends object | string | number>(
  entries = MAX_ENTRIES,
  clock = systemClock,
): LRUCache<string, T> {
  return new LRUCache({ maxSize: entries, sizeCalculation: () => 1, ttlResolution: 0, perf: clock })
}

/** As a time to live, which has to be a whole number above 0. */
export function timeLeft(until: number): number {
  return Math.max(Math.ceil(until - systemClock.wall()), 1)
}

/** When an entry ends on the wall clock. That is the time stored in it, unless the clock has been set back since. */
function endOf(stored: number, timeToLive: number): number {
  const expiry = Math.ceil(systemClock.wall() + timeToLive)
  return stored > expiry + MAX_SKEW ? expiry : stored
}

export class LocalState implements SharedState {
  readonly #tables: Record<Table, LRUCache<string, string>>
  readonly #pauses: LRUCache<string, { until: number }>
  readonly #windows: LRUCache<string, Window>

  /** `entries` is for each table. */
  constructor(entries?: number) {
    const table = (): LRUCache<string, string> => boundedCache(entries)
    this.#tables = { identity: table(), handle: table(), inactive: table() }
    this.#pauses = boundedCache(entries)
    this.#windows = boundedCache(entries)
  }

  get(table: Table, key: string): Promise<string | undefined> {
    return Promise.resolve(this.#tables[table].get(key))
  }

  set(table: Table, key: string, value: string, ttl: number): Promise<void> {
    this.#tables[table].set(key, value, { ttl })
    return Promise.resolve()
  }

  delete(table: Table, key: string): Promise<void> {
    this.#tables[table].delete(key)
    return Promise.resolve()
  }

  pausedUntil(key: string): Promise<number> {
    return Promise.resolve(this.#pauseEnd(key))
  }

  pause(key: string, asked: number): Promise<number> {
    const until = Math.max(asked, this.#pauseEnd(key))
    this.#pauses.set(key, { until }, { ttl: timeLeft(until) })
    return Promise.resolve(until)
  }

  count(client: string, length: number): Promise<Window> {
    let window = this.#windows.get(client)
    if (!window)
      this.#windows.set(client, (window = { count: 0, resetAt: systemClock.wall() + length }), {
        ttl: length,
      })
    const resetAt = endOf(window.resetAt, this.#windows.getRemainingTTL(client))
    return Promise.resolve({ count: ++window.count, resetAt })
  }

  close(): void {}

  #pauseEnd(key: string): number {
    const pause = this.#pauses.get(key)
    return pause ? endOf(pause.until, this.#pauses.getRemainingTTL(key)) : 0
  }
}
