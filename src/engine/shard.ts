import { hash } from 'node:crypto'

/** One of several shares of all accounts. Which one has an account must never change from release to release. */
export class Shard {
  readonly #index: number
  readonly #count: number

  constructor({ index, count } = { index: 0, count: 1 }) {
    this.#index = index
    this.#count = count
  }

  has(did: string): boolean {
    return this.#count === 1 || parseInt(hash('sha256', did).slice(0, 12), 16) % this.#count === this.#index
  }

  toString(): string {
    return `${this.#index}/${this.#count}`
  }
}
