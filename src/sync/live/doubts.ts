// The accounts that have to be asked about. A doubt is on the disk until a visit to the PDS has settled it.
import type { Checks, Doubt } from '../../store/folder/checks.ts'

/** An account's visits are at least this far apart, whatever the relay sends. */
const SPACING = 500
/** The wait after a failure, which doubles. News of the account cuts it down, as its host is then likely to be back. */
const RETRY = { first: 2000, last: 3_600_000, afterNews: 10_000 }
/** A new account may reach the relay before the directory has it, so it gets this many tries. */
const TRIES_IF_UNKNOWN = 5

function retryDelay(failures: number): number {
  return Math.round(Math.min(RETRY.first * 2 ** (failures - 1), RETRY.last) * (0.8 + 0.4 * Math.random()))
}

export class Doubts {
  readonly #checks: Checks
  /** For each account that is being visited, what has come into doubt since the visit began. */
  readonly #visiting = new Map<string, number>()

  constructor(checks: Checks) {
    this.#checks = checks
  }

  /** The bits of what is in doubt. */
  about(did: string): number {
    return this.#checks.doubt(did)?.about ?? 0
  }

  failures(did: string): number {
    return this.#checks.doubt(did)?.failures ?? 0
  }

  isVisiting(did: string): boolean {
    return this.#visiting.has(did)
  }

  raise(did: string, about: number): void {
    const doubt = this.#of(did)
    const since = this.#visiting.get(did)
    if (since !== undefined) this.#visiting.set(did, since | about)
    const isInHand = since !== undefined || (doubt.dueAt === null && doubt.about !== 0)
    const dueAt = isInHand ? null : Math.min(doubt.dueAt ?? Infinity, this.#soonest(doubt))
    if (dueAt !== doubt.dueAt || (doubt.about & about) !== about)
      this.#checks.putDoubt({ ...doubt, about: doubt.about | about, dueAt })
  }

  /** For an account whose events wait in memory. If the run is killed, the next one asks about it. */
  mark(did: string): void {
    if (!this.#checks.doubt(did)) this.#checks.putDoubt(this.#of(did))
  }

  unmark(did: string): void {
    if (this.#checks.doubt(did)?.about === 0) this.#checks.forgetDoubt(did)
  }

  /** Hands over those that are due. Each is in hand until it has been visited. */
  takeDue(limit: number): string[] {
    return this.#checks.dueDoubts(Date.now(), limit).map((doubt) => {
      this.#checks.putDoubt({ ...doubt, dueAt: null })
      return doubt.did
    })
  }

  /** Runs a visit, and gives it the bits of what is in doubt. */
  async during<T>(did: string, visit: (about: number) => Promise<T>): Promise<T> {
    const doubt = this.#checks.doubt(did)
    if (doubt && doubt.dueAt !== null) this.#checks.putDoubt({ ...doubt, dueAt: null })
    this.#visiting.set(did, 0)
    try {
      return await visit(doubt?.about ?? 0)
    } finally {
      this.#visiting.delete(did)
    }
  }

  /** For a visit that has succeeded. What is `left`, and what has been raised since it began, needs another. */
  settle(did: string, left: number): void {
    const about = (this.#visiting.get(did) ?? 0) | left
    if (about === 0 && !this.#checks.doubt(did)) return
    this.#checks.putDoubt({ did, about, failures: 0, dueAt: about === 0 ? null : Date.now() + SPACING })
  }

  /** For a visit that has left one question unanswered, which is asked again as after a failure. */
  settleAllBut(did: string, about: number): void {
    const { failures } = this.#of(did)
    const isSoon = this.#visiting.get(did) !== 0
    this.settle(did, about)
    const dueAt = Date.now() + (isSoon ? SPACING : retryDelay(failures + 1))
    this.#checks.putDoubt({ ...this.#of(did), failures: failures + 1, dueAt })
  }

  /** Returns whether the account is worth another try even if the directory does not know it. */
  failed(did: string, about: number): boolean {
    const doubt = this.#of(did)
    const failures = doubt.failures + 1
    const dueAt = Date.now() + retryDelay(failures)
    this.#checks.putDoubt({ did, about: doubt.about | about, failures, dueAt })
    return failures < TRIES_IF_UNKNOWN
  }

  #of(did: string): Doubt {
    return this.#checks.doubt(did) ?? { did, about: 0, dueAt: null, failures: 0 }
  }

  #soonest({ did, failures }: Doubt): number {
    const now = Date.now()
    if (failures > 0) return now + Math.min(retryDelay(failures), RETRY.afterNews)
    return Math.min(this.#checks.last(did)?.checkedAt ?? 0, now) + SPACING
  }
}
