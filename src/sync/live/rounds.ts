// Says when the lists are read again, and every account that the firehose does not cover is checked.
import { ROUND_EVERY } from './coverage.ts'

/** Breaks may begin this many rounds at once, and after that one for each `spacing`. */
const BURST = 3
const SPACING = { least: 1000, perAccount: 100, most: 3_600_000 }
/** A relay that is away for this long, or for longer where there are many accounts, counts as a break. */
const OUTAGE = { least: 15_000, spacings: 5 }
const RETRY = { first: 2000, last: 600_000 }

/** What decides whether a round is due. */
export interface Circumstances {
  isBroken: boolean
  isConnected: boolean
  accounts: number
}

export class Rounds {
  /** When the last few that followed a break began. */
  readonly #afterBreaks: number[] = []
  #nextAt = 0
  #failures = 0
  #heardAt = Date.now()

  /** Whether the relay has been away for so long that its events should no longer be waited for. */
  hasGivenUp({ isConnected, accounts }: Circumstances): boolean {
    const now = Date.now()
    const patience = Math.min(Math.max(OUTAGE.least, OUTAGE.spacings * spacingFor(accounts)), SPACING.most)
    const isOver = !isConnected && now - this.#heardAt > patience
    if (isConnected || isOver) this.#heardAt = now
    return isOver
  }

  /** Takes a round that is due as begun. */
  takeDue({ isBroken, accounts }: Circumstances): boolean {
    const now = Date.now()
    const earlier = this.#afterBreaks.at(-BURST) ?? -Infinity
    const isForBreak = isBroken && Math.abs(now - earlier) >= BURST * spacingFor(accounts)
    if (isForBreak && this.#afterBreaks.push(now) > BURST) this.#afterBreaks.shift()
    if (!isForBreak && now < this.#nextAt) return false
    this.#nextAt = now + ROUND_EVERY
    return true
  }

  /** A round in which a list could not be read is soon followed by another. */
  ended(hasFailed: boolean): void {
    this.#failures = hasFailed ? this.#failures + 1 : 0
    const retryAt = Date.now() + Math.min(RETRY.first * 2 ** (this.#failures - 1), RETRY.last)
    if (hasFailed) this.#nextAt = Math.min(this.#nextAt, retryAt)
  }
}

function spacingFor(accounts: number): number {
  return Math.min(SPACING.least + accounts * SPACING.perAccount, SPACING.most)
}
