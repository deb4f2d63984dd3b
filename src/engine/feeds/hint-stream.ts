// A Jetstream as a run's feed.
import { Continuity, type Place } from '../../net/firehose/continuity.ts'
import { Jetstream, type JetstreamServer } from '../../net/firehose/jetstream.ts'
import { spacedOut } from '../../runtime/warnings.ts'
import type { Sweeps } from '../sweeps.ts'
import { Cursors } from './cursors.ts'
import { type Feed, MISSED, whileRunning } from './feed.ts'
import { Hints, type HintsParts } from './hints.ts'

const TICK = 2000
/** How far the stored cursor may be behind while the run lasts. Storing it costs a commit, and a hint that is read twice costs nothing. */
const CURSOR_LAG = 20_000

export interface HintStreamParts extends Omit<HintsParts, 'onDropped'>, Omit<JetstreamServer, 'clock'> {
  sweeps: Sweeps
  /** Names the shard and the records that are kept. */
  scope: string
  warn(this: void, message: string): void
}

export class HintStream implements Feed {
  readonly isBehind = false
  /** Each event is dealt with as it comes. */
  place: Place | undefined
  readonly #parts: HintStreamParts
  readonly #scope: string
  readonly #cursors: Cursors
  readonly #jetstream: Jetstream

  constructor(parts: HintStreamParts) {
    const { url, collections, notes, sweeps, tasks } = parts
    const { clock, signal, guard } = tasks
    const warn = whileRunning(tasks, parts.warn)
    const [warnOfBreak, warnOfOutage] = [spacedOut(clock, warn), spacedOut(clock, warn)]
    const onBreak = (reason: string | undefined): void => {
      guard(() => sweeps.noteBreak())
      if (reason !== undefined) warnOfBreak(`${reason}. ${MISSED}`)
    }
    this.#parts = parts
    this.#scope = ['jetstream', url, parts.scope, ...collections].join(' ')
    this.#cursors = new Cursors(notes, [this.#scope])
    this.place = this.#cursors.get(this.#scope)
    if (!this.place) onBreak(undefined)
    const continuity = new Continuity(this.place, onBreak, 'Jetstream')
    const hints = new Hints({ ...parts, onDropped: onBreak })
    this.#jetstream = new Jetstream({ ...parts, clock }, continuity, {
      onEvent: (event) =>
        guard(() => {
          if (signal.aborted) return
          hints.receive(event)
          this.place = continuity.place
        }),
      onOutage: (reason) =>
        warnOfOutage(`the Jetstream at ${new URL(url).host} is not connected, and is tried again: ${reason}`),
    })
  }

  get isConnected(): boolean {
    return this.#jetstream.isConnected
  }

  get lag(): number {
    return this.#jetstream.lag
  }

  connect(): Promise<void> {
    return this.#jetstream.connect()
  }

  async watch(onTick: () => void): Promise<never> {
    for (; ; await this.#parts.tasks.sleep(TICK)) {
      const [stored, { place }] = [this.#cursors.get(this.#scope), this]
      if (!stored || !place || Math.abs(place.at - stored.at) >= CURSOR_LAG) this.saveCursor()
      onTick()
    }
  }

  saveCursor(): void {
    this.#cursors.set(this.#scope, this.place)
  }

  close(): void {
    this.#jetstream.close()
  }
}
