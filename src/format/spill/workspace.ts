import { DEFAULT_LIMITS, type Limits } from '../repo/limits.ts'
import type { Scratch } from './scratch.ts'
import { Spool } from './spool.ts'

interface Closable {
  close(): void
}

/** What one job works with: its limits, and everything that must be released when it ends. */
export class Workspace {
  readonly scratch: Scratch
  readonly limits: Limits
  readonly signal: AbortSignal | undefined
  #held: Closable[] = []

  constructor(scratch: Scratch, limits: Limits = DEFAULT_LIMITS, signal?: AbortSignal) {
    this.signal = signal
    this.scratch = scratch
    this.limits = limits
  }

  hold<T extends Closable>(resource: T): T {
    this.#held.push(resource)
    return resource
  }

  spool(): Spool {
    return this.hold(new Spool(this.scratch))
  }

  /** The bytes in its spools. */
  get spooled(): number {
    return this.#held.reduce((total, each) => total + (each instanceof Spool ? each.length : 0), 0)
  }

  close(): void {
    for (const resource of this.#held) resource.close()
    this.#held = []
  }
}
