// When to retry a call, and when to give up on a host that is failing, slow or silent. A directory is a host too.
import type { LRUCache } from 'lru-cache'
import { type Backoff, backoff } from '../../runtime/backoff.ts'
import { type Clock, sleep, systemClock } from '../../runtime/clock.ts'
import { GatewayError } from '../../runtime/errors.ts'
import { boundedCache } from '../state/local.ts'

export interface Call {
  host: string
  /** What is asked for. A host is given up only once it has failed for several subjects. */
  subject: string
  kind: 'lookup' | 'download'
  /** Says if it is too late for another try, as when output has been sent. */
  mayRepeat?(this: void): boolean
}

/** A retry policy. */
export interface Temper {
  /** How often a failed call is tried again, and how long to wait before that. */
  retries: Record<Call['kind'], number>
  backoff: Record<Call['kind'], Backoff>
  /** How long the pauses that a host asks for are waited out: each one, and all of one call's. */
  pause: { each: number; total: number }
  /** Whether a time-out is tried again, and a host that keeps failing is given up. */
  isBatch: boolean
  /** How soon a host that was given up gets another chance, if sooner than usual. */
  forgivesAfter?: number
}

const QUICK: Backoff = { first: 100, factor: 6, last: 1400 }

/** The gateway's clients are waiting, and can try again for themselves. */
export const SERVING: Temper = {
  retries: { lookup: 1, download: 1 },
  backoff: { lookup: QUICK, download: QUICK },
  pause: { each: 0, total: 0 },
  isBatch: false,
}
/** A person is waiting for one repo. */
export const SINGLE: Temper = {
  retries: { lookup: 3, download: 1 },
  backoff: { lookup: QUICK, download: QUICK },
  pause: { each: 30_000, total: 60_000 },
  isBatch: false,
}
/** No one is waiting, and many accounts depend on each host. */
export const BATCH: Temper = {
  retries: { lookup: 4, download: 2 },
  backoff: { lookup: { first: 250, factor: 3, last: 3000 }, download: { first: 600, factor: 3, last: 1800 } },
  pause: { each: Infinity, total: Infinity },
  isBatch: true,
}

/** A run that follows has no next run to leave a host to. */
export const FOLLOWING: Temper = { ...BATCH, forgivesAfter: 30_000 }

/** A host that keeps saying "later" is not waited for more often than this, with no answer in between. */
const MAX_PAUSES = 10
/** So many time-outs one after another, or look-ups that have run out of tries, and a host is given up. */
const MAX_STRIKES = 3
/** A directory that has been answering is waited for this long, as every account that is left needs it. */
const OUTAGE = 60_000
/** After this, a host that was given up gets another chance. */
const MEMORY = 10 * 60_000

/** A host's failures since it last answered. */
interface Trouble {
  since: number
  pauses: number
  pausedUntil: number
  /** The kind of call that met the last pause. */
  pausedKind?: Call['kind']
  /** The subjects that have failed, up to `MAX_STRIKES`. */
  failing: Set<string>
  /** Those of them that count against the host. */
  strikes: Set<string>
  timedOutAt: number | undefined
  givenUp: GatewayError | undefined
}

/** One try of a call. `failures` are the tries before it that failed, pauses apart. */
export interface Try extends Call {
  failures: number
  /** By the clock's `now`. */
  startedAt: number
}

/** When to try again. A pause is the whole host's, and does not count as a failure. */
export interface Retry {
  /** By the clock's `now`. */
  at: number
  isPause: boolean
}

/** A redirect's target is tracked under a name of its own, so no redirect can get another PDS given up. */
function siteOf(host: string): string {
  return `the site ${host}`
}

/** Retries with backoff, and a circuit breaker for each host. */
export class Patience {
  readonly #temper: Temper
  readonly #signal: AbortSignal | undefined
  readonly #clock: Clock
  readonly #troubles: LRUCache<string, Trouble>
  readonly #answering = boundedCache<string>(1000)

  /** The signal ends every wait. */
  constructor(temper: Temper, signal?: AbortSignal, clock = systemClock) {
    this.#temper = temper
    this.#signal = signal
    this.#clock = clock
    this.#troubles = boundedCache(10_000, clock)
  }

