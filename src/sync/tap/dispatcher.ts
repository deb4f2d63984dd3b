// Decides which of the outbox's events may be sent next. Accounts do not wait for each other, and what waits is on the disk.
import type { Outbox, Posted, Receipt } from '../../store/folder/outbox.ts'
import { decodeText } from '../../format/bytes/text.ts'
import type { Counter, Outlet } from '../deliver.ts'
import { eventOf, type Translation } from './events.ts'

/** Of lines that have been read and events that have yet to be acked. */
const MAX_BYTES = 48 << 20
const MAX_LANES = 50_000
/** How many parcels are looked through in one turn of the event loop. */
const SCAN = 256

/** How many events may be unacked at a time. */
export interface Window {
  all: number
  perAccount: number
  /** So many more may have been set aside, as their consumer does not take them. */
  aside: number
}

export interface TapEvent {
  id: number
  /** UTF-8 JSON. */
  body: Buffer
}

/** A batch with events that have yet to be acked. */
interface Opened extends Receipt {
  /** Lines that have been sent, and events that have yet to be acked. */
  sent: number
  left: number
}

/** An account that has a parcel under way. Its later parcels are found when that is done. */
interface Lane {
  parcel: Posted
  /** The batch that is being sent, and those of its lines that have not been. The next one is last. */
  batch: Opened | undefined
  lines: string[]
  /** All of the parcel has been sent. */
  isSpent: boolean
  unacked: number
}

/**
 * An account's parcel is begun only when all of its earlier events are acked, so that no retry can undo a later change.
 * The one exception is that its first records may follow its handle at once. A live parcel goes one event at a time.
 */
export class Dispatcher implements Outlet {
  /** Called when `next` may have something that it did not have before. */
  onReady = (): void => undefined
  readonly #outbox: Outbox
  readonly #counter: Counter
  readonly #window: Window
  readonly #translation: Omit<Translation, 'isLive'>
  readonly #lanes = new Map<string, Lane>()
  /** The lanes that may send, in the order in which they are served: those with lines in memory, live ones, the rest. */
  readonly #ready = { begun: new Set<Lane>(), live: new Set<Lane>(), bulk: new Set<Lane>() }
  readonly #unacked = new Map<number, { lane: Lane; batch: Opened; size: number }>()
  readonly #aside = new Set<number>()
  #bytes = 0
  #saved = 0
  #scanned = 0
  #mayScan = true

  constructor(outbox: Outbox, counter: Counter, window: Window, translation: Omit<Translation, 'isLive'>) {
    this.#outbox = outbox
    this.#counter = counter
    this.#window = window
    this.#translation = translation
  }

  advanceTo(place: number): void {
    this.#saved = place
    this.onReady()
  }

  /** The next event that may be sent. It has to be acked in the end, and until then is the caller's to send again. */
  next(): TapEvent | undefined {
    this.#scan()
    const { begun, live, bulk } = this.#ready
    while (this.#unacked.size - this.#aside.size < this.#window.all) {
      const mayRead = this.#bytes < MAX_BYTES
      const [lane] = begun.size > 0 || !mayRead ? begun : live.size > 0 ? live : bulk
      if (!lane) return undefined
      if (lane.lines.length === 0) this.#read(lane)
      const event = this.#take(lane)
      if (event) return event
    }
    return undefined
  }

  /** An id that is not waiting for its ack is passed over. */
  ack(id: number): void {
    const sent = this.#unacked.get(id)
    if (!sent) return
    this.#unacked.delete(id)
    this.#aside.delete(id)
    this.#bytes -= sent.size
    sent.lane.unacked--
    this.#finish(sent.batch)
    this.#review(sent.lane)
    this.onReady()
  }

  /** For an event that has to be sent again. From then on it holds up its own account alone. */
  setAside(id: number): void {
    const lane = this.#unacked.get(id)?.lane
    if (!lane || this.#aside.size >= this.#window.aside) return
    this.#aside.add(id)
    // Its other lines are read again when they can be sent.
    if (!this.#ready.begun.has(lane)) for (const line of lane.lines.splice(0)) this.#bytes -= line.length
    this.onReady()
  }

  /** Gives a lane to each account that has new parcels. */
  #scan(): void {
    if (!this.#mayScan || this.#scanned >= this.#saved || this.#lanes.size >= MAX_LANES) return
    const parcels = this.#outbox.parcelsBetween(this.#scanned, this.#saved, SCAN)
    for (const parcel of parcels) {
      this.#scanned = parcel.place
      let lane = this.#lanes.get(parcel.did)
      if (lane && !lane.isSpent) continue
      if (!lane)
        this.#lanes.set(
          parcel.did,
          (lane = { parcel, batch: undefined, lines: [], isSpent: false, unacked: 0 }),
        )
      this.#review(lane)
    }
    if (parcels.length < SCAN) return void (this.#scanned = this.#saved)
    this.#mayScan = false
    setImmediate(() => {
      this.#mayScan = true
      this.onReady()
    })
  }

  #read(lane: Lane): void {
    const { place } = lane.parcel
    const begun = lane.batch && lane.batch.sent < lane.batch.changes ? lane.batch : undefined
    const batch = this.#outbox.nextInParcel({ place, id: begun ? begun.id - 1 : (lane.batch?.id ?? 0) })
    if (!batch) return void (lane.isSpent = true)
    const { id, changes } = batch
    const lines = this.#counter.linesOf(batch)
    lane.batch = begun && lines ? begun : { id, place, changes, sent: lines ? 0 : changes, left: changes }
    lane.lines = lines ? decodeText(lines).split('\n').slice(lane.batch.sent, -1).reverse() : []
    for (const line of lane.lines) this.#bytes += line.length
  }

  /** Undefined if the lane has no line, or one that makes no event. */
  #take(lane: Lane): TapEvent | undefined {
    const { batch, lines, parcel } = lane
    let event: TapEvent | undefined
    if (batch && lines.length > 0) {
      const id = batch.id + batch.sent++
      const line = lines.pop() as string
      this.#bytes -= line.length
      const text = eventOf(id, line, { ...this.#translation, isLive: parcel.kind === 'live' })
      if (text === undefined) this.#finish(batch)
      else {
        event = { id, body: Buffer.from(text) }
        this.#unacked.set(id, { lane, batch, size: event.body.length })
        this.#bytes += event.body.length
        lane.unacked++
      }
    }
    this.#review(lane)
    return event
  }

  #finish(batch: Opened): void {
    this.#counter.took(1)
    if (--batch.left === 0) this.#counter.kept(batch)
  }

  /** Moves the lane on to its next parcel if it may, and puts it among those that are ready, or takes it out. */
  #review(lane: Lane): void {
    if (lane.isSpent && (lane.unacked === 0 || lane.parcel.kind === 'identity')) {
      const parcel = this.#outbox.parcelAfter(lane.parcel, this.#scanned)
      if (parcel && (lane.unacked === 0 || parcel.kind === 'records'))
        Object.assign(lane, { parcel, batch: undefined, isSpent: false })
      else if (lane.unacked === 0) this.#lanes.delete(lane.parcel.did)
    }
    const { kind } = lane.parcel
    const { begun, live, bulk } = this.#ready
    const maySend = !lane.isSpent && lane.unacked < (kind === 'live' ? 1 : this.#window.perAccount)
    const place = !maySend ? undefined : lane.lines.length > 0 ? begun : kind === 'records' ? bulk : live
    if (place?.has(lane) && lane.lines.length > 0) return
    for (const each of [begun, live, bulk]) each.delete(lane)
    place?.add(lane)
  }
}
