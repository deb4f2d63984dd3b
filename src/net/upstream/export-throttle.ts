import { backoff } from '../../runtime/backoff.ts'
import { type Cancel, systemClock } from '../../runtime/clock.ts'
import type { HostLimiter, Release } from '../../runtime/concurrency/host-limiter.ts'

/** How long to wait before probing whether the host has room for one more export. */
const PROBE_BACKOFF = { first: 1000, last: 60_000 }
/** A host may count an export as running for a moment after its last byte. */
const LINGERING = 1000
/** The pause after a refusal, without which all that wait would be refused in the moment that the host is full. */
const REST = 100
const MAX_REFUSALS = 12

/** One export, over all its tries. */
export interface ExportCall {
  /** Its number in the order of arrival. */
  readonly sequence: number
  refusals: number
}

/**
 * Adapts the number of exports at a time to one host. Some hosts make only a few and give the rest a 503, so the width
 * drops to as many as were running at a refusal, and then grows by one at a time. An export that is refused twice may
 * have a fault of its own, so then an untried one probes whether the host has room.
 */
export class ExportThrottle {
  width: number
  /** How many exports have joined and not left. */
  calls = 0
  readonly #limiter: HostLimiter
  readonly #host: string
  readonly #fullWidth: number
  #cancelProbe: Cancel | undefined
  #isProbing = false
  #failedProbes = 0
  #wasRefusedTwice = false
  #untried = 0
  #servedAt = -Infinity
  #sequence = 0
  /** The exports up to this number had joined when the host proved to be down. */
  #downUpTo = 0

  /** The limiter has to take the host's width from here. */
  constructor(limiter: HostLimiter, host: string, fullWidth: number, width = fullWidth) {
    this.#limiter = limiter
    this.#host = host
    this.#fullWidth = fullWidth
    this.#resize((this.width = width))
  }

  get isNarrowed(): boolean {
    return this.width < this.#fullWidth
  }

  join(): ExportCall {
    this.calls++
    return { sequence: ++this.#sequence, refusals: 0 }
  }

  leave(): void {
    if (--this.calls === 0) this.#cancelProbe?.()
  }

  acquire({ refusals }: ExportCall, signal: AbortSignal): Promise<Release> {
    if (refusals > 0) return this.#limiter.acquire(this.#host, signal, refusals === 1)
    const isProbe = this.#wasRefusedTwice && this.isNarrowed
    const isFull = this.#limiter.countsOf(this.#host).running >= this.width
    this.#untried++
    const acquiring = this.#limiter.acquire(this.#host, signal, isProbe).finally(() => this.#untried--)
    if (isProbe && isFull) this.#probe()
    return acquiring
  }

  /** The host has begun or finished an answer other than a 503. */
  served(): void {
    this.#servedAt = systemClock.now()
    this.#downUpTo = 0
  }

  /** Notes a 503 for a running export. True if the host seems full, and not down, so that another try is worth it. */
  refused(call: ExportCall): boolean {
    if (call.sequence <= this.#downUpTo) return false
    const others = this.#limiter.countsOf(this.#host).running - 1
    const mayLinger = this.isNarrowed && systemClock.now() - this.#servedAt < LINGERING
    if (others === 0 && !mayLinger) {
      // Those that wait should not have to find out one by one that the host is down.
      this.#downUpTo = this.#sequence
      this.#resize(this.#fullWidth)
      return false
    }
    if (this.#isProbing) this.#failedProbes++
    this.#wasRefusedTwice = call.refusals > 0
    this.#limiter.pause(this.#host, systemClock.now() + REST)
    const width = Math.max(Math.min(others, this.width), 1)
    this.#resize(width, this.#wasRefusedTwice && this.#untried > 0 ? REST : undefined)
    return ++call.refusals <= MAX_REFUSALS
  }

  #resize(width: number, probeAfter = backoff(PROBE_BACKOFF, this.#failedProbes + 1)): void {
    this.#cancelProbe?.()
    this.#isProbing = false
    this.width = width
    this.#limiter.widthChanged(this.#host)
    if (this.isNarrowed) this.#cancelProbe = systemClock.after(probeAfter, () => this.#probe())
  }

  #probe(): void {
    if (this.#isProbing) this.#failedProbes = 0
    this.#resize(this.width + 1)
    this.#isProbing = true
  }
}
