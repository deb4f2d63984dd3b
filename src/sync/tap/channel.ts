// Tap's `/channel`: sends events over WebSockets, and takes their acks.
import type { IncomingMessage } from 'node:http'
import type { Duplex } from 'node:stream'
import { type RawData, type WebSocket, WebSocketServer } from 'ws'
import { every, sleep, systemClock } from '../../runtime/clock.ts'
import { isMap } from '../../format/bytes/cbor.ts'
import { parseJsonIfAny } from '../../format/bytes/text.ts'
import type { Dispatcher, TapEvent, Window } from './dispatcher.ts'
import { textFrames } from './frames.ts'

export const CHANNEL_WINDOW: Window = { all: 10_000, perAccount: 2000, aside: 100_000 }
/** An event that has had no ack for this long is sent again, as Tap does. */
const RESEND_AFTER = 60_000
const SWEEP_EVERY = 1000
/** A client that has sent nothing for this long, not even a pong, has gone. */
const SILENCE = { ping: 20_000, end: 180_000 }
/** At shutdown, how long a client gets for each further ack, and for all of them. */
const LAST_ACKS = { each: 1000, all: 5000 }
const MAX_BUFFERED = 1 << 20
const MAX_CLIENTS = 256
/** Events that are sent before the event loop gets to run. */
const SEND_BATCH = 500
const NOT_JSON = 1007
/** As the official client writes it. */
const USUAL_ACK = /^\{"type":"ack","id":([1-9]\d{0,15})\}$/

interface Client {
  socket: WebSocket
  wire: Duplex
  /** Its unacked events by id, oldest first. */
  sent: Map<number, { event: TapEvent; at: number }>
  /** The events that `flush` has yet to write, and how many bytes they are. */
  unwritten: Buffer[]
  unwrittenSize: number
  heardAt: number
  pingedAt: number
  ackedAt: number
  /** When the newest event that it has acked was sent. */
  reached: number
  /** How many of its events have timed out since its last ack. They count towards its load. */
  timeouts: number
}

/** Several clients share the events, and each goes to one of them. */
export class Channel {
  readonly #dispatcher: Dispatcher
  readonly #guard: (step: () => void) => void
  readonly #server = new WebSocketServer({ noServer: true, maxPayload: 64 << 10, clientTracking: false })
  readonly #clients = new Set<Client>()
  /** Unacked events that no client holds. They are sent before any new one. */
  readonly #orphans = new Map<number, TapEvent>()
  readonly #cancelSweep = every(SWEEP_EVERY, () => this.#sweep())
  #isSendScheduled = false
  #isClosing = false

  /** `guard` runs a step, and ends the run if it throws, as it does when the database fails. */
  constructor(dispatcher: Dispatcher, guard: (step: () => void) => void) {
    this.#dispatcher = dispatcher
    this.#guard = guard
    dispatcher.onReady = () => this.#sendSoon()
  }

  get isFull(): boolean {
    return this.#clients.size >= MAX_CLIENTS
  }

