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

export function isFutureRev(rev: string | undefined, now: number): boolean {
  const micros = (Math.floor(now + CLOCK_SKEW) * 1000).toString(32).padStart(11, '0')
  return compareRevs(rev, `${Array.from(micros, (digit) => TID_DIGITS[parseInt(digit, 32)]).join('')}22`) > 0
}
