/** Runs one task for each key at a time. Callers who come while it runs share its result. */
export class Coalescer<T> {
  readonly #running = new Map<string, Promise<T>>()

  get(key: string): Promise<T> | undefined {
    return this.#running.get(key)
  }

  run(key: string, task: () => Promise<T>): Promise<T> {
    let running = this.#running.get(key)
    if (!running) {
      running = task().finally(() => this.#running.delete(key))
      this.#running.set(key, running)
    }
    return running
  }
}
