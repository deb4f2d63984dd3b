// How far a followed folder's files may be behind their journal, in time and in size.
import type { FileRow } from '../../store/folder/ledger.ts'

/** A file is written again whole, so a larger one waits longer, and gathers more commits. In milliseconds. */
const DELAY = { least: 1000, perByte: 1 / 2000, most: 30_000 }
/** The shares of `--max-file-lag` after which a file may be written, and has to be. The rest is for the writing. */
const SHARE = { due: 0.5, overdue: 0.8 }
/** However short the lag is to be, the stream waits only for files that are this many milliseconds past it. */
const GRACE = 2000

/** In bytes. Past the first size files catch up in whatever time the stream leaves, and past the second the stream waits for them. */
export const JOURNAL_BOUNDS = { hurry: 256 << 20, full: 512 << 20 }

/** The bytes in an account's files. A file's stamp begins with its size. */
export function sizeOf(rows: readonly FileRow[]): number {
  return rows.reduce((sum, { stamp }) => sum + parseInt(stamp ?? '0'), 0)
}

/** A journal stores when each account's files are due. The two later times follow from that. */
export class FileLag {
  /** How long after they are due files have to be written, even in a run that is busy. */
  readonly overdueAfter: number
  /** How long after they are due the stream has to wait for them. */
  readonly lateAfter: number
  readonly #longestDelay: number

  constructor(maxLag: number) {
    this.#longestDelay = Math.min(DELAY.most, SHARE.due * maxLag)
    this.overdueAfter = SHARE.overdue * maxLag - this.#longestDelay
    this.lateAfter = Math.max(maxLag - this.#longestDelay, this.overdueAfter + GRACE)
  }

  /** When files with these rows are due to catch up with a commit that comes at this time. */
  dueAt(rows: FileRow[], now: number): number {
    return Math.round(now + Math.min(DELAY.least + sizeOf(rows) * DELAY.perByte, this.#longestDelay))
  }
}
