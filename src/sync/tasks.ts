import { unlessAborted } from '../format/bytes/input.ts'

/** Pauses end with no event, so whoever waits looks again this often. */
const TICK = 100

/** The things that a run has under way. The first that throws stops them all. */
export class Tasks {
  readonly #running = new Set<Promise<void>>()
  readonly #stop: AbortController
  readonly #ticker = setInterval(() => this.wake(), TICK)
  #waiters: (() => void)[] = []

  constructor(stop: AbortController) {
    this.#stop = stop
  }

  get isIdle(): boolean {
    return this.#running.size === 0
  }

  start(task: Promise<void>): void {
    const watched = task
      .catch((error: unknown) => this.#stop.abort(error))
      .finally(() => {
        this.#running.delete(watched)
        this.wake()
      })
    this.#running.add(watched)
  }

  /** The run does not end before this has. Its failure is its caller's. */
  waitFor(work: Promise<unknown>): void {
    this.start(Promise.allSettled([work]).then(() => undefined))
  }

  /** For a step that is called from outside any task. If it throws, it stops them all. */
  guard(step: () => void): void {
    try {
      step()
    } catch (error) {
      this.#stop.abort(error)
    }
  }

  /** Resolves when something may have changed. */
  changed(signal: AbortSignal): Promise<void> {
    return unlessAborted(new Promise((resolve) => this.#waiters.push(resolve)), signal)
  }

  wake(): void {
    for (const resolve of this.#waiters.splice(0)) resolve()
  }

  /** Once the run's signal has aborted, every task ends soon. */
  async close(): Promise<void> {
    while (!this.isIdle) await Promise.all(this.#running)
    clearInterval(this.#ticker)
  }
}
