/** Runs a task when asked. Any number of calls during a run make one more run, so none is lost and none is queued. */
export class Repeater {
  readonly #task: () => Promise<void>
  readonly #onError: (error: unknown) => void
  #isRunning = false
  #isWanted = false

  /** After an error it runs no more. */
  constructor(task: () => Promise<void>, onError: (error: unknown) => void) {
    this.#task = task
    this.#onError = onError
  }

  run(): void {
    this.#isWanted = true
    if (!this.#isRunning) this.#repeat().catch(this.#onError)
  }

  async #repeat(): Promise<void> {
    this.#isRunning = true
    while (this.#isWanted) {
      this.#isWanted = false
      await this.#task()
    }
    this.#isRunning = false
  }
}
