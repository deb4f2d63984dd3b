import { hash } from 'node:crypto'
import { quote } from '../format/bytes/text.ts'
import { ArgumentError } from '../format/errors.ts'

/** One of several shares of all accounts. Which one has an account must never change from release to release. */
export class Shard {
  readonly #index: number
  readonly #count: number

  constructor(text = '0/1') {
    const [, index, count] = (/^(\d{1,9})\/(\d{1,9})$/.exec(text) ?? []).map(Number)
    if (!(index < count)) {
      throw new ArgumentError(
        `a shard is K/N, with K from 0 to N-1, such as 0/3, 1/3 or 2/3, and not ${quote(String(text), 100)}`,
      )
    }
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
