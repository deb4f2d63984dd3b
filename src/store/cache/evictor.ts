import type { Catalog, Entry } from './catalog.ts'
import type { Pace } from './pace.ts'

const VICTIMS_AT_ONCE = 32

interface Contents {
  /** Bytes over the capacity. */
  excess(): number
  isPinned(repo: string): boolean
  /** Deletes the file. A snapshot takes along the rest of its repo's files. */
  evict(entry: Entry): void
}

/** Deletes the least recently used files until the rest fit. */
export class Evictor {
  readonly #catalog: Catalog
  readonly #capacity: number
  readonly #pace: Pace
  readonly #contents: Contents
  #running = false

  constructor(catalog: Catalog, capacity: number, pace: Pace, contents: Contents) {
    this.#catalog = catalog
    this.#capacity = capacity
    this.#pace = pace
    this.#contents = contents
  }

  /** A few files go at once. If many have to, the rest go in the background. */
  run(): void {
    if (!this.#running && this.#evictSome()) void this.#evictRest()
  }

  async #evictRest(): Promise<void> {
    this.#running = true
    do await this.#pace.step()
    while (this.#evictSome())
    this.#running = false
  }

  /** Returns whether more may have to go. */
  #evictSome(): boolean {
    if (this.#contents.excess() <= 0) return false
    const victims: Entry[] = []
    // What can never fit counts as gone even while it is pinned, or it would push out everything else.
    let oversized = 0
    let chosen = 0
    this.#catalog.oldestFirst((entry) => {
      if (!this.#contents.isPinned(entry.repo)) {
        victims.push(entry)
        chosen += entry.size
      } else if (entry.size > this.#capacity) oversized += this.#sizeWithDerived(entry)
      const mayBeOversized = entry.size > this.#capacity
      return (
        victims.length < VICTIMS_AT_ONCE && (mayBeOversized || this.#contents.excess() > oversized + chosen)
      )
    })
    const { losses } = this.#catalog
    for (const victim of victims) {
      if (victim.size > this.#capacity || this.#contents.excess() > oversized) this.#contents.evict(victim)
    }
    return victims.length === VICTIMS_AT_ONCE && this.#catalog.losses === losses
  }

  #sizeWithDerived(entry: Entry): number {
    const derived = entry.isSnapshot ? this.#catalog.ofRepo(entry.repo) : []
    // Those that are too large themselves are counted when the scan reaches them.
    const small = derived.filter(({ size }) => size <= this.#capacity)
    return small.reduce((total, { size }) => total + size, entry.size)
  }
}
