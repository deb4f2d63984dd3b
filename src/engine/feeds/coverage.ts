// Decides whether a break in one relay's stream has hidden anything, or whether another relay has brought those events.
import type { Clock } from '../../runtime/clock.ts'
import type { Notes } from '../keeper.ts'
import type { Sweeps } from '../sweeps.ts'

/** How long a relay that could make up for a gap may stay away. */
const PATIENCE = 15_000

/** Times are in epoch milliseconds. */
interface Standing {
  /** From when its stream has had no break: 0 for as far back as matters, and null until it has begun again. */
  since: number | null
  /** Where its gap began, until another relay has been seen to cover that. */
  gapFrom?: number
}

/** `live` if all that it had until a moment ago has arrived, and `behind` if it is connected but that is not so. */
export type Connection = 'live' | 'behind' | 'away'

export interface CoverageParts {
  relays: string[]
  connectionOf(this: void, relay: string): Connection
  notes: Notes
  sweeps: Pick<Sweeps, 'noteBreak' | 'eraBeganAt'>
  clock: Clock
  /** Told the reason for a break that has had every account checked, if it came with one. */
  onMissed(this: void, reason: string): void
}

export class Coverage {
  readonly #parts: CoverageParts
  readonly #standings: Map<string, Standing>
  /** Of each open gap: why it came, and when a relay that could cover it was last connected. */
  readonly #open = new Map<string, { reason: string | undefined; hopefulAt: number }>()

  constructor(parts: CoverageParts) {
    this.#parts = parts
    const stored = JSON.parse(parts.notes.get('coverage') ?? '{}') as Partial<Record<string, Standing>>
    this.#standings = new Map(parts.relays.map((relay) => [relay, stored[relay] ?? { since: 0 }]))
  }

  /** `from` is the time of the last event before the gap. `goesOn` if the relay's events from now on will come. */
  noteBreak(relay: string, from: number, goesOn: boolean, reason?: string): void {
    const { clock } = this.#parts
    const gapFrom = Math.min(from, this.#standings.get(relay)?.gapFrom ?? Infinity)
    this.#standings.set(relay, { since: goesOn ? clock.wall() : null, gapFrom })
    this.#open.set(relay, { reason: reason ?? this.#open.get(relay)?.reason, hopefulAt: clock.now() })
    this.settle()
  }

  /** Closes the gaps that have been covered, and has every account checked for one that cannot be. Call it often. */
  settle(): void {
    const { notes, sweeps } = this.#parts
    for (const standing of this.#standings.values()) {
      // Every account has been checked since, or is about to be.
      if (standing.since !== null && standing.since <= sweeps.eraBeganAt) standing.since = 0
    }
    for (const [relay, standing] of this.#standings)
      if (standing.gapFrom !== undefined && this.#closes(relay, standing.gapFrom))
        standing.gapFrom = undefined
    const unusual = [...this.#standings].filter(
      ([, { since, gapFrom }]) => since !== 0 || gapFrom !== undefined,
    )
    notes.set('coverage', unusual.length === 0 ? undefined : JSON.stringify(Object.fromEntries(unusual)))
  }

  #closes(relay: string, gapFrom: number): boolean {
    const { connectionOf, sweeps, clock, onMissed } = this.#parts
    const others = [...this.#standings]
      .filter(([other, { since }]) => other !== relay && since !== null && since <= gapFrom)
      .map(([other]) => connectionOf(other))
    const gap = this.#open.get(relay) ?? { reason: undefined, hopefulAt: clock.now() }
    if (others.includes('behind')) gap.hopefulAt = clock.now()
    const isCovered = others.includes('live')
    if (!isCovered && others.length > 0 && clock.now() - gap.hopefulAt < PATIENCE) {
      this.#open.set(relay, gap)
      return false
    }
    this.#open.delete(relay)
    if (isCovered) return true
    sweeps.noteBreak()
    if (gap.reason !== undefined) onMissed(gap.reason)
    return true
  }
}
