// The one source of time and timers. ESLint bars every other way to read the time.

export type Cancel = () => void

export interface Clock {
  /**
   * Epoch milliseconds that never go back. Waits and ages are measured on this, so a system clock that is set back
   * lengthens none of them. It does follow a jump forward, which may be a machine waking from sleep.
   */
  now(): number
  /** The system's own epoch milliseconds, for times that others read or have written, such as a header or a rev. */
  wall(): number
  /** Calls back once, after so many milliseconds. */
  after(delay: number, callback: () => void): Cancel
  /** Calls back once `now` has reached that time. Unlike `after`, it comes sooner if the clock jumps forward. */
  at(time: number, callback: () => void): Cancel
  /** From 0 up to 1, for jitter. It is here so that a simulated clock makes a whole run repeatable. */
  random(): number
}

/** Node fires a longer timer at once. */
const MAX_DELAY = 2 ** 31 - 1

/** How often `at` reads the clock. */
const HOP = 250

class SystemClock implements Clock {
  #offset = -Infinity

  now(): number {
    // In this order, a stall between the two reads does not pass for a jump forward.
    const wall = Date.now()
    const elapsed = performance.now()
    this.#offset = Math.max(this.#offset, wall - elapsed)
    return elapsed + this.#offset
  }

  wall(): number {
    return Date.now()
  }

  after(delay: number, callback: () => void): Cancel {
    const timer = setTimeout(callback, Math.min(Math.max(Math.ceil(delay), 0), MAX_DELAY))
    return () => clearTimeout(timer)
  }

  at(time: number, callback: () => void): Cancel {
    const hop = (): Cancel =>
      this.after(Math.min(time - this.now(), HOP), () => (this.now() < time ? (cancel = hop()) : callback()))
    let cancel = hop()
    return () => cancel()
  }

  random(): number {
    return Math.random()
  }
}

export const systemClock: Clock = new SystemClock()

/** Rejects with the signal's reason as soon as that aborts. */
export function sleep(delay: number, signal?: AbortSignal, clock = systemClock): Promise<void> {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted()
    const abort = (): void => {
      cancel()
      reject(signal?.reason as Error)
    }
    const cancel = clock.after(delay, () => {
      signal?.removeEventListener('abort', abort)
      resolve()
    })
    signal?.addEventListener('abort', abort, { once: true })
  })
}

/** Calls back at this interval until it is cancelled. It does not keep the process alive. */
export function every(interval: number, callback: () => void): Cancel {
  const timer = setInterval(callback, interval).unref()
  return () => clearInterval(timer)
}

/** A signal that aborts after so many milliseconds. It does not keep the process alive. */
export function timeout(delay: number): AbortSignal {
  return AbortSignal.timeout(delay)
}
