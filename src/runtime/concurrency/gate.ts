/** Lets a set number through at a time. The rest wait in line. */
export class Gate {
  readonly #line: { pass: () => void; urgent: boolean }[] = []
  #capacity: number
  #inside = 0

  constructor(capacity: number) {
    this.#capacity = capacity
  }

  get waiting(): number {
    return this.#line.length
  }

  get inside(): number {
    return this.#inside
  }

  get capacity(): number {
    return this.#capacity
  }

  /** An urgent caller goes ahead of all who are not. Each `enter` that resolves needs one `leave`. */
  async enter(signal: AbortSignal, urgent = false): Promise<void> {
    signal.throwIfAborted()
    if (this.#inside < this.#capacity) {
      this.#inside++
      return
    }
    await new Promise<void>((resolve, reject) => {
      const giveUp = (): void => {
        this.#line.splice(this.#line.indexOf(place), 1)
        reject(signal.reason as Error)
      }
      const pass = (): void => {
        signal.removeEventListener('abort', giveUp)
        resolve()
      }
      const place = { pass, urgent }
      this.#line.splice(urgent ? this.#line.findLastIndex((other) => other.urgent) + 1 : Infinity, 0, place)
      signal.addEventListener('abort', giveUp, { once: true })
    })
  }

  leave(): void {
    this.#inside--
    this.#admit()
  }

  /** Those who are inside stay there. */
  resize(capacity: number): void {
    this.#capacity = capacity
    this.#admit()
  }

  #admit(): void {
    while (this.#inside < this.#capacity && this.#line.length > 0) {
      this.#inside++
      this.#line.shift()?.pass()
    }
  }
}
