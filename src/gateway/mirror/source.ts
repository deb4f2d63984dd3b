// The other mirror that `--mirror-url` names. While it is down it is passed over, since each account would wait for it.
import { setMaxListeners } from 'node:events'
import type { Identity } from '../../format/account/did-document.ts'
import type { Origin } from '../../net/upstream/xrpc.ts'
import { systemClock } from '../../runtime/clock.ts'
import { GatewayError, isOutage } from '../../runtime/errors.ts'
import type { Log } from '../../runtime/log.ts'
import { spacedOut } from '../../runtime/warnings.ts'

/** It counts as down after so many outages in a row. */
const MAX_OUTAGES = 8
/** While it is down, one account tries it this often. */
const PROBE_EVERY = 5000

export class SourceMirror {
  readonly #url: string
  readonly #runSignal: AbortSignal
  readonly #warn: (message: string) => void
  #outages = 0
  #probeAt = 0
  /** Ends the calls that still wait for it when it turns out to be down. */
  #calls: { stop: AbortController; signal: AbortSignal }

  constructor(url: string, signal: AbortSignal, log: Log) {
    this.#url = url
    this.#runSignal = signal
    this.#calls = this.#newCalls()
    this.#warn = spacedOut(systemClock, (message) =>
      log.warn(`the mirror at ${new URL(url).host} ${message}`),
    )
  }

  /** Resolves to whether the download has worked. Its rate limit is thrown, to be waited out, or a whole network would go to the PDSes. */
  async offer({ did, pds }: Identity, download: (origin: Origin) => Promise<unknown>): Promise<boolean> {
    if (this.#outages >= MAX_OUTAGES) {
      if (systemClock.now() < this.#probeAt) return false
      this.#probeAt = systemClock.now() + PROBE_EVERY
    }
    const { signal } = this.#calls
    try {
      await download({ did, url: this.#url, trusted: true, behind: pds, isMirror: true, signal })
      this.#outages = 0
      return true
    } catch (error) {
      this.#runSignal.throwIfAborted()
      if (signal.aborted) return false
      if (!(error instanceof GatewayError)) throw error
      if (error.code === 'RateLimitExceeded') {
        this.#warn('has asked for a pause, and filling waits for it. Raise its --rate-limit')
        throw error
      }
      // An error that it sends may be about a PDS behind it, and costs no wait.
      if (isOutage(error) && error.upstreamStatus === undefined) this.#noteOutage(error)
      else this.#outages = 0
      return false
    }
  }

  #noteOutage(error: GatewayError): void {
    if (++this.#outages < MAX_OUTAGES) return
    this.#warn(`is passed over while it fails, and the PDSes are asked: ${error.message}`)
    if (this.#outages > MAX_OUTAGES) return
    this.#probeAt = systemClock.now() + PROBE_EVERY
    this.#calls.stop.abort(error)
    this.#calls = this.#newCalls()
  }

  #newCalls(): { stop: AbortController; signal: AbortSignal } {
    const stop = new AbortController()
    const signal = AbortSignal.any([this.#runSignal, stop.signal])
    setMaxListeners(0, signal)
    return { stop, signal }
  }
}
