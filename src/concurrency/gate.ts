/** Lets a fixed number through at a time. The rest wait in line. */
export class Gate {
  readonly #capacity: number
  readonly #line: { pass: () => void; urgent: boolean }[] = []
  #inside = 0

  constructor(capacity: number) {
    this.#capacity = capacity
  }

  get waiting(): number {
    return this.#line.length
  }

  get idle(): boolean {
    return this.#inside === 0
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
    const next = this.#line.shift()
    if (next) next.pass()
    else this.#inside--
  }
}
