// Verifies the whole folder in the background, for the page that says whether it is whole.
import { unlessAborted } from '../../format/bytes/input.ts'
import { messageOf } from '../../format/errors.ts'
import { systemClock, timeout } from '../../runtime/clock.ts'
import type { FolderWatch } from './folder-watch.ts'

export interface FolderVerdict {
  isComplete: boolean
  /** Whether there was a key to check each signature under. */
  isSigned: boolean
  /** The line that `verify` ends with. */
  line: string
  /** In ISO 8601, the date in that line. */
  savedAt: string | null
  /** The first few things that are wrong. */
  faults: string[]
}

export type CheckFolder = (signal: AbortSignal) => Promise<FolderVerdict>

/** How long a request waits for a check. A slower one's verdict stands at least as long, so that one who asks again gets it. */
const PATIENCE = 2000
/** A blob can change with no sign in the folder's stamp, so a verdict stands only for so many times what it cost, and this long at the most. */
const STANDS = { times: 20, most: 600_000 }

export class Check {
  readonly #watch: FolderWatch
  readonly #check: CheckFolder
  readonly #signal: AbortSignal
  #running: Promise<FolderVerdict> | undefined
  #last: { verdict: FolderVerdict; stamp: string | undefined; endedAt: number; cost: number } | undefined

  constructor(watch: FolderWatch, check: CheckFolder, signal: AbortSignal) {
    this.#watch = watch
    this.#check = check
    this.#signal = signal
  }

  async verdict(): Promise<{ isChecking: boolean } & Partial<FolderVerdict>> {
    const found =
      this.#standing() ??
      (await unlessAborted((this.#running ??= this.#run()), timeout(PATIENCE)).catch(() => undefined))
    return { isChecking: !found, ...found }
  }

  #standing(): FolderVerdict | undefined {
    if (!this.#last) return undefined
    const { verdict, stamp, endedAt, cost } = this.#last
    const isUnchanged = stamp !== undefined && stamp === this.#watch.stamp
    const lifetime = Math.max(
      isUnchanged ? Math.min(STANDS.times * cost, STANDS.most) : 0,
      Math.min(cost, PATIENCE),
    )
    return systemClock.now() - endedAt < lifetime ? verdict : undefined
  }

  async #run(): Promise<FolderVerdict> {
    const [{ stamp }, startedAt] = [this.#watch, systemClock.now()]
    const verdict = await this.#check(this.#signal).catch((error: unknown) => ({
      isComplete: false,
      isSigned: false,
      line: 'Incomplete: the folder could not be checked.',
      savedAt: null,
      faults: [messageOf(error)],
    }))
    const endedAt = systemClock.now()
    this.#last = { verdict, stamp, endedAt, cost: endedAt - startedAt }
    this.#running = undefined
    return verdict
  }
}
