// Decides whether a break in one relay's stream has hidden anything, or whether another relay has brought those events.
import type { Place } from '../../net/firehose/continuity.ts'
import type { Clock } from '../../runtime/clock.ts'
import type { Notes } from '../keeper.ts'
import type { Sweeps } from '../sweeps.ts'

/** How long a relay that could make up for a gap may stay away, or bring nothing while it is behind. */
const PATIENCE = 15_000

/** Times are in epoch milliseconds. */
interface Standing {
  /** From when its stream has had no break: 0 for as far back as matters, and null until it has begun again. */
  since: number | null
  /** Where its gap began, until another relay has been seen to cover that. */
  gapFrom?: number
}

export interface Progress {
  isConnected: boolean
  /** The last event that has been dealt with. Two relays give one event the same `mark`. */
  place: Pick<Place, 'at' | 'mark'> | undefined
}

/** A gap that no relay has yet been seen to cover. */
interface Gap {
  reason: string | undefined
  /** When there was last a sign that another relay will cover it, and how far those had come by then. */
  hopefulAt: number
  reached?: number
}

export interface CoverageParts {
  relays: string[]
  progressOf(this: void, relay: string): Progress
  notes: Notes
  sweeps: Pick<Sweeps, 'noteBreak' | 'eraBeganAt'>
  clock: Clock
  /** Told the reason for a break that has had every account checked, if it came with one. */
  onMissed(this: void, reason: string): void
}

export class Coverage {
  readonly #parts: CoverageParts
  readonly #standings: Map<string, Standing>
  readonly #gaps = new Map<string, Gap>()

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
    this.#gaps.set(relay, { reason: reason ?? this.#gaps.get(relay)?.reason, hopefulAt: clock.now() })
    this.settle()
  }

  /** Closes the gaps that have been covered, and has every account checked for one that cannot be. Call it often. */
  settle(): void {
    const { notes, sweeps } = this.#parts
    for (const standing of this.#standings.values()) {
      // Every account has been checked since, or is about to be.
      if (standing.since !== null && standing.since <= sweeps.eraBeganAt) standing.since = 0
    }
    for (const [relay, standing] of this.#standings) this.#settleGap(relay, standing)
    const unusual = [...this.#standings].filter(
      ([, { since, gapFrom }]) => since !== 0 || gapFrom !== undefined,
    )
    notes.set('coverage', unusual.length === 0 ? undefined : JSON.stringify(Object.fromEntries(unusual)))
  }

  #settleGap(relay: string, standing: Standing): void {
    if (standing.gapFrom === undefined) return
    const { sweeps, clock, onMissed } = this.#parts
    const gap = this.#gaps.get(relay) ?? { reason: undefined, hopefulAt: clock.now() }
    this.#gaps.set(relay, gap)
    const outcome = this.#weigh(relay, standing.gapFrom, standing.since, gap)
    if (outcome === 'open') return
    standing.gapFrom = undefined
    this.#gaps.delete(relay)
    if (outcome === 'covered') return
    sweeps.noteBreak()
    if (gap.reason !== undefined) onMissed(gap.reason)
  }

  /** A relay that answers pings may still be stalled, so only its events show that it has got past the gap. */
  #weigh(relay: string, from: number, until: number | null, gap: Gap): 'open' | 'covered' | 'missed' {
    const { progressOf, clock } = this.#parts
    const others = [...this.#standings]
      .filter(([other, { since }]) => other !== relay && since !== null && since <= from)
      .map(([other]) => progressOf(other))
    if (others.length === 0) return 'missed'
    const { place: own } = progressOf(relay)
    const after = own && own.at > from ? own : undefined
    const end = Math.min(after?.at ?? Infinity, until || Infinity)
    const isPast = ({ place }: Progress): boolean =>
      place !== undefined && (place.at >= end || (after !== undefined && place.mark === after.mark))
    if (others.some(isPast)) return 'covered'

    const reached = Math.max(...others.map(({ place }) => place?.at ?? 0))
    // With no event since the gap, the network may just be quiet.
    const mayBeQuiet = !after && others.some(({ isConnected }) => isConnected)
    if (mayBeQuiet || reached !== gap.reached) gap.hopefulAt = clock.now()
    gap.reached = reached
    return clock.now() - gap.hopefulAt < PATIENCE ? 'open' : 'missed'
  }
}
