// Decides which of the outbox's events may be sent next. Each account has its own queue, so none waits for another.
// A parcel is the outbox's unit of order: the changes from one version of an account to the next.
import type { Outbox, Posted, Receipt } from '../../store/folder/outbox.ts'
import type { OutboxAccess, Outlet } from '../deliver.ts'
import { eventOf, latin1Of, type Translation } from './events.ts'

/** The most memory for lines that have been read and events that have yet to be acked. */
const MAX_BYTES = 48 << 20
const MAX_QUEUES = 50_000
/** How many parcels are scanned before the event loop gets to run. */
const SCAN = 256

/** How many events may be unacked at a time. */
export interface Window {
  all: number
  perAccount: number
  /** Events that are being retried do not count towards `all`, up to this many. */
  aside: number
}

export interface TapEvent {
  id: number
  /** UTF-8 JSON. */
  body: Buffer
}

/** A batch with events that have yet to be acked. */
interface OpenBatch extends Receipt {
  /** How many of its lines have been sent. */
  sent: number
  /** How many have yet to be acked. */
  left: number
}

/** Holds only the account's current parcel. Its later ones stay on the disk until that is done. */
interface AccountQueue {
  parcel: Posted
  /** The batch that is being sent, and those of its lines that have not been. The next one is last. */
  batch: OpenBatch | undefined
  lines: string[]
  /** All of the parcel has been sent. */
  isDrained: boolean
  unacked: number
  /** The one of the dispatcher's `#ready` sets that it is in. */
  tier: Set<AccountQueue> | undefined
}

/**
 * An account's parcel is begun only when all of its earlier events are acked, so that no retry can undo a later change.
 * The one exception is that its first records may follow its handle at once. A live parcel goes one event at a time.
 */
