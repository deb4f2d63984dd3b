// Posts each event to a URL until it is answered with a 2xx.
import { Pool } from 'undici'
import { backoff } from '../../runtime/backoff.ts'
import { type Clock, sleep, systemClock } from '../../runtime/clock.ts'
import { Gate } from '../../runtime/concurrency/gate.ts'
import { printable } from '../../format/bytes/text.ts'
import { messageOf } from '../../format/errors.ts'
import { PACKAGE_NAME, VERSION } from '../../runtime/manifest.ts'
import type { Dispatcher, TapEvent, Window } from './dispatcher.ts'

export const WEBHOOK_WINDOW: Window = { all: 1000, perAccount: 16, aside: 4000 }
const CONNECTIONS = 32
/** As Tap has them, in milliseconds. */
const TIMEOUT = 30_000
const RETRY = { first: 1000, last: 10_000 }
const WARN_EVERY = 60_000

export interface WebhookParts {
  dispatcher: Dispatcher
  url: URL
  authorization: string | undefined
  signal: AbortSignal
  clock?: Clock
  guard(this: void, step: () => void): void
  warn(this: void, message: string): void
}

/** The user named the URL, so no address is barred. A redirect is not followed, as it would carry the password. */
export class Webhook {
  readonly #parts: WebhookParts
  readonly #clock: Clock
  readonly #pool: Pool
  readonly #gate = new Gate(CONNECTIONS)
  #warnedAt = 0

  constructor(parts: WebhookParts) {
    this.#parts = parts
    this.#clock = parts.clock ?? systemClock
    this.#pool = new Pool(parts.url.origin, { connections: CONNECTIONS })
    parts.dispatcher.onReady = () => parts.guard(() => this.#fill())
  }

  close(): Promise<void> {
    return this.#pool.destroy()
  }

  /** An event that waits for its next try holds no connection, so it keeps no other account waiting. */
  #fill(): void {
    const { dispatcher, signal } = this.#parts
    while (!signal.aborted && this.#gate.inside < CONNECTIONS) {
      const event = dispatcher.next()
      if (!event) return
      // It fails only when the run is stopped, and the event then stays in the outbox.
      this.#deliver(event).catch(() => undefined)
    }
  }

  async #deliver({ id, body }: TapEvent): Promise<void> {
    const { dispatcher, signal, guard } = this.#parts
    for (let failures = 1; ; failures++) {
      await this.#gate.enter(signal)
      const fault = await this.#post(body).catch((error: unknown) => `failed: ${messageOf(error)}`)
      this.#gate.leave()
      signal.throwIfAborted()
      if (fault === undefined) return guard(() => dispatcher.ack(id))
      guard(() => this.#warn(fault))
      dispatcher.setAside(id)
      dispatcher.onReady()
      await sleep(backoff(RETRY, failures, this.#clock.random()), signal, this.#clock)
    }
  }

  /** Resolves to what went wrong, if anything did. */
  async #post(body: Buffer): Promise<string | undefined> {
    const { url, authorization } = this.#parts
    const headers = {
      'content-type': 'application/json',
      'user-agent': `tap/${VERSION} (${PACKAGE_NAME})`,
      authorization,
    }
    const timeout = new AbortController()
    const cancel = this.#clock.after(TIMEOUT, () => timeout.abort(new Error('no answer')))
    const request = { path: url.pathname + url.search, method: 'POST', headers, body, signal: timeout.signal }
    const answer = await this.#pool
      .request(request)
      .then((answer) =>
        answer.body
          .dump()
          .catch(() => undefined)
          .then(() => answer),
      )
      .finally(cancel)
    return answer.statusCode >= 200 && answer.statusCode < 300 ? undefined : `answered ${answer.statusCode}`
  }

  #warn(fault: string): void {
    if (this.#clock.now() - this.#warnedAt < WARN_EVERY) return
    this.#warnedAt = this.#clock.now()
    this.#parts.warn(
      `the webhook at ${this.#parts.url.host} ${printable(fault)}. Each event is posted until it gets a 2xx`,
    )
  }
}
