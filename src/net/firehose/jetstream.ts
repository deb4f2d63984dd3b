// Reads a Jetstream's `/subscribe`. Nothing that it sends is signed, so only the names in an event are passed on.
import { urlUnder } from '../../format/account/url.ts'
import { concat } from '../../format/bytes/buffers.ts'
import { isMap } from '../../format/bytes/cbor.ts'
import { encodeText, parseJsonIfAny } from '../../format/bytes/text.ts'
import type { Clock } from '../../runtime/clock.ts'
import type { HttpClient } from '../upstream/client.ts'
import type { ReconnectingSocket } from '../upstream/web-socket.ts'
import type { Continuity } from './continuity.ts'
import { resumingSocket } from './socket.ts'

/** How far back a cursor reaches. Jetstream moves an older one up, and does not say so. */
const WINDOW = 36 * 3_600_000
const MAX_FILTERS = 100
const RECORD_FIELD = ',"record":'

export type JetstreamEvent = { did: string } & (
  | { kind: 'commit'; rev: string | undefined; collection: string | undefined }
  | { kind: 'identity' }
  | { kind: 'account'; isActive: boolean }
  | { kind: 'other' }
)

export interface JetstreamServer {
  url: string
  /** NSIDs and prefixes. None means all. */
  collections: string[]
  client: HttpClient
  clock: Clock
}

export interface JetstreamListener {
  onEvent(event: JetstreamEvent): void
  onOutage(reason: string): void
}

function textIn(value: unknown): string | undefined {
  return typeof value === 'string' ? value : undefined
}

/** Anyone can post a record that is over our limits on JSON. It comes after the fields that are needed. */
function fieldsOf(frame: Buffer): unknown {
  const record = frame.indexOf(RECORD_FIELD)
  return (
    parseJsonIfAny(frame) ??
    (record > 0 && parseJsonIfAny(concat([frame.subarray(0, record), encodeText('}}')])))
  )
}

/** `time` is in microseconds. Undefined for a frame that cannot be read. */
function readEvent(frame: Buffer): { time: number; event: JetstreamEvent } | undefined {
  const fields = fieldsOf(frame)
  const { did, time_us: time, kind, commit, account } = isMap(fields) ? fields : {}
  if (typeof did !== 'string' || typeof time !== 'number' || !Number.isSafeInteger(time) || time <= 0)
    return undefined
  if (kind === 'commit')
    return isMap(commit)
      ? { time, event: { did, kind, rev: textIn(commit.rev), collection: textIn(commit.collection) } }
      : undefined
  if (kind === 'account')
    return { time, event: { did, kind, isActive: isMap(account) && account.active === true } }
  return { time, event: { did, kind: kind === 'identity' ? kind : 'other' } }
}

/** It is never paused, since Jetstream drops a client that reads nothing for five seconds. */
export class Jetstream {
  /** Seconds from the last event's own time to its arrival. */
  lag = 0
  readonly #server: JetstreamServer
  readonly #continuity: Continuity
  readonly #listener: JetstreamListener
  readonly #socket: ReconnectingSocket

  constructor(server: JetstreamServer, continuity: Continuity, listener: JetstreamListener) {
    this.#server = server
    this.#continuity = continuity
    this.#listener = listener
    this.#socket = resumingSocket(server.client, server.clock, continuity, {
      url: () => this.#nextUrl(),
      onMessage: (frame) => this.#receive(frame),
      onClose: (reason) => listener.onOutage(reason),
    })
  }

  get isConnected(): boolean {
    return this.#socket.isOpen
  }

  /** Resolves once the first attempt has ended, either way. */
  connect(): Promise<void> {
    return this.#socket.connect()
  }

  close(): void {
    this.#socket.close()
  }

  /** The cursor is inclusive, and is a time on that server's own clock. So another server will not repeat the last event. */
  #nextUrl(): URL {
    const { url: base, collections, clock } = this.#server
    const continuity = this.#continuity
    if (continuity.place && clock.wall() - continuity.place.at > WINDOW)
      continuity.lose('the cursor is older than the 36 hours that Jetstream keeps')
    const url = urlUnder(base, 'subscribe')
    for (const name of collections.length > MAX_FILTERS ? [] : collections)
      url.searchParams.append('wantedCollections', name)
    if (continuity.place) url.searchParams.set('cursor', String(continuity.place.seq))
    return url
  }

  #receive(frame: Buffer): void {
    const read = readEvent(frame)
    if (!read) return this.#continuity.onBreak('Jetstream has sent a frame that cannot be read')
    const now = this.#server.clock.wall()
    const at = Math.min(Math.floor(read.time / 1000), now)
    this.#socket.progressed()
    if (!this.#continuity.isNew({ seq: BigInt(read.time), mark: '', at })) return
    this.lag = (now - at) / 1000
    this.#listener.onEvent(read.event)
  }
}
