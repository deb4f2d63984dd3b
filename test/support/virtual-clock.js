import { setImmediate } from 'node:timers/promises'

/** A clock whose time passes only in `run`, and then as fast as its timers can be called. */
export class VirtualClock {
  /** The time that has really passed, whatever the clock was set to. */
  elapsed = 0
  #now
  #skew = 0
  /** The next one is last. */
  #timers = []

  constructor(random = () => 0.5, start = Date.UTC(2026, 0, 1)) {
    this.random = random
    this.#now = start
  }

  now() {
    return this.#now
  }

  wall() {
    return this.#now + this.#skew
  }

  /** Sets the system's time, as an operator might. As with the real clock, `now` follows it only forward. */
  jump(by) {
    this.#skew += by
    if (this.#skew > 0) this.restart()
  }

  /** A new process starts from the system's time. */
  restart() {
    this.#now += this.#skew
    for (const timer of this.#timers) timer.at += this.#skew
    this.#skew = 0
  }

  after(delay, callback) {
    const timer = { at: this.#now + Math.max(delay, 1), callback }
    let index = this.#timers.length
    while (index > 0 && this.#timers[index - 1].at <= timer.at) index--
    this.#timers.splice(index, 0, timer)
    return () => void (timer.callback = undefined)
  }

  at(time, callback) {
    return this.after(time - this.#now, callback)
  }

  /** Lets so much time pass. All promises settle between one timer and the next. */
  async run(duration) {
    let isOver = false
    this.after(duration, () => (isOver = true))
    await setImmediate()
    while (!isOver) {
      const { at, callback } = this.#timers.pop()
      if (!callback) continue
      this.elapsed += at - this.#now
      this.#now = at
      callback()
      await setImmediate()
    }
  }
}
