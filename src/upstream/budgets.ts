import { GatewayError, overloaded } from '../errors.ts'
import { Gate } from '../state/gate.ts'
import type { SharedState } from '../state/local.ts'

/** A download lasts long, so a call goes ahead of it in the host's line. Look-ups have a line of their own. */
export type Lane = 'download' | 'call' | 'lookup'

/** Every cold repo needs a look-up, and nearly all of them go to one directory. */
const LOOKUP_FACTOR = 4
const DEFAULT_PAUSE = 30_000
const MAX_PAUSE = 3_600_000

type Header = (name: string) => string | undefined

function resumeTime(header: Header, now: number): number | undefined {
  const retryAfter = header('retry-after') ?? ''
  const retryAt = /^\d+(\.\d+)?$/.test(retryAfter) ? now + Number(retryAfter) * 1000 : Date.parse(retryAfter)
  if (!Number.isNaN(retryAt)) return retryAt
  // A PDS gives epoch seconds. The IETF draft, which some hosts follow, gives seconds from now.
  const reset = parseFloat(header('ratelimit-reset') ?? '')
  return Number.isNaN(reset) ? undefined : reset > 1e9 ? reset * 1000 : now + reset * 1000
}

function limited(host: string, retryAt: number): GatewayError {
  const until = new Date(retryAt).toISOString()
  return new GatewayError('RateLimitExceeded', `the rate limit of ${host} is used up until ${until}`, {
    retryAt,
  })
}

/** How much each host may be asked: a cap on calls at a time, and a pause when it says that we have had enough. */
export class HostBudgets {
  readonly #gates = new Map<string, Gate>()
  readonly #state: SharedState
  readonly #concurrency: number
  readonly #maxWaiting: number

  constructor(state: SharedState, concurrency: number, maxWaiting: number) {
    this.#state = state
    this.#concurrency = concurrency
    this.#maxWaiting = maxWaiting
  }

  /** Waits for a turn at the host. The result ends the turn. */
  async acquire(host: string, lane: Lane, signal: AbortSignal): Promise<() => void> {
    const key = keyOf(host, lane)
    const gate = this.#gates.get(key) ?? new Gate(this.#concurrency * (lane === 'lookup' ? LOOKUP_FACTOR : 1))
    if (gate.waiting >= this.#maxWaiting) {
      throw overloaded(`the queue for ${host} is full, at ${this.#maxWaiting} waiting (half of --max-queue)`)
    }
    const release = (): void => {
      gate.leave()
      if (gate.idle) this.#gates.delete(key)
    }
    signal.throwIfAborted()
    this.#gates.set(key, gate)
    await gate.enter(signal, lane === 'call')
    // Checked after the wait, since the pause may have begun during it.
    const pausedUntil = Number(await this.#state.get('pause', key))
    if (pausedUntil > Date.now()) {
      release()
      throw limited(host, pausedUntil)
    }
    return release
  }

  /** Pauses the host if its answer says to, and throws if the answer is a 429. */
  async heed(host: string, lane: Lane, status: number, header: Header): Promise<void> {
    if (status !== 429 && header('ratelimit-remaining') !== '0') return
    const now = Date.now()
    const asked = resumeTime(header, now) ?? (status === 429 ? now + DEFAULT_PAUSE : now)
    const until = Math.min(status === 429 ? Math.max(asked, now + 1000) : asked, now + MAX_PAUSE)
    if (until > now) await this.#state.set('pause', keyOf(host, lane), String(until), until - now)
    if (status === 429) throw limited(host, until)
  }
}

function keyOf(host: string, lane: Lane): string {
  return lane === 'lookup' ? `lookup:${host}` : host
}
