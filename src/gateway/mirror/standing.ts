// What a mirror may say of an account with no call: whether it is active, and whether its copy is known to be current.
import type { Moderation } from '../../engine/moderation/moderation.ts'
import { isWithin } from '../../engine/machine/step.ts'
import { hasGone } from '../../format/account/status.ts'
import { systemClock } from '../../runtime/clock.ts'
import type { Config } from '../../runtime/config/settings.ts'
import type { Version } from '../../store/cache/body.ts'
import type { Entry } from '../../store/followed/entry.ts'
import type { Following } from '../following/following.ts'
import { isBelowFloor } from '../following/keeper.ts'

/** An account's check is overdue after so many sweeps' time, and this many milliseconds more for the lists to be read. */
const OVERDUE = { sweeps: 2, slack: 5000 }

export class Standing {
  readonly #config: Config
  readonly #following: Following
  readonly #moderation: Moderation
  /** When the stream was last seen to be live. */
  #liveAt = 0

  constructor(config: Config, following: Following, moderation: Moderation) {
    this.#config = config
    this.#following = following
    this.#moderation = moderation
  }

  /** For how many milliseconds the stream has not been live. */
  get silence(): number {
    return this.#following.run?.stream.isLive ? 0 : systemClock.now() - this.#liveAt
  }

  /** Called often. */
  tick(): void {
    if (this.silence === 0) this.#liveAt = systemClock.now()
  }

  /** The protocol's word for why the account is not active. Undefined if it is, or has yet to be fetched. */
  inactiveStatusOf(entry: Entry): string | undefined {
    return this.barredAs(entry) ?? (hasGone(entry.row) ? entry.row.status : entry.withheldAs)
  }

  /** The same for an account that is blocked, or that the relay has taken down. */
  barredAs({ row }: Entry): string | undefined {
    return this.#moderation.statusOf({ did: row.did, pds: row.pds ?? undefined })
  }

  /** Whether the entry is right as far as the stream has been read: no question is open, no gap, and no check is overdue. */
  isRightAtCursor({ row }: Entry): boolean {
    const lifetime = OVERDUE.sweeps * this.#config.sweep + OVERDUE.slack
    return (
      row.asks === 0 &&
      this.#following.hasNoBreakSince(row.era) &&
      isWithin(row.checkedAt ?? 0, lifetime, systemClock.now())
    )
  }

  /** Whether the entry is right until a moment ago, since the stream is live too. */
  isCurrent(entry: Entry): boolean {
    return this.isRightAtCursor(entry) && this.silence <= this.#config.maxStaleness
  }

  /** Whether a request that came at that time may be answered with no call to the PDS. */
  isFresh(entry: Entry, askedAt: number): boolean {
    const { maxStaleness, followStaleness } = this.#config
    const { asks, checkedAt } = entry.row
    if (followStaleness > 0 && this.isCurrent(entry)) return true
    const age = Math.floor(askedAt) - (checkedAt ?? 0)
    return asks === 0 && (checkedAt ?? 0) <= systemClock.now() && (age < maxStaleness || age <= 0)
  }

  /** When the copy was last known to be the latest, at the least. */
  confirmedAt({ row, copy }: Entry): number {
    return row.checkedAt ?? copy?.confirmedAt ?? 0
  }

  /** Whether the version is under the account's key, and has no record that is proven to have been deleted. */
  isServable(entry: Entry, version: Pick<Version, 'rev'> & { signingKey?: string }): boolean {
    return version.signingKey === entry.row.key && !isBelowFloor(entry, version)
  }

  /** The same for the version that its copy and its journal lead to. */
  hasServableCopy(entry: Entry): boolean {
    return (
      entry.copy !== undefined && this.isServable(entry, { rev: entry.tip?.rev, signingKey: entry.tip?.key })
    )
  }
}
