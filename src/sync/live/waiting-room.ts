// Events that wait while their account is fetched, or while its key is looked up. They keep their order.
import type { Tasks } from '../tasks.ts'

/** For all accounts, and for one. An event that finds no room costs a diff instead. */
const MEMORY = { all: 48 << 20, each: 16 << 20 }

export interface Handling<Event> {
  costOf(event: Event): number
  prepare(event: Event): Promise<void>
  settle(event: Event): void
  /** Called when an account is no longer held, and has no events left. */
  onEmpty(did: string): void
}

interface Seat<Event> {
  events: Event[]
  cost: number
  isHeld: boolean
  isDraining: boolean
}

export class WaitingRoom<Event> {
  /** How many events wait. */
  size = 0
  readonly #seats = new Map<string, Seat<Event>>()
  readonly #tasks: Tasks
  readonly #handling: Handling<Event>
  #cost = 0

  constructor(tasks: Tasks, handling: Handling<Event>) {
    this.#tasks = tasks
    this.#handling = handling
  }

  /** Whether a new event of the account would have to wait. */
  isHeld(did: string): boolean {
    return this.#seats.has(did)
  }

  /** Has the account's events wait for as long as the work takes. Only one piece of work may do so at a time. */
  async during<T>(did: string, work: () => Promise<T>): Promise<T> {
    const seat = this.#seatOf(did)
    seat.isHeld = true
    try {
      return await work()
    } finally {
      seat.isHeld = false
      this.#release(did, seat)
    }
  }

  /** Returns false if there is no room. */
  add(did: string, event: Event): boolean {
    const cost = this.#handling.costOf(event)
    if (this.#cost + cost > MEMORY.all || (this.#seats.get(did)?.cost ?? 0) + cost > MEMORY.each) return false
    const seat = this.#seatOf(did)
    seat.events.push(event)
    this.#charge(seat, event, 1)
    this.#release(did, seat)
    return true
  }

  #seatOf(did: string): Seat<Event> {
    let seat = this.#seats.get(did)
    if (!seat) this.#seats.set(did, (seat = { events: [], cost: 0, isHeld: false, isDraining: false }))
    return seat
  }

  #charge(seat: Seat<Event>, event: Event, count: 1 | -1): void {
    const cost = count * this.#handling.costOf(event)
    seat.cost += cost
    this.#cost += cost
    this.size += count
  }

  #release(did: string, seat: Seat<Event>): void {
    if (!seat.isHeld && !seat.isDraining) this.#tasks.start(this.#drain(did, seat))
  }

  async #drain(did: string, seat: Seat<Event>): Promise<void> {
    seat.isDraining = true
    while (!seat.isHeld && seat.events.length > 0) {
      const [event] = seat.events
      await this.#handling.prepare(event)
      if (seat.isHeld) break
      seat.events.shift()
      this.#charge(seat, event, -1)
      this.#handling.settle(event)
    }
    seat.isDraining = false
    if (seat.isHeld) return
    this.#seats.delete(did)
    this.#handling.onEmpty(did)
  }
}