  /** Makes the call until it works, or is not worth another try. */
  async persist<T>(call: Call, attempt: () => Promise<T>, signal = this.#signal): Promise<T> {
    const deadline = this.#clock.now() + this.#temper.pause.total
    for (let failures = 0; ;) {
      this.requireAlive(call.host)
      const startedAt = this.#clock.now()
      try {
        const result = await attempt()
        this.answered(call.host, call.kind)
        return result
      } catch (error) {
        signal?.throwIfAborted()
        const retry = this.failed({ ...call, failures, startedAt }, error)
        if (!retry || (retry.isPause && retry.at > deadline) || call.mayRepeat?.() === false) throw error
        if (!retry.isPause) failures++
        await sleep(retry.at - this.#clock.now(), signal, this.#clock)
      }
    }
  }

  /** Throws if the host has been given up. */
  requireAlive(host: string): void {
    const givenUp = this.#troubles.get(host)?.givenUp
    if (givenUp) throw givenUp
  }

  /** Throws if a host that calls are redirected to has been given up. */
  requireSiteAlive(host: string): void {
    this.requireAlive(siteOf(host))
  }

  siteAnswered(host: string): void {
    this.answered(siteOf(host))
  }

  /** How many calls are worth starting at a time: none during a pause, and one while the host is silent. */
  widthOf(host: string): number {
    const trouble = this.#troubles.get(host)
    if (!trouble || trouble.givenUp) return Infinity
    if (trouble.pausedUntil > this.#clock.now()) return 0
    return trouble.timedOutAt === undefined ? Infinity : 1
  }

  answered(host: string, kind: Call['kind'] = 'download'): void {
    if (this.#temper.isBatch) this.#answering.set(host, host)
    // A did:web may be at its own PDS, whose document then shows nothing of whether it will give the repo.
    if (kind === 'lookup' && this.#troubles.get(host)?.pausedKind === 'download') return
    const pausedUntil = this.#troubles.get(host)?.pausedUntil
    if (pausedUntil === undefined) return
    this.#troubles.delete(host)
    // A call that began before a pause does not end it.
    if (pausedUntil > this.#clock.now()) this.#troubleOf(host).pausedUntil = pausedUntil
  }

  /** Takes note of a failure. Undefined if it is final. */
  failed(attempt: Try, error: unknown): Retry | undefined {
    if (!(error instanceof GatewayError) || this.#troubles.get(attempt.host)?.givenUp) return undefined
    if (error.retryAt !== undefined) return this.#paused(attempt, error.retryAt - this.#clock.wall())
    if (error.redirectedTo === undefined) return this.#retryAfter(attempt, error)
    // The host has done its part, and its other accounts may never be sent to that site.
    this.answered(attempt.host)
    const host = siteOf(error.redirectedTo)
    return this.#troubles.get(host)?.givenUp ? undefined : this.#retryAfter({ ...attempt, host }, error)
  }

  #retryAfter(attempt: Try, error: GatewayError): Retry | undefined {
    // A gateway says with a 504 that the PDS behind it is silent.
    const timedOut = error.code === 'UpstreamTimeout' || error.upstreamStatus === 504
    if (!timedOut && !error.passing) return void this.answered(attempt.host)
    const { kind, failures } = attempt
    const isWorthIt = this.#temper.isBatch
      ? this.#shouldRetryInBatch(attempt, error, timedOut)
      : failures < this.#temper.retries[kind] && error.code !== 'UpstreamTimeout'
    if (!isWorthIt) return undefined
    const wait = backoff(this.#temper.backoff[kind], failures + 1, this.#clock.random())
    return { at: this.#clock.now() + wait, isPause: false }
  }

  #paused({ host, kind }: Call, length: number): Retry | undefined {
    const now = this.#clock.now()
    if (length >= this.#temper.pause.each || this.#temper.pause.each === 0) return undefined
    const trouble = this.#troubleOf(host)
    if (now >= trouble.pausedUntil) trouble.pauses++
    trouble.pausedKind = kind
    if (trouble.pauses > MAX_PAUSES) return undefined
    trouble.pausedUntil = Math.max(trouble.pausedUntil, now + Math.max(length, 0) + 20)
    this.#troubles.set(host, trouble, { ttl: Math.ceil(trouble.pausedUntil - now) + MEMORY })
    return { at: trouble.pausedUntil + 50 * this.#clock.random(), isPause: true }
  }

  #shouldRetryInBatch(attempt: Try, error: GatewayError, timedOut: boolean): boolean {
    const { host, subject, kind, failures, startedAt } = attempt
    const retries = this.#temper.retries[kind]
    const isDown = timedOut || error.upstream === 'down' || error.upstreamStatus === 502
    // Any other fault may well be this subject's alone.
    const isHostsFault = kind === 'download' ? timedOut : isDown || !this.#answering.has(host)
    if (!isHostsFault) {
      if (!isDown) this.answered(host)
      return failures < retries
    }
    const now = this.#clock.now()
    const trouble = this.#troubleOf(host)
    if (trouble.failing.size < MAX_STRIKES) trouble.failing.add(subject)
    const isOutage = trouble.failing.size === MAX_STRIKES && this.#answering.has(host)
    if (kind === 'lookup' && isOutage && now - trouble.since < OUTAGE) return retries > 0

    // Calls that were under way together, and so timed out together, are one strike.
    const isNewSilence = timedOut && startedAt >= (trouble.timedOutAt ?? 0)
    if (isNewSilence) trouble.timedOutAt = now
    if (isNewSilence || (kind === 'lookup' && failures >= retries)) trouble.strikes.add(subject)
    if (trouble.strikes.size < MAX_STRIKES) return failures < retries
    const message = `${host} is given up for now, as it keeps failing: ${error.message}`
    trouble.givenUp = new GatewayError(error.code, message, { cause: error, upstream: 'down' })
    this.#troubles.set(host, trouble, { ttl: this.#temper.forgivesAfter ?? MEMORY })
    return false
  }

  #troubleOf(host: string): Trouble {
    let trouble = this.#troubles.get(host)
    if (!trouble) {
      trouble = {
        since: this.#clock.now(),
        pauses: 0,
        pausedUntil: 0,
        failing: new Set(),
        strikes: new Set(),
        timedOutAt: undefined,
        givenUp: undefined,
      }
      this.#troubles.set(host, trouble, { ttl: MEMORY })
    }
    return trouble
  }
}
