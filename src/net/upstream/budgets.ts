import { systemClock } from '../../runtime/clock.ts'
import { HostLimiter, type Release } from '../../runtime/concurrency/host-limiter.ts'
import { GatewayError, overloaded } from '../../runtime/errors.ts'
import { boundedCache, type SharedState } from '../state/local.ts'
import { ExportThrottle } from './export-throttle.ts'

/** A download lasts long, so a call goes ahead of it in the host's queue. Look-ups have a queue of their own. */
export type Lane = 'download' | 'call' | 'listing' | 'lookup'

/** What a call costs its host. */
export interface Charge {
  lane: Lane
  /** For an export, the rate limit that it counts against: a PDS has one for `getRepo` alone, and one for the rest. */
  limit?: string
}

/** How many calls go to one host at a time, and how many may wait for it. */
interface HostLimits {
  width: number
  lookUpWidth: number
  maxWaiting: number
}

/** One call's right to a connection, from joining its host's queue to the end of the answer. */
export interface HostPermit {
  /** Resolves when the call may be sent. */
  acquire(signal: AbortSignal): Promise<void>
  /** Notes the answer's status. True if the host had no room for this export, which is then to `acquire` again. */
  shouldRequeue(status: number): boolean
  /** Has to be called once, whether or not the permit was acquired. */
  release(): void
}

/** Part of the keys in Redis. */
const LOOKUP_PREFIX = 'lookup:'
const DEFAULT_PAUSE = 30_000
const MAX_PAUSE = 3_600_000
/** For the narrowed widths of hosts that have no export under way. */
const WIDTHS = { hosts: 2000, ttl: 30_000 }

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
  readonly #state: SharedState
  readonly #limits: HostLimits
  readonly #calls = new HostLimiter((key) =>
    key.startsWith(LOOKUP_PREFIX) ? this.#limits.lookUpWidth : this.#limits.width,
  )
  /** An export passes this before `#calls`, so that while it waits here it is in no other call's way. */
  readonly #exports = new HostLimiter((host) => this.#throttles.get(host)?.width ?? this.#limits.width)
  /** Only for hosts with an export under way. */
  readonly #throttles = new Map<string, ExportThrottle>()
  readonly #widths = boundedCache<{ width: number }>(WIDTHS.hosts)

  constructor(state: SharedState, limits: HostLimits) {
    this.#state = state
    this.#limits = limits
  }

  /** Throws if the host's queue is full. */
  join(host: string, { lane, limit }: Charge): HostPermit {
    const key = keyOf(host, lane)
    const { maxWaiting } = this.#limits
    if (this.#calls.countsOf(key).waiting + this.#exports.countsOf(key).waiting >= maxWaiting)
      throw overloaded(`the queue for ${host} is full, at ${maxWaiting} waiting (half of --max-queue)`)
    if (limit !== undefined) return this.#joinExports(host)
    let release: Release | undefined
    return {
      acquire: async (signal) => void (release = await this.#calls.acquire(key, signal, lane === 'call')),
      shouldRequeue: () => false,
      release: () => release?.(),
    }
  }

  /** Throws if the host has asked for a pause that applies to the call. */
  async requireNoPause(host: string, charge: Charge): Promise<void> {
    const keys = [keyOf(host, charge.lane), limitOf(host, charge)]
    const pausedUntil = Math.max(...(await Promise.all(keys.map((key) => this.#state.pausedUntil(key)))))
    if (pausedUntil > systemClock.wall()) throw limited(host, pausedUntil)
  }

  /** A 503 that names a time pauses the whole host, and a spent rate limit only the calls under it. Throws on a 429. */
  async pauseIfAsked(host: string, charge: Charge, status: number, header: Header): Promise<void> {
    const unavailable = status === 503 && header('retry-after') !== undefined
    if (!unavailable && status !== 429 && header('ratelimit-remaining') !== '0') return
    const now = systemClock.wall()
    const asked = resumeTime(header, now) ?? (status === 429 ? now + DEFAULT_PAUSE : now)
    const wanted = Math.min(status === 429 ? Math.max(asked, now + 1000) : asked, now + MAX_PAUSE)
    const key = unavailable ? keyOf(host, charge.lane) : limitOf(host, charge)
    const until = wanted > now ? await this.#state.pause(key, wanted) : wanted
    if (status === 429) throw limited(host, until)
    if (unavailable && until > now) {
      const message = `${host} answered HTTP 503, and is left alone until ${new Date(until).toISOString()}`
      throw new GatewayError('UpstreamFailure', message, { retryAt: until, upstream: 'down' })
    }
  }

  #joinExports(host: string): HostPermit {
    const throttle =
      this.#throttles.get(host) ??
      new ExportThrottle(this.#exports, host, this.#limits.width, this.#widths.get(host)?.width)
    this.#throttles.set(host, throttle)
    const call = throttle.join()
    const held: Release[] = []
    const releaseHeld = (): void => held.splice(0).forEach((release) => release())
    let isServed = false
    return {
      acquire: async (signal) => {
        releaseHeld()
        held.push(await throttle.acquire(call, signal))
        held.push(await this.#calls.acquire(host, signal))
      },
      shouldRequeue: (status) => {
        isServed = status !== 503
        if (isServed) throttle.served()
        return !isServed && throttle.refused(call)
      },
      release: () => {
        if (isServed) throttle.served()
        releaseHeld()
        this.#leaveExports(host, throttle)
      },
    }
  }

  #leaveExports(host: string, throttle: ExportThrottle): void {
    throttle.leave()
    const { calls, width, isNarrowed } = throttle
    if (calls > 0) return
    this.#throttles.delete(host)
    if (!isNarrowed) this.#widths.delete(host)
    else if (width !== this.#widths.get(host)?.width) this.#widths.set(host, { width }, { ttl: WIDTHS.ttl })
  }
}

function keyOf(host: string, lane: Lane): string {
  return lane === 'lookup' ? LOOKUP_PREFIX + host : host
}

function limitOf(host: string, { lane, limit = 'general' }: Charge): string {
  return `${keyOf(host, lane)} ${limit}`
}
