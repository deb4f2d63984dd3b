// Reads the directory's stream of operations, and knows since when no did:plc can have changed without our hearing of it.
import type { Identity } from '../../format/account/did-document.ts'
import { signingKeyOf } from '../../format/account/plc-log.ts'
import { urlUnder } from '../../format/account/url.ts'
import { isMap } from '../../format/bytes/cbor.ts'
import { decodeText, parseJsonIfAny } from '../../format/bytes/text.ts'
import type { Clock } from '../../runtime/clock.ts'
import { GatewayError } from '../../runtime/errors.ts'
import { boundedCache } from '../state/local.ts'
import type { HttpClient } from '../upstream/client.ts'
import { ReconnectingSocket } from '../upstream/web-socket.ts'

const MAX_MESSAGE_SIZE = 1 << 20
/** The stream is alive for this long after it was last shown to have sent all that the directory has. */
const ALIVE_FOR = 10_000
/** Silence shows nothing, so after this much of it the directory is asked whether it has a later operation. */
const ASK_AFTER = 3000
/** An operation that is older than this when it arrives may have any number of others behind it. */
const MAX_LAG = 30_000
/** A directory that has no stream, or cannot say whether it has a later operation, is left alone for this long. */
const AFTER_REFUSAL = 10 * 60_000
/** The most that a start waits for the first connection. */
const FIRST_CONNECTION = 2000
/** In case documents are served late: for how long, and for how many DIDs, the last operation is remembered. */
const RECENT = { ttl: 3_600_000, dids: 5000 }
/** For how long it overrules a document with an earlier key. An administrator may have removed the operation. */
const OVERRULES_FOR = 15 * 60_000
/** The reasons with which a directory closes the stream when it cannot go on from the cursor. */
const LOST_CURSOR = /^(FutureCursor|OutdatedCursor)/

/** A DID's latest operation. */
export interface Announcement {
  did: string
  /** Undefined for a tombstone too. */
  signingKey: string | undefined
  /** Keys that the DID is known to have had before. The listener adds the one that it holds. */
  earlierKeys: Set<string | undefined>
  receivedAt: number
}

/** What is stored between runs. A number of an operation means nothing at another directory. */
interface Bookmark {
  url: string
  seq: number
  since: number
}

export interface DirectoryStreamParts {
  url: string
  client: HttpClient
  clock: Clock
  /** An earlier run's `bookmark`. */
  bookmark: string | undefined
  onOperation(this: void, announcement: Announcement): void
}

function bookmarkFor(url: string, text: string | undefined): Bookmark | undefined {
  const stored = parseJsonIfAny(Buffer.from(text ?? ''))
  if (!isMap(stored) || stored.url !== url) return undefined
  const { seq, since } = stored
  return typeof seq === 'number' && typeof since === 'number' ? { url, seq, since } : undefined
}

function isRefusal(error: unknown): boolean {
  return error instanceof GatewayError && error.upstreamStatus !== undefined && !error.passing
}

export class DirectoryStream {
  readonly #parts: DirectoryStreamParts
  readonly #socket: ReconnectingSocket
  readonly #recent: ReturnType<typeof boundedCache<Announcement>>
  /** The number of the last operation. The numbers have gaps, which mean nothing. */
  #seq: number | undefined
  /** Every operation from this time up to `#seq` has been passed on. */
  #since: number
  /** When this connection was last shown to have sent all that the directory has. */
  #currentAt = -Infinity
  #heardAt = -Infinity
  #mayAskAt = 0

