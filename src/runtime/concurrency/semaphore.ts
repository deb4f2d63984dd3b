/** A counting semaphore. Those who wait are served in order. */
export class Semaphore {
  /** How many permits are held. */
  held = 0
  readonly #permits: number
  readonly #waiters = new Set<() => void>()

  constructor(permits: number) {
    this.#permits = permits
  }

  /** Rejects if the signal aborts first. Each call that resolves needs one `release`. */
  async acquire(signal?: AbortSignal): Promise<void> {
    signal?.throwIfAborted()
    if (this.held < this.#permits) return void this.held++
    await new Promise<void>((resolve, reject) => {
      const abort = (): void => {
        this.#waiters.delete(grant)
        reject(signal?.reason as Error)
      }
      const grant = (): void => {
        this.#waiters.delete(grant)
        signal?.removeEventListener('abort', abort)
        resolve()
      }
      this.#waiters.add(grant)
      signal?.addEventListener('abort', abort, { once: true })
    })
  }

  release(): void {
    const [grant] = this.#waiters
    if (grant) grant()
    else this.held--
  }
}
