import type { Clock } from './clock.ts'

const SPACING = 60_000

/** For a fault that may last. The function that this returns passes on at most one warning a minute. */
export function spacedOut(clock: Clock, warn: (message: string) => void): (message: string) => void {
  let warnedAt = -Infinity
  return (message) => {
    if (clock.now() - warnedAt < SPACING) return
    warnedAt = clock.now()
    warn(message)
  }
}