  accept(request: IncomingMessage, wire: Duplex, head: Buffer): void {
    this.#server.handleUpgrade(request, wire, head, (socket) => {
      if (this.#isClosing) return socket.terminate()
      const now = systemClock.now()
      const client: Client = {
        socket,
        wire,
        sent: new Map(),
        unwritten: [],
        unwrittenSize: 0,
        heardAt: now,
        pingedAt: now,
        ackedAt: 0,
        reached: 0,
        timeouts: 0,
      }
      const heard = (): void => void (client.heardAt = systemClock.now())
      this.#clients.add(client)
      wire.prependListener('data', heard).on('drain', () => this.#sendSoon())
      socket.on('message', (data) => this.#guard(() => this.#receive(client, data)))
      socket.on('error', () => undefined).on('close', () => this.#leave(client))
      this.#sendSoon()
    })
  }

  /**
   * Cuts the sockets, since the official client does not come back after a clean close. Nor does it if it is cut off
   * while it has events in hand, so a client that is acking gets a moment to finish.
   */
  async close(): Promise<void> {
    this.#isClosing = true
    this.#cancelSweep()
    const start = systemClock.now()
    const isFinishing = ({ sent, ackedAt }: Client): boolean =>
      sent.size > 0 && systemClock.now() - Math.max(ackedAt, start) < LAST_ACKS.each
    while ([...this.#clients].some(isFinishing) && systemClock.now() - start < LAST_ACKS.all) await sleep(10)
    for (const { socket } of this.#clients) socket.terminate()
    this.#clients.clear()
  }

  #receive(client: Client, data: RawData): void {
    if (!this.#clients.has(client)) return
    const id = ackIn(data as Buffer)
    if (id === 'not JSON') {
      this.#leave(client)
      return client.socket.close(NOT_JSON, 'a frame must be JSON, such as {"type":"ack","id":1}')
    }
    if (id === undefined) return
    client.timeouts = 0
    const holder = client.sent.has(id) ? client : [...this.#clients].find(({ sent }) => sent.has(id))
    if (holder) {
      holder.ackedAt = client.heardAt
      holder.reached = Math.max(holder.reached, holder.sent.get(id)?.at ?? 0)
      holder.sent.delete(id)
    } else this.#orphans.delete(id)
    this.#dispatcher.ack(id)
  }

  #leave(client: Client): void {
    if (!this.#clients.delete(client)) return
    for (const [id, { event }] of client.sent) this.#orphans.set(id, event)
    this.#sendSoon()
  }

  #sendSoon(): void {
    if (this.#isSendScheduled || this.#clients.size === 0) return
    this.#isSendScheduled = true
    setImmediate(() => {
      this.#isSendScheduled = false
      if (!this.#isClosing) this.#guard(() => this.#send())
    })
  }

  #send(): void {
    const clients = [...this.#clients]
    const at = systemClock.now()
    try {
      for (let count = 0; count < SEND_BATCH; count++) {
        const client = leastBusy(clients)
        // A client that is full only of unwritten events may have room once they are written, and then sends no 'drain'.
        if (!client && clients.some(({ unwritten }) => unwritten.length > 0)) break
        const event = client && this.#nextEvent()
        if (!event) return
        send(client, event, at)
      }
      this.#sendSoon()
    } finally {
      clients.forEach(flush)
    }
  }

  #nextEvent(): TapEvent | undefined {
    const [orphan] = this.#orphans.size > 0 ? this.#orphans.values() : []
    if (orphan) this.#orphans.delete(orphan.id)
    return orphan ?? this.#dispatcher.next()
  }

  /** Pings quiet clients, drops dead ones, and resends the events that have timed out. */
  #sweep(): void {
    const now = systemClock.now()
    const clients = [...this.#clients]
    for (const [index, client] of clients.entries()) {
      const { socket, sent, heardAt, pingedAt, ackedAt, reached } = client
      if (now - heardAt > SILENCE.end && pingedAt > heardAt && now - pingedAt > SILENCE.ping)
        socket.terminate()
      else if (now - heardAt > SILENCE.ping && pingedAt <= heardAt) {
        client.pingedAt = now
        socket.ping()
      }
      // Round robin, so that an event reaches every client before it comes back to this one.
      const next = clients.slice(index + 1).find(isWritable) ?? clients.find(isWritable)
      // A slow client that is still working towards an event keeps it.
      const isIdle = now - ackedAt > RESEND_AFTER
      for (const [id, { event, at }] of sent) {
        if (now - at < RESEND_AFTER || !(isIdle || at < reached)) break
        sent.delete(id)
        client.timeouts++
        if (next) send(next, event, now)
        else this.#orphans.set(id, event)
        this.#dispatcher.setAside(id)
      }
    }
    clients.forEach(flush)
  }
}

/** The id that a message acks, if it is an ack. */
function ackIn(data: Buffer): number | 'not JSON' | undefined {
  const usual = USUAL_ACK.exec(data.toString('latin1'))
  if (usual) return Number(usual[1])
  const message = parseJsonIfAny(data)
  if (message === undefined) return 'not JSON'
  return isMap(message) && message.type === 'ack' && typeof message.id === 'number' ? message.id : undefined
}

function send(client: Client, event: TapEvent, at: number): void {
  client.sent.set(event.id, { event, at })
  client.unwritten.push(event.body)
  client.unwrittenSize += event.body.length
}

/** This goes past `ws`, which with no compression writes each of its own frames at once and whole. */
function flush(client: Client): void {
  const events = client.unwritten.splice(0)
  client.unwrittenSize = 0
  if (events.length > 0 && client.socket.readyState === client.socket.OPEN)
    client.wire.write(textFrames(events))
}

function isWritable({ socket, wire, unwrittenSize }: Client): boolean {
  return socket.readyState === socket.OPEN && wire.writableLength + unwrittenSize < MAX_BUFFERED
}

function loadOf({ sent, timeouts }: Client): number {
  return sent.size + timeouts
}

function leastBusy(clients: Client[]): Client | undefined {
  let best: Client | undefined
  for (const client of clients)
    if (isWritable(client) && (!best || loadOf(client) < loadOf(best))) best = client
  return best
}
