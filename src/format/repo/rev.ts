const TID_DIGITS = '234567abcdefghijklmnopqrstuvwxyz'
/** How far ahead of ours a sound PDS's clock may be. */
const CLOCK_SKEW = 5 * 60_000

/** Wider than a TID, but still safe as it stands in a header or a file name. */
export function isRev(value: unknown): value is string {
  return typeof value === 'string' && /^[\w.~-]{1,64}$/.test(value)
}

/** Negative when `a` is the earlier. Some hosts number their revs, so a shorter one is earlier, and none is earliest. */
export function compareRevs(a = '', b = ''): number {
  return a.length - b.length || (a < b ? -1 : Number(a > b))
}

/** The latest rev that is not in the future, for the last second that was asked about. */
let latest = { second: NaN, rev: '' }

export function isFutureRev(rev: string | undefined, now: number): boolean {
  const second = Math.ceil((now + CLOCK_SKEW) / 1000)
  if (second !== latest.second) {
    const micros = (second * 1e6).toString(32).padStart(11, '0')
    latest = { second, rev: `${Array.from(micros, (digit) => TID_DIGITS[parseInt(digit, 32)]).join('')}22` }
  }
  return compareRevs(rev, latest.rev) > 0
}

/** When a rev says that it was made, in epoch milliseconds. Undefined unless it is a TID. */
export function timeOfRev(rev: string | undefined): number | undefined {
  if (rev === undefined || !/^[2-7ab][2-7a-z]{12}$/.test(rev)) return undefined
  const micros = Array.from(rev.slice(0, 11)).reduce((sum, digit) => sum * 32 + TID_DIGITS.indexOf(digit), 0)
  return Math.floor(micros / 1000)
}
