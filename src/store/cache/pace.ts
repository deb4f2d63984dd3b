import { setImmediate } from 'node:timers/promises'
import { sleep, systemClock } from '../../runtime/clock.ts'

const SLICE = 2
/** While requests are in hand, background work gets a third of the event loop. */
const REST = 2 * SLICE

/** Cuts long work on the event loop into slices. */
export class Pace {
  readonly #isBusy: () => boolean
  #sliceEnd = 0

  constructor(isBusy: () => boolean) {
    this.#isBusy = isBusy
  }

  /** A promise to wait for, if the slice has run out. */
  step(): Promise<void> | undefined {
    return systemClock.now() < this.#sliceEnd ? undefined : this.#rest()
  }

  async #rest(): Promise<void> {
    await (this.#isBusy() ? sleep(REST) : setImmediate())
    this.#sliceEnd = systemClock.now() + SLICE
  }
}
