import { free } from '../bytes/buffers.ts'

/** A temporary file. The core does no I/O of its own: whoever runs it supplies these. */
export interface SpillFile {
  write(bytes: Uint8Array, position: number): void
  read(into: Uint8Array, at: number, length: number, position: number): void
  close(): void
}

export const DEFAULT_MEMORY_BUDGET = 36 << 20

/**
 * Working memory that any number of jobs share: `budget` bytes of pages for spools, and as much again for block
 * indexes. Pages are reused, so a busy worker leaves no large garbage. Without `openFile` nothing can spill,
 * and memory grows with the repo.
 */
export class Scratch {
  readonly pageSize: number
  readonly openFile: (() => SpillFile) | undefined
  readonly #budget: number
  readonly #free: Uint8Array[] = []
  /** How many pages, from the bottom of `#free`, no job has taken since `freeIdlePages` last ran. */
  #idle = 0
  #pagesOut = 0
  #indexBytes = 0

  constructor(budget = DEFAULT_MEMORY_BUDGET, openFile?: () => SpillFile) {
    this.#budget = budget
    this.openFile = openFile
    this.pageSize = budget < 1 << 20 ? 4096 : 256 << 10
  }

  get hasPage(): boolean {
    return !this.openFile || (this.#pagesOut + 1) * this.pageSize <= this.#budget
  }

  takePage(): Uint8Array {
    this.#pagesOut++
    const page = this.#free.pop() ?? new Uint8Array(this.pageSize)
    this.#idle = Math.min(this.#idle, this.#free.length)
    return page
  }

  returnPage(page: Uint8Array): void {
    this.#pagesOut--
    if ((this.#pagesOut + this.#free.length) * this.pageSize < this.#budget) this.#free.push(page)
  }

  /** Frees the pages that have lain unused since the last call, so that one burst does not set the size for good. */
  freeIdlePages(): void {
    this.#free.splice(0, this.#idle).forEach(free)
    this.#idle = this.#free.length
  }

  /** Whether an index may grow by `size` bytes. A small one always may, so that no job is starved. */
  growIndex(size: number): boolean {
    if (this.openFile && size >= this.#budget / 64 && this.#indexBytes + size > this.#budget) return false
    this.#indexBytes += size
    return true
  }

  shrinkIndex(bytes: number): void {
    this.#indexBytes -= bytes
  }
}
