// Which accounts need no check: those that were checked not long ago, with no break in the firehose since.
import type { Folder } from '../../store/folder/folder.ts'
import { TTL } from '../../net/identity/resolver.ts'

const HOUR = 3_600_000
/** A round begins this often, and passes over only what was checked within `CHECK_LIFETIME`. Together they are under a day. */
export const ROUND_EVERY = 12 * HOUR
const CHECK_LIFETIME = 11 * HOUR

function isWithin(time: number, lifetime: number): boolean {
  const age = Date.now() - time
  return age >= 0 && age < lifetime
}

export class Coverage {
  era: number
  /** Events may have been missed, and no round has begun since. */
  isBroken: boolean
  readonly #folder: Folder

  constructor(folder: Folder) {
    this.#folder = folder
    this.era = Number(folder.notes.get('era') ?? 0)
    this.isBroken = folder.notes.get('broken') !== undefined
  }

  broke(): void {
    this.isBroken = true
    this.#folder.notes.set('broken', '')
  }

  /** After a break, makes every account due for a check. */
  beginRound(): void {
    if (!this.isBroken) return
    this.isBroken = false
    this.#folder.notes.set('era', String(++this.era))
    this.#folder.notes.set('broken', undefined)
  }

  covers(did: string): boolean {
    const check = this.#folder.checks.last(did)
    return check?.era === this.era && isWithin(check.checkedAt, CHECK_LIFETIME)
  }

  isUnbrokenFor(did: string): boolean {
    return this.#folder.checks.last(did)?.era === this.era
  }

  /** A change of key need not come as an event, so a key is believed no longer here than anywhere else. */
  believesKeyOf(did: string): boolean {
    return isWithin(this.#folder.checks.last(did)?.keyAt ?? 0, TTL)
  }

  sawKey(did: string, keyAt: number): void {
    const { checks } = this.#folder
    checks.put({ did, era: -1, checkedAt: 0, ...checks.last(did), keyAt })
  }

  /** For a check that began in that era and at that time. */
  checked(did: string, { era, checkedAt }: { era: number; checkedAt: number }, keyAt?: number): void {
    const { checks } = this.#folder
    checks.put({ did, era, checkedAt, keyAt: keyAt ?? checks.last(did)?.keyAt ?? 0 })
  }
}
