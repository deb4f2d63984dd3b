// Posts each event to a URL until it is answered with a 2xx.
import { setTimeout } from 'node:timers/promises'
import { Pool } from 'undici'
import { Semaphore } from '../../runtime/concurrency/semaphore.ts'
import { printable } from '../../format/bytes/text.ts'
import { messageOf } from '../../format/errors.ts'
import { PACKAGE_NAME, VERSION } from '../../runtime/manifest.ts'
import type { Dispatcher, TapEvent, Window } from './dispatcher.ts'

export const WEBHOOK_WINDOW: Window = { all: 1000, perAccount: 16, aside: 4000 }
const CONNECTIONS = 32
/** As Tap has them, in milliseconds. */
const TIMEOUT = 30_000
const RETRY = { first: 1000, last: 10_000, jitter: 1000 }
const WARN_EVERY = 60_000

export interface WebhookParts {
  dispatcher: Dispatcher
  url: URL
  authorization: string | undefined
  signal: AbortSignal
  guard(this: void, step: () => void): void
  warn(this: void, message: string): void
}

/** The user named the URL, so no address is barred. A redirect is not followed, as it would carry the password. */
export class Webhook {
  readonly #parts: WebhookParts
  readonly #pool: Pool
  readonly #semaphore = new Semaphore(CONNECTIONS)
  #warnedAt = 0

  constructor(parts: WebhookParts) {
    this.#parts = parts
    this.#pool = new Pool(parts.url.origin, {
      connections: CONNECTIONS,
      headersTimeout: TIMEOUT,
      bodyTimeout: TIMEOUT,
    })
    parts.dispatcher.onReady = () => parts.guard(() => this.#fill())
  }

  close(): Promise<void> {
    return this.#pool.destroy()
  }

  /** An event that waits for its next try holds no connection, so it keeps no other account waiting. */
  #fill(): void {
    const { dispatcher, signal } = this.#parts
    while (!signal.aborted && this.#semaphore.held < CONNECTIONS) {
      const event = dispatcher.next()
      if (!event) return
      // It fails only when the run is stopped, and the event then stays in the outbox.
      this.#deliver(event).catch(() => undefined)
    }
  }

  async #deliver({ id, body }: TapEvent): Promise<void> {
    const { dispatcher, signal, guard } = this.#parts
    for (let wait = RETRY.first; ; wait = Math.min(2 * wait, RETRY.last)) {
      await this.#semaphore.acquire(signal)
      const fault = await this.#post(body).catch((error: unknown) => `failed: ${messageOf(error)}`)
      this.#semaphore.release()
      signal.throwIfAborted()
      if (fault === undefined) return guard(() => dispatcher.ack(id))
      guard(() => this.#warn(fault))
      dispatcher.setAside(id)
      dispatcher.onReady()
      await setTimeout(wait + Math.random() * RETRY.jitter, undefined, { signal })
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
    const answer = await this.#pool.request({
      path: url.pathname + url.search,
      method: 'POST',
      headers,
      body,
    })
    await answer.body.dump({ limit: 64 << 10, signal: AbortSignal.timeout(TIMEOUT) }).catch(() => undefined)
    return answer.statusCode >= 200 && answer.statusCode < 300 ? undefined : `answered ${answer.statusCode}`
  }

  #warn(fault: string): void {
    if (Date.now() - this.#warnedAt < WARN_EVERY) return
    this.#warnedAt = Date.now()
    this.#parts.warn(
      `the webhook at ${this.#parts.url.host} ${printable(fault)}. Each event is posted until it gets a 2xx`,
    )
  }
}
