// Posts each event to a URL until it is answered with a 2xx.
import { Agent } from 'undici'
import { backoff } from '../../runtime/backoff.ts'
import { type Cancel, type Clock, sleep, systemClock } from '../../runtime/clock.ts'
import { Semaphore } from '../../runtime/concurrency/semaphore.ts'
import { printable } from '../../format/bytes/text.ts'
import { messageOf } from '../../format/errors.ts'
import { PACKAGE_NAME, VERSION } from '../../runtime/manifest.ts'
import { spacedOut } from '../../runtime/warnings.ts'
import type { Dispatcher, TapEvent, Window } from './dispatcher.ts'

export const WEBHOOK_WINDOW: Window = { all: 1000, perAccount: 16, aside: 4000 }
/** Posts at a time. Retries have slots of their own, so that they hold up no new event. */
const SLOTS = { first: 32, retry: 16 }
/** If no first try ends for this long while all slots are taken, those posts count as hung, and give up their slots. */
const STALL = 2000
/** These three are Tap's. */
const TIMEOUT = 30_000
const RETRY = { first: 1000, last: 10_000 }
const MAX_REQUESTS = 10
const TIMED_OUT = `gave no answer in ${TIMEOUT / 1000} s`
const USER_AGENT = `tap/${VERSION} (${PACKAGE_NAME})`

export interface WebhookParts {
  dispatcher: Dispatcher
  url: URL
  authorization: string | undefined
  signal: AbortSignal
  clock?: Clock
  guard(this: void, step: () => void): void
  warn(this: void, message: string): void
}

/** The user named the URL, so the address guard does not apply. */
export class Webhook {
  readonly #parts: WebhookParts
  readonly #clock: Clock
  readonly #agent = new Agent()
  /** The events whose first try holds a slot. */
  readonly #firstTries = new Set<TapEvent>()
  /** A post that timed out is likely to do so again, so it shares no slots with those that were refused. */
  readonly #retries = { timedOut: new Semaphore(SLOTS.retry), refused: new Semaphore(SLOTS.retry) }
  readonly #warn: (message: string) => void
  #cancelStall: Cancel | undefined

  constructor(parts: WebhookParts) {
    this.#parts = parts
    this.#clock = parts.clock ?? systemClock
    this.#warn = spacedOut(this.#clock, (message) => parts.guard(() => parts.warn(message)))
    parts.dispatcher.onReady = () => parts.guard(() => this.#fill())
  }

  close(): Promise<void> {
    this.#cancelStall?.()
    return this.#agent.destroy()
  }

  #fill(): void {
    const { dispatcher, signal } = this.#parts
    while (!signal.aborted && this.#firstTries.size < SLOTS.first) {
      const event = dispatcher.next()
      if (!event) return
      this.#cancelStall?.()
      if (this.#firstTries.add(event).size === SLOTS.first) {
        this.#cancelStall = this.#clock.after(STALL, () => {
          if (this.#firstTries.size === SLOTS.first) this.#firstTries.clear()
          dispatcher.onReady()
        })
      }
      // It fails only when the run is stopped, and the event then stays in the outbox.
      this.#deliver(event).catch(() => undefined)
    }
  }

  async #deliver(event: TapEvent): Promise<void> {
    const { dispatcher, signal, guard } = this.#parts
    let fault = await this.#post(event.body)
    this.#firstTries.delete(event)
    for (let failures = 1; fault !== undefined; failures++) {
      signal.throwIfAborted()
      this.#warn(
        `the webhook at ${this.#parts.url.host} ${printable(fault)}. Each event is posted until it gets a 2xx`,
      )
      dispatcher.setAside(event.id)
      dispatcher.onReady()
      await sleep(backoff(RETRY, failures, this.#clock.random()), signal, this.#clock)
      const slots = this.#retries[fault === TIMED_OUT ? 'timedOut' : 'refused']
      await slots.acquire(signal)
      fault = await this.#post(event.body)
      slots.release()
    }
    signal.throwIfAborted()
    guard(() => dispatcher.ack(event.id))
  }

  /** Resolves to what went wrong, if anything did. */
  async #post(body: Buffer): Promise<string | undefined> {
    const timeout = new AbortController()
    const cancel = this.#clock.after(TIMEOUT, () => timeout.abort())
    return this.#postWithRedirects(body, timeout.signal)
      .catch((error: unknown) => (timeout.signal.aborted ? TIMED_OUT : `failed: ${messageOf(error)}`))
      .finally(cancel)
  }

  /** Tap also follows a 301, 302 or 303, but with a GET that has no body, and so loses the event. */
  async #postWithRedirects(body: Buffer, signal: AbortSignal): Promise<string | undefined> {
    let { url, authorization } = this.#parts
    for (let count = 0; count < MAX_REQUESTS; count++) {
      const answer = await this.#agent.request({
        origin: url.origin,
        path: url.pathname + url.search,
        method: 'POST',
        headers: { 'content-type': 'application/json', 'user-agent': USER_AGENT, authorization },
        body,
        signal,
      })
      await answer.body.dump().catch(() => undefined)
      const status = answer.statusCode
      if (status < 300) return undefined
      const fault = `${count > 0 ? `redirected to ${url.origin}, which ` : ''}answered ${status}`
      if (status >= 400) return fault
      if (status !== 307 && status !== 308) return `${fault}, and only a 307 or 308 is followed`
      const { location } = answer.headers
      const next = typeof location === 'string' ? URL.parse(location, url.href) : null
      if (!next || !/^https?:$/.test(next.protocol)) return `${fault} with no http or https Location`
      if (next.origin !== url.origin) authorization = undefined
      url = next
    }
    return `redirected ${MAX_REQUESTS} times`
  }
}
