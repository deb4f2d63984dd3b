// How far a mirror is, for `/status.json`, the metrics and the log.
import { count } from '../../format/bytes/text.ts'
import { systemClock } from '../../runtime/clock.ts'
import type { Log } from '../../runtime/log.ts'
import type { Following } from '../following/following.ts'
import type { MirrorRun } from './filling.ts'
import type { Room } from './room.ts'
import type { Standing } from './standing.ts'

const LOOK_EVERY = 1000
const LOG_EVERY = 10_000
/** A stream that is live has no more lag than this. Any more is that of an event which came long ago. */
const LAG_IF_LIVE = 10

export interface MirrorStatus {
  /** `held` has a copy. `pending` and `failed` have none yet, and the last try for a `failed` one did not work. */
  accounts: Record<'held' | 'pending' | 'failed' | 'inactive', number>
  hosts: Record<'listed' | 'done' | 'failing', number>
  bytes: number
  full: boolean
  /** The relay's `seq` up to which every event has been applied or has put its account in doubt, or 0 if there is none. */
  cursor: bigint
  lagSeconds: number
}

export class Progress {
  readonly #following: Following<MirrorRun>
  readonly #room: Room
  readonly #standing: Standing
  readonly #log: Log
  readonly #startedAt = systemClock.now()
  #lookedAt = this.#startedAt
  #last: { at: number; held: number; wasFilling: boolean; failing: string }

  constructor(following: Following<MirrorRun>, room: Room, standing: Standing, log: Log) {
    this.#following = following
    this.#room = room
    this.#standing = standing
    this.#log = log
    this.#last = { at: this.#startedAt, held: this.byStatus.active, wasFilling: true, failing: '' }
  }

  /** How many accounts have each status of the protocol. Those that have yet to be fetched have none. */
  get byStatus(): Record<string, number> {
    const { held = 0, ...others } = this.#following.store.totals.accounts
    const gone = Object.entries(others).filter(
      ([kind, number]) => number > 0 && kind !== 'pending' && kind !== 'failed',
    )
    return { active: held, ...Object.fromEntries(gone) }
  }

  get status(): MirrorStatus {
    const { store, run } = this.#following
    const { pending = 0, failed = 0 } = store.totals.accounts
    const { active: held, ...gone } = this.byStatus
    const { listed = 0, done = 0, failing = 0 } = run?.crawl.progress ?? {}
    return {
      accounts: {
        held,
        pending,
        failed,
        inactive: Object.values(gone).reduce((sum, number) => sum + number, 0),
      },
      hosts: { listed, done, failing },
      bytes: this.#room.bytes,
      full: this.#room.isFull || store.isFailing,
      cursor: run?.stream.place?.seq ?? 0n,
      lagSeconds: this.#lag,
    }
  }

  /** Called often. It logs the rate and the time that is left while there is something to fetch, once when there is no more, and when the failures change. */
  tick(): void {
    const now = systemClock.now()
    const last = this.#last
    if (now - this.#lookedAt < LOOK_EVERY) return
    this.#lookedAt = now
    const { accounts, hosts, bytes, full } = this.status
    const left = full ? 0 : accounts.pending + (this.#following.run?.crawl.progress.accountsLeft ?? 0)
    const isFilling = left > 0 || hosts.done + hosts.failing < hosts.listed
    const isDue = now - last.at >= LOG_EVERY || last.at === this.#startedAt
    if (!isDue && (isFilling || !last.wasFilling)) return
    const rate = Math.round((10_000 * Math.max(accounts.held - last.held, 0)) / (now - last.at)) / 10
    const secondsLeft = !isFilling ? 0 : rate > 0 && left > 0 ? Math.ceil(left / rate) : undefined
    const timeLeft =
      secondsLeft === undefined ? 'the time left is not known' : `${describeTime(secondsLeft)} left`
    const failing =
      accounts.failed + hosts.failing === 0
        ? ''
        : `; ${count(accounts.failed, 'account')} and ${count(hosts.failing, 'host')} are failing`
    if (isFilling || last.wasFilling || failing !== last.failing)
      this.#log.info(
        { accounts, hosts, bytes, full, accountsPerSecond: rate, secondsLeft },
        `the mirror holds ${accounts.held.toLocaleString('en')} accounts: ${rate} a second, ${timeLeft}${failing}`,
      )
    this.#last = { at: now, held: accounts.held, wasFilling: isFilling, failing }
  }

  get #lag(): number {
    const lag = this.#following.run?.stream.lag ?? 0
    const silence = Math.min(this.#standing.silence, systemClock.now() - this.#startedAt) / 1000
    return Math.round(1000 * (silence > 0 ? Math.max(lag, silence) : lag > LAG_IF_LIVE ? 0 : lag)) / 1000
  }
}

function describeTime(seconds: number): string {
  if (seconds < 120) return `${seconds} s`
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 360) / 10} h`
}
