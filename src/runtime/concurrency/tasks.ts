import { type Cancel, type Clock, sleep } from '../clock.ts'

/** Some things change with no event, so whoever waits looks again this often. */
const POLL = 100

/** The things that a run has under way. The first that throws stops them all. */
export class Tasks {
  readonly signal: AbortSignal
  readonly clock: Clock
  readonly #stop: (reason: unknown) => void
  readonly #running = new Set<Promise<void>>()
  #waiters: (() => void)[] = []
  #cancelPoll: Cancel | undefined

  /** `stop` has to abort the signal. */
  constructor(clock: Clock, signal: AbortSignal, stop: (reason: unknown) => void) {
    this.clock = clock
    this.signal = signal
    this.#stop = stop
    signal.addEventListener('abort', () => this.wake(), { once: true })
  }

  get isIdle(): boolean {
    return this.#running.size === 0
  }

  /** The promise that this returns never rejects. */
  start(task: Promise<unknown>): Promise<void> {
    const end = (): void => {
      this.#running.delete(watched)
      this.wake()
    }
    const watched = task.then(end, (error: unknown) => {
      this.#stop(error)
      end()
    })
    this.#running.add(watched)
    return watched
  }

  /** For a step that is called from outside any task. If it throws, it stops them all. */
  readonly guard = (step: () => void): void => {
    try {
      step()
    } catch (error) {
      this.#stop(error)
    }
  }

  sleep(delay: number): Promise<void> {
    return sleep(delay, this.signal, this.clock)
  }

  /** Resolves once the condition holds. It is tested again whenever a task ends. Rejects if the run is stopped. */
  async until(condition: () => boolean): Promise<void> {
    for (this.signal.throwIfAborted(); !condition(); this.signal.throwIfAborted()) {
      this.#cancelPoll ??= this.clock.after(POLL, () => {
        this.#cancelPoll = undefined
        this.wake()
      })
      await new Promise<void>((resolve) => this.#waiters.push(resolve))
    }
  }

  wake(): void {
    for (const resolve of this.#waiters.splice(0)) resolve()
  }

  /** Once the signal has aborted, every task ends soon. */
  async close(): Promise<void> {
    while (!this.isIdle) await Promise.all(this.#running)
    this.#cancelPoll?.()
  }
}
