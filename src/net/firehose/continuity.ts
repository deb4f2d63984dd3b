// Detects missed events when a stream is resumed. Sequence numbers have gaps, and most relays do not report a cursor
// that they cannot honour. So the stream is resumed one event early, and has to begin by repeating the last event.

/** The repeat has to come within so many heartbeats, which is 8 s. A relay whose numbers have restarted may send nothing. */
const MAX_HEARTBEATS = 4
/** The cursor is given up after so many connections that end before the repeat. */
const MAX_CLOSES = 3

/** An event's sequence number, and enough of its content to recognise it. */
export interface Place {
  seq: bigint
  mark: string
  /** When it happened, or when it came if that is earlier, in epoch milliseconds. */
  at: number
}

export class Continuity {
  /** The last event that has come. */
  place: Place | undefined
  /** Call it whenever events may have been missed. It gets no reason if there was just no cursor. */
  readonly onBreak: (reason: string | undefined) => void
  /** What this connection has yet to send: the last event again, or with an exact cursor any later one. */
  #expects: 'repeat' | 'next' | undefined
  /** Whether the next connection resumes exactly after the last event. */
  #isExact = false
  #heartbeats = 0
  #closes = 0
  readonly #server: string

  /** `server` is its name in a message. */
  constructor(place: Place | undefined, onBreak: (reason: string | undefined) => void, server = 'the relay') {
    this.#server = server
    this.place = place
    this.onBreak = onBreak
  }

  /** For the next connection. Most relays begin after the cursor. */
  get cursor(): bigint | undefined {
    const seq = this.place?.seq
    return seq && !this.#isExact ? seq - 1n : seq
  }

  /** Whether this connection has yet to show that it goes on from the last event. */
  get isResuming(): boolean {
    return this.#expects === 'repeat'
  }

  opened(): void {
    this.#expects = this.place && (this.#isExact ? 'next' : 'repeat')
    this.#isExact = false
    this.#heartbeats = 0
    if (!this.place) this.onBreak(undefined)
  }

  /** Call it at each heartbeat at which the reader is waiting for the relay. Returns true if it gives up the cursor. */
  timesOut(): boolean {
    if (this.#expects !== 'repeat' || ++this.#heartbeats < MAX_HEARTBEATS) return false
    this.lose(`${this.#server} does not send the last event again`)
    return true
  }

  /** A connection that ends while it is paused says nothing of the cursor, since its events were not read. */
  closed(wasPaused: boolean): void {
    if (this.#expects === 'repeat' && !wasPaused && ++this.#closes === MAX_CLOSES)
      this.lose(`${this.#server} keeps closing the stream at the cursor`)
    this.#expects = undefined
  }

  /**
   * The relay has said `OutdatedCursor`. A quiet PDS says so when only the repeat is too old, so the first time this
   * returns true, to have it asked again with the exact cursor. If it has lost later events too, it says so again.
   */
  retriesOutdated(): boolean {
    this.#isExact = this.#expects === 'repeat'
    if (this.#isExact) this.#expects = undefined
    else this.lose(`${this.#server} no longer has the events since the cursor`)
    return this.#isExact
  }

  /** Returns false for an event that has come before. */
  isNew(next: Place): boolean {
    const { seq, mark } = next
    const { place } = this
    const expected = this.#expects
    if (place && expected) {
      if (seq === place.seq - 1n) return false
      this.#endCheck()
      if (seq === place.seq && mark === place.mark) return false
      if (expected === 'repeat' || seq <= place.seq)
        this.onBreak(`${this.#server} has not gone on from event ${place.seq}, but from ${seq}`)
    }
    this.place = next
    return true
  }

  /** Forgets the cursor, so that the next connection begins at the present. */
  lose(reason: string): void {
    this.#endCheck()
    this.place = undefined
    this.onBreak(reason)
  }

  #endCheck(): void {
    this.#expects = undefined
    this.#closes = 0
  }
}
