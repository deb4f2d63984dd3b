import { GatewayError } from '../../runtime/errors.ts'

const DELAY = { first: 200, last: 8000 }

/** When a standing connection is dialled again. It is never given up on. */
export class Redial {
  #delay = DELAY.first

  /** In milliseconds: twice as long as the last time, and after any pause that the host has asked for. */
  delayAfter(failure: unknown): number {
    const retryAt = failure instanceof GatewayError ? failure.retryAt : undefined
    const delay = this.#delay * (1 + Math.random() / 2)
    this.#delay = Math.min(2 * this.#delay, DELAY.last)
    return Math.max(delay, (retryAt ?? 0) - Date.now() + Math.random() * DELAY.first + 1)
  }

  progressed(): void {
    this.#delay = Math.max(this.#delay / 2, DELAY.first)
  }

  reset(): void {
    this.#delay = DELAY.first
  }
}
