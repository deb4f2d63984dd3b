import type { Report } from '../engine/machine/messages.ts'

export interface SyncResult extends Report {
  warning?: string
}

export type SyncSummary = Record<SyncResult['outcome'] | 'received', number> & { failures: SyncResult[] }

export interface Listeners {
  onResult?(this: void, result: SyncResult): void
  /** Told of whatever is worth a warning and is not in one account's result. */
  onWarning?(this: void, message: string): void
}

/** A fault of whoever takes the changes or the results. It is not one account's, and so ends the run. */
export class ConsumerError extends Error {
  static rethrow(this: void, cause: unknown): never {
    throw new ConsumerError('the consumer has failed', { cause })
  }
}

/** Counts what has come of each account, and passes it on. */
export class Results {
  readonly summary: SyncSummary = {
    downloaded: 0,
    patched: 0,
    unchanged: 0,
    inactive: 0,
    failed: 0,
    received: 0,
    failures: [],
  }
  readonly #listeners: Listeners
  readonly #warnings = new Map<string, string>()

  readonly #keepsFailures: boolean

  /** A caller that reports each failure as it comes need not have them kept. */
  constructor(listeners: Listeners, keepsFailures = true) {
    this.#keepsFailures = keepsFailures
    this.#listeners = listeners
  }

  get count(): number {
    const { downloaded, patched, unchanged, inactive, failed } = this.summary
    return downloaded + patched + unchanged + inactive + failed
  }

  readonly warn = (message: string): void => this.#listeners.onWarning?.(message)

  /** The warning goes with the account's result. */
  warnOf(did: string, message: string): void {
    const earlier = this.#warnings.get(did)
    this.#warnings.set(did, earlier === undefined ? message : `${earlier}; ${message}`)
  }

  add(found: SyncResult): void {
    const warning = this.#warnings.get(found.did ?? '')
    this.#warnings.delete(found.did ?? '')
    const result = warning === undefined ? found : { ...found, warning }
    this.summary[result.outcome]++
    this.summary.received += result.received ?? 0
    if (result.outcome === 'failed' && this.#keepsFailures) this.summary.failures.push(result)
    try {
      this.#listeners.onResult?.(result)
    } catch (error) {
      ConsumerError.rethrow(error)
    }
  }

  /** Gives out the warnings of accounts that have had no result. */
  flushWarnings(): void {
    for (const [did, message] of this.#warnings) this.warn(`${did}: ${message}`)
    this.#warnings.clear()
  }
}
