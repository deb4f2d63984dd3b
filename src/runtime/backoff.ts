// The one formula for how long to wait before trying again.

/** In milliseconds. Each wait is `factor` times the one before, or else twice, from `first` up to `last`. */
export interface Backoff {
  first: number
  last: number
  factor?: number
}

/** The wait after so many failures in a row, counting from 1. `random`, from 0 to 1, moves it by up to a fifth either way. */
export function backoff({ first, last, factor = 2 }: Backoff, failures: number, random = 0.5): number {
  return Math.round(Math.min(first * factor ** (failures - 1), last) * (0.8 + 0.4 * random))
}