export class Dispatcher implements Outlet {
  /** Called when `next` may have something that it did not have before. */
  onReady = (): void => undefined
  readonly #outbox: Outbox
  readonly #access: OutboxAccess
  readonly #window: Window
  readonly #translation: Translation
  readonly #queues = new Map<string, AccountQueue>()
  /** The queues that may send, in the order in which they are served: those with lines in memory, live ones, the rest. */
  readonly #ready = {
    begun: new Set<AccountQueue>(),
    live: new Set<AccountQueue>(),
    bulk: new Set<AccountQueue>(),
  }
  readonly #unacked = new Map<number, { queue: AccountQueue; batch: OpenBatch; size: number }>()
  readonly #aside = new Set<number>()
  #bytes = 0
  #savedPlace = 0
  #scannedPlace = 0
  #mayScan = true

  constructor(outbox: Outbox, access: OutboxAccess, window: Window, translation: Translation) {
    this.#outbox = outbox
    this.#access = access
    this.#window = window
    this.#translation = translation
  }

  advanceTo(place: number): void {
    this.#savedPlace = place
    this.onReady()
  }

  /** The next event that may be sent. It is returned only once, so the caller retries it until it is acked. */
  next(): TapEvent | undefined {
    this.#scan()
    const { begun, live, bulk } = this.#ready
    while (this.#unacked.size - this.#aside.size < this.#window.all) {
      const mayRead = this.#bytes < MAX_BYTES
      const [queue] = begun.size > 0 || !mayRead ? begun : live.size > 0 ? live : bulk
      if (!queue) return undefined
      if (queue.lines.length === 0) this.#read(queue)
      const event = this.#take(queue)
      if (event) return event
    }
    return undefined
  }

  /** An unknown or repeated id is ignored. */
  ack(id: number): void {
    const sent = this.#unacked.get(id)
    if (!sent) return
    this.#unacked.delete(id)
    this.#aside.delete(id)
    this.#bytes -= sent.size
    sent.queue.unacked--
    this.#finish(sent.batch)
    this.#requeue(sent.queue)
    this.onReady()
  }

  /** Takes an event that has to be retried out of the shared window, so that it holds up only its own account. */
  setAside(id: number): void {
    const queue = this.#unacked.get(id)?.queue
    if (!queue || this.#aside.size >= this.#window.aside) return
    this.#aside.add(id)
    // Its other lines are read again when they can be sent.
    if (queue.tier !== this.#ready.begun) for (const line of queue.lines.splice(0)) this.#bytes -= line.length
    this.onReady()
  }

  /** Gives a queue to each account that has new parcels. */
  #scan(): void {
    if (!this.#mayScan || this.#scannedPlace >= this.#savedPlace || this.#queues.size >= MAX_QUEUES) return
    const parcels = this.#outbox.parcelsBetween(this.#scannedPlace, this.#savedPlace, SCAN)
    for (const parcel of parcels) {
      this.#scannedPlace = parcel.place
      let queue = this.#queues.get(parcel.did)
      if (queue && !queue.isDrained) continue
      if (!queue)
        this.#queues.set(
          parcel.did,
          (queue = { parcel, batch: undefined, lines: [], isDrained: false, unacked: 0, tier: undefined }),
        )
      this.#requeue(queue)
    }
    if (parcels.length < SCAN) return void (this.#scannedPlace = this.#savedPlace)
    this.#mayScan = false
    setImmediate(() => {
      this.#mayScan = true
      this.onReady()
    })
  }

  #read(queue: AccountQueue): void {
    const { place } = queue.parcel
    const begun = queue.batch && queue.batch.sent < queue.batch.changes ? queue.batch : undefined
    const batch = this.#outbox.nextInParcel({ place, id: begun ? begun.id - 1 : (queue.batch?.id ?? 0) })
    if (!batch) return void (queue.isDrained = true)
    const { id, changes } = batch
    const lines = this.#access.linesOf(batch)
    queue.batch = begun && lines ? begun : { id, place, changes, sent: lines ? 0 : changes, left: changes }
    queue.lines = lines ? latin1Of(lines).split('\n').slice(queue.batch.sent, -1).reverse() : []
    for (const line of queue.lines) this.#bytes += line.length
  }

  /** Undefined if the queue has no line, or one that makes no event. */
  #take(queue: AccountQueue): TapEvent | undefined {
    const { batch, lines, parcel } = queue
    let event: TapEvent | undefined
    if (batch && lines.length > 0) {
      const id = batch.id + batch.sent++
      const line = lines.pop() as string
      this.#bytes -= line.length
      const body = eventOf(id, line, parcel.kind === 'live', this.#translation)
      if (body === undefined) this.#finish(batch)
      else {
        event = { id, body }
        this.#unacked.set(id, { queue, batch, size: event.body.length })
        this.#bytes += event.body.length
        queue.unacked++
      }
    }
    this.#requeue(queue)
    return event
  }

  #finish(batch: OpenBatch): void {
    this.#access.took(1)
    if (--batch.left === 0) this.#access.kept(batch)
  }

  /** Moves the queue on to its next parcel if it may, and updates its position in `#ready`. */
  #requeue(queue: AccountQueue): void {
    if (queue.isDrained && (queue.unacked === 0 || queue.parcel.kind === 'identity')) {
      const parcel = this.#outbox.parcelAfter(queue.parcel, this.#scannedPlace)
      if (parcel && (queue.unacked === 0 || parcel.kind === 'records'))
        Object.assign(queue, { parcel, batch: undefined, isDrained: false })
      else if (queue.unacked === 0) this.#queues.delete(queue.parcel.did)
    }
    const { kind } = queue.parcel
    const { begun, live, bulk } = this.#ready
    const maySend = !queue.isDrained && queue.unacked < (kind === 'live' ? 1 : this.#window.perAccount)
    const tier = !maySend ? undefined : queue.lines.length > 0 ? begun : kind === 'records' ? bulk : live
    if (tier === queue.tier && tier === begun) return
    queue.tier?.delete(queue)
    queue.tier = tier?.add(queue)
  }
}
