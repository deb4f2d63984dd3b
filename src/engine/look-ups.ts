// The look-ups of DIDs that are waiting or under way, at most one for each account.
import { Scheduler } from '../runtime/concurrency/scheduler.ts'
import type { Tasks } from '../runtime/concurrency/tasks.ts'
import type { LookUpResult } from './machine/messages.ts'
import type { Network } from './network.ts'

/** At a time, of one directory or did:web host. Live commits wait for the urgent ones, so those get many more. */
export const LOOK_UP_WIDTH = { backfill: 16, urgent: 256 }

interface LookUp {
  did: string
  isHeld: boolean
  queuedAt: number
  ended: PromiseWithResolvers<LookedUp | undefined>
}

export interface LookedUp {
  result: LookUpResult
  startedAt: number
}

export class LookUps {
  readonly #network: Network
  readonly #tasks: Tasks
  readonly #onResult: (did: string, result: LookUpResult, startedAt: number) => void
  readonly #backfill: Lane
  readonly #urgent: Lane

  constructor(
    network: Network,
    tasks: Tasks,
    onResult: (did: string, result: LookUpResult, startedAt: number) => void,
  ) {
    this.#network = network
    this.#tasks = tasks
    this.#onResult = onResult
    this.#backfill = this.#newLane(LOOK_UP_WIDTH.backfill)
    this.#urgent = this.#newLane(LOOK_UP_WIDTH.urgent)
  }

  get size(): number {
    return this.#backfill.open.size + this.#urgent.open.size
  }

  /** How many urgent ones are open, and for how many milliseconds the oldest of them has been. */
  get urgent(): { count: number; age: number } {
    const { open } = this.#urgent
    const [oldest] = open.values()
    return { count: open.size, age: oldest ? this.#tasks.clock.now() - oldest.queuedAt : 0 }
  }

  has(did: string): boolean {
    return this.#backfill.open.has(did) || this.#urgent.open.has(did)
  }

  /** How many of the backfill's have yet to start. */
  get waiting(): number {
    return this.#backfill.scheduler.waiting
  }

  start(did: string, isHeld: boolean, isUrgent: boolean): void {
    if (this.has(did)) return
    const { open, scheduler } = isUrgent ? this.#urgent : this.#backfill
    const lookUp = {
      did,
      isHeld,
      queuedAt: this.#tasks.clock.now(),
      ended: Promise.withResolvers<LookedUp | undefined>(),
    }
    open.set(did, lookUp)
    scheduler.add(this.#network.directoryOf(did), lookUp)
  }

  /** Resolves when the account's look-up has ended, or to undefined if the run has been stopped. */
  ended(did: string): Promise<LookedUp | undefined> | undefined {
    return (this.#urgent.open.get(did) ?? this.#backfill.open.get(did))?.ended.promise
  }

  #newLane(width: number): Lane {
    const { clock, signal } = this.#tasks
    const open = new Map<string, LookUp>()
    const run = async ({ did, isHeld, ended }: LookUp): Promise<void> => {
      const startedAt = clock.now()
      const result = await this.#network.lookUp(did, isHeld)
      open.delete(did)
      ended.resolve({ result, startedAt })
      this.#onResult(did, result, startedAt)
    }
    const scheduler = new Scheduler<LookUp>({
      places: width,
      clock,
      widthOf: () => width,
      run: (lookUp) => this.#tasks.start(run(lookUp)),
    })
    const close = (): void => {
      scheduler.close()
      for (const { ended } of open.values()) ended.resolve(undefined)
    }
    signal.addEventListener('abort', close, { once: true })
    return { open, scheduler }
  }
}

interface Lane {
  /** By DID, the oldest first. */
  open: Map<string, LookUp>
  scheduler: Scheduler<LookUp>
}
