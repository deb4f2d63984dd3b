// Whether a stream has gone on from where it was left. No relay says so, and its numbers have gaps, so the only proof is
// that it sends the last event again.
import type { Cancel, Clock } from '../../runtime/clock.ts'
import type { Fields } from './frame.ts'

/** How long a relay gets to find that event. One whose numbers have started again may say nothing at all. */
const PATIENCE = 8000
/** So many connections that end before they have shown it, and the cursor is given up. */
const MAX_TRIES = 3

/** An event's number, and enough of it to know it again. */
export interface Place {
  seq: bigint
  mark: string
}

export class Continuity {
  /** The last event that has come. */
  place: Place | undefined
  readonly #onBreak: (reason: string | undefined) => void
  #isShown = true
  #tries = 0
  #cancel: Cancel | undefined

  /** `onBreak` is called whenever events may have been missed. It gets no reason if there was just no cursor. */
  constructor(place: Place | undefined, onBreak: (reason: string | undefined) => void) {
    this.place = place
    this.#onBreak = onBreak
  }

  /** One before the last event's, as most relays begin after the cursor. */
  get cursor(): bigint | undefined {
    return this.place && (this.place.seq > 0n ? this.place.seq - 1n : 0n)
  }

  opened(hangUp: () => void, clock: Clock): void {
    this.#isShown = !this.place
    if (!this.place) return this.#onBreak(undefined)
    this.#cancel = clock.after(PATIENCE, () => {
      this.lose('the relay does not send the last event again')
      hangUp()
    })
  }

  closed(): void {
    this.#cancel?.()
    if (!this.#isShown && ++this.#tries === MAX_TRIES)
      this.lose('the relay keeps closing the stream at the cursor')
    this.#isShown = true
  }

  /** Returns false for an event that has come before. */
  isNew(seq: bigint, type: string, body: Fields): boolean {
    const mark = [type, body.text('repo') ?? body.text('did'), body.text('rev')].join(' ').slice(0, 300)
    const { place } = this
    if (place && !this.#isShown) {
      if (seq === place.seq - 1n) return false
      this.#settle()
      if (seq === place.seq && mark === place.mark) return false
      this.#onBreak(`the relay has not gone on from event ${place.seq}, but from ${seq}`)
    }
    this.place = { seq, mark }
    return true
  }

  /** Forgets the cursor, so that the next connection begins at the present. */
  lose(reason: string): void {
    this.#settle()
    this.place = undefined
    this.#onBreak(reason)
  }

  /** Says that events may have been missed, though the stream goes on. */
  broke(reason: string): void {
    this.#onBreak(reason)
  }

  stop(): void {
    this.#cancel?.()
  }

  #settle(): void {
    this.#cancel?.()
    this.#isShown = true
    this.#tries = 0
  }
}
