import { setImmediate, setTimeout } from 'node:timers/promises'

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
    return performance.now() < this.#sliceEnd ? undefined : this.#rest()
  }

  async #rest(): Promise<void> {
    await (this.#isBusy() ? setTimeout(REST) : setImmediate())
    this.#sliceEnd = performance.now() + SLICE
  }
}