  constructor(parts: DirectoryStreamParts) {
    const { url, client, clock } = parts
    const bookmark = bookmarkFor(url, parts.bookmark)
    this.#parts = parts
    this.#seq = bookmark?.seq
    this.#since = bookmark?.since ?? Infinity
    this.#recent = boundedCache(RECENT.dids, clock)
    this.#socket = new ReconnectingSocket(
      client,
      {
        url: () => urlUnder(url, `export/stream${this.#seq === undefined ? '' : `?cursor=${this.#seq}`}`),
        maxMessageSize: MAX_MESSAGE_SIZE,
        restAfter: (failure) => (isRefusal(failure) ? AFTER_REFUSAL : 0),
        onOpen: () => {
          this.#currentAt = -Infinity
          this.#heardAt = clock.now()
          // With no cursor the stream begins now.
          if (this.#seq === undefined) this.#since = clock.now()
        },
        onMessage: (message) => this.#receive(message),
        onHeartbeat: () => void this.#askIfCurrent(),
        onClose: (_reason, isUnreadable, farewell) => {
          if (isUnreadable || LOST_CURSOR.test(farewell)) this.#seq = undefined
        },
      },
      clock,
    )
  }

  /** A did:plc that was looked up after this time has had no operation but those that were passed on. Infinity unless it is alive. */
  get unbrokenSince(): number {
    const isAlive = this.#socket.isOpen && this.#parts.clock.now() - this.#currentAt < ALIVE_FOR
    return isAlive ? this.#since : Infinity
  }

  /** To be stored with what the operations so far have changed, or later. */
  get bookmark(): string | undefined {
    if (this.#seq === undefined) return undefined
    return JSON.stringify({ url: this.#parts.url, seq: this.#seq, since: this.#since } satisfies Bookmark)
  }

  /** Resolves once the first attempt has ended, or has taken too long. Only a look-up after that is covered. */
  connect(): Promise<void> {
    return new Promise((resolve) => {
      const cancel = this.#parts.clock.after(FIRST_CONNECTION, resolve)
      void this.#socket.connect().then(() => resolve(cancel()))
    })
  }

  close(): void {
    this.#socket.close()
  }

  /**
   * A document may come from a cache that is behind the stream. This keeps it from bringing back a key that is known to
   * have been replaced, and marks any that differs, since no later operation will come to put it right.
   */
  corrected(identity: Identity, askedAt: number): Identity {
    const latest = this.#recent.get(identity.did)
    if (!latest || latest.signingKey === identity.signingKey) return identity
    const isLatest = this.unbrokenSince <= latest.receivedAt && askedAt - latest.receivedAt < OVERRULES_FOR
    const isOlder = askedAt <= latest.receivedAt || latest.earlierKeys.has(identity.signingKey)
    return {
      ...identity,
      signingKey: isLatest && isOlder ? latest.signingKey : identity.signingKey,
      contradictsStream: true,
    }
  }

  #receive(message: Buffer): void {
    const { clock, onOperation } = this.#parts
    const event = parseJsonIfAny(message)
    if (!isMap(event)) return this.#beginAfresh()
    const { type, seq, did, createdAt, operation } = event
    if (typeof type === 'string' && type !== 'sequenced_op') return
    const isNext = typeof seq === 'number' && Number.isSafeInteger(seq) && seq > (this.#seq ?? -1)
    if (!isNext || typeof did !== 'string' || !isMap(operation)) return this.#beginAfresh()

    const receivedAt = (this.#heardAt = clock.now())
    const before = this.#recent.get(did)
    const earlierKeys = new Set(before && [...before.earlierKeys, before.signingKey].slice(-10))
    const announcement = { did, signingKey: signingKeyOf({ operation }), earlierKeys, receivedAt }
    if (did.startsWith('did:plc:') && did.length < 100) {
      this.#recent.set(did, announcement, { ttl: RECENT.ttl })
      onOperation(announcement)
    }
    this.#seq = seq
    this.#socket.progressed()
    if (typeof createdAt === 'string' && clock.wall() - Date.parse(createdAt) < MAX_LAG)
      this.#currentAt = receivedAt
  }

  /** For a message that may stand for an operation that we cannot read. With the cursor, it would only come again. */
  #beginAfresh(): void {
    this.#seq = undefined
    this.#socket.reconnect()
  }

  async #askIfCurrent(): Promise<void> {
    const { clock } = this.#parts
    const [askedAt, seq] = [clock.now(), this.#seq]
    if (seq === undefined || askedAt - this.#currentAt < ASK_AFTER || askedAt < this.#mayAskAt) return
    this.#mayAskAt = Infinity
    try {
      if (!(await this.#hasOperationAfter(seq))) this.#currentAt = Math.max(this.#currentAt, askedAt)
      else if (clock.now() - this.#heardAt > ALIVE_FOR) this.#socket.reconnect()
      this.#mayAskAt = 0
    } catch (error) {
      this.#mayAskAt = clock.now() + (isRefusal(error) ? AFTER_REFUSAL : ALIVE_FOR)
    }
  }

  async #hasOperationAfter(seq: number): Promise<boolean> {
    const url = urlUnder(this.#parts.url, `export?after=${seq}&count=1`)
    const response = await this.#parts.client.get(url, { lane: 'call', accept: '*/*', trusted: true })
    if (response.status === 200) return decodeText(await response.bytes(MAX_MESSAGE_SIZE)).trim() !== ''
    response.close()
    throw response.unexpected(url.pathname)
  }
}
