// The end of the outbox, in memory. A consumer that keeps up is served from here, with no query.
import type { Batch, Posted } from './outbox.ts'

/** The most bytes that are kept, and what a batch takes beyond its lines. */
export const RECENT_SIZE = 1 << 20
const BATCH_COST = 512

interface Parcel {
  posted: Posted
  /** Those that are still in the outbox, in order. */
  batches: Batch[]
}

export function costOf({ lines }: Pick<Batch, 'lines'>): number {
  // Lines may lie in a buffer that has room to spare.
  return BATCH_COST + 2 * (lines?.length ?? 0)
}

export class RecentParcels {
  /** Every parcel of the outbox that stands after this place is here. */
  floor: number
  /** No parcel stands after this place. */
  lastPlace: number
  readonly #byPlace = new Map<number, Parcel>()
  readonly #byAccount = new Map<string, Posted[]>()
  #size = 0

  constructor(lastPlace: number) {
    this.floor = this.lastPlace = lastPlace
  }

  /** For each parcel that is posted. One that is too large to keep comes with no batches. */
  add(posted: Posted, batches: Batch[] | undefined): void {
    const { place, did } = posted
    // The places of a new run go on from those of parcels that have long gone.
    if (place > this.lastPlace + 1) this.#dropAllUpTo(place - 1)
    this.lastPlace = place
    if (!batches) return this.#dropAllUpTo(place)
    this.#byPlace.set(place, { posted, batches })
    const own = this.#byAccount.get(did)
    if (own) own.push(posted)
    else this.#byAccount.set(did, [posted])
    for (const batch of batches) this.#size += costOf(batch)
    if (this.#size <= RECENT_SIZE) return
    // Half at a time, so that the search for the oldest is seldom made.
    for (const oldest of this.#byPlace.keys())
      if (this.#size > RECENT_SIZE / 2) this.#drop((this.floor = oldest))
  }

  batchesAt(place: number): Batch[] {
    return this.#byPlace.get(place)?.batches ?? []
  }

  between(place: number, lastPlace: number, limit: number): Posted[] {
    const found: Posted[] = []
    while (++place <= lastPlace && found.length < limit) {
      const parcel = this.#byPlace.get(place)
      if (parcel) found.push(parcel.posted)
    }
    return found
  }

  nextOfAccount({ did, place }: Posted): Posted | undefined {
    return this.#byAccount.get(did)?.find((each) => each.place > place)
  }

  remove(place: number, id: number): void {
    const batches = this.batchesAt(place)
    const index = batches.findIndex((batch) => batch.id === id)
    if (index >= 0) this.#size -= costOf(batches.splice(index, 1)[0])
    if (batches.length === 0) this.#drop(place)
  }

  #dropAllUpTo(place: number): void {
    for (const each of this.#byPlace.keys()) this.#drop(each)
    this.floor = place
  }

  #drop(place: number): void {
    const parcel = this.#byPlace.get(place)
    if (!parcel) return
    const { posted, batches } = parcel
    this.#byPlace.delete(place)
    for (const batch of batches) this.#size -= costOf(batch)
    const own = this.#byAccount.get(posted.did) ?? []
    own.splice(own.indexOf(posted), 1)
    if (own.length === 0) this.#byAccount.delete(posted.did)
  }
}
