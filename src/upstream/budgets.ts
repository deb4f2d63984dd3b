import { Gate } from '../concurrency/gate.ts'
import { GatewayError, overloaded } from '../errors.ts'
import type { SharedState } from '../state/local.ts'

/** A download lasts long, so a call goes ahead of it in the host's line. Look-ups have a line of their own. */
export type Lane = 'download' | 'call' | 'listing' | 'lookup'

/** What a call costs its host. */
export interface Charge {
  lane: Lane
  /** Which of the host's rate limits it counts against, if not the general one. A PDS has one for `getRepo` alone. */
  limit?: string
}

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
  return new GatewayError(
    'RateLimitExceeded',
    `${host} has asked for a pause until ${until}: its rate limit is used up, or it is overloaded`,
    { retryAt },
  )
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
  async acquire(host: string, charge: Charge, signal: AbortSignal): Promise<() => void> {
    const { lane } = charge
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
    const pauses = await Promise.all(
      [key, limitOf(host, charge)].map((each) => this.#state.get('pause', each)),
    )
    const pausedUntil = Math.max(...pauses.map((until) => Number(until ?? 0)))
    if (pausedUntil > Date.now()) {
      release()
      throw limited(host, pausedUntil)
    }
    return release
  }

  /** A 503 that names a time pauses the whole host, and a spent rate limit only the calls under it. Throws on a 429. */
  async heed(host: string, charge: Charge, status: number, header: Header): Promise<void> {
    const unavailable = status === 503 && header('retry-after') !== undefined
    if (!unavailable && status !== 429 && header('ratelimit-remaining') !== '0') return
    const now = Date.now()
    const asked = resumeTime(header, now) ?? (status === 429 ? now + DEFAULT_PAUSE : now)
    const until = Math.min(status === 429 ? Math.max(asked, now + 1000) : asked, now + MAX_PAUSE)
    const key = unavailable ? keyOf(host, charge.lane) : limitOf(host, charge)
    if (until > now) await this.#state.set('pause', key, String(until), until - now)
    if (status === 429) throw limited(host, until)
    if (unavailable && until > now) {
      const message = `${host} answered HTTP 503, and is left alone until ${new Date(until).toISOString()}`
      throw new GatewayError('UpstreamFailure', message, { retryAt: until, upstream: 'down' })
    }
  }
}

function keyOf(host: string, lane: Lane): string {
  return lane === 'lookup' ? `lookup:${host}` : host
}

function limitOf(host: string, { lane, limit = 'general' }: Charge): string {
  return `${keyOf(host, lane)} ${limit}`
}
