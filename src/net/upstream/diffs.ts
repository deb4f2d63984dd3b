import { isValidTid } from '@atproto/syntax'
import { GatewayError, isInactive } from '../../runtime/errors.ts'
import { FormatError } from '../../format/errors.ts'
import { boundedCache } from '../state/local.ts'

const MEMORY = 10 * 60_000
/** A refusal is two strikes, and a server error one. */
const OUT = 2

/** Whether a whole download might do where a diff has failed like this. */
export function mayFallBack(error: unknown): boolean {
  if (error instanceof FormatError) return true
  return error instanceof GatewayError && error.retryAt === undefined && !isInactive(error)
}

/** Remembers for a while the hosts that refuse `since`. */
export class DiffSupport {
  readonly #strikes = boundedCache<{ count: number }>(5000)

  isWorthAsking(host: string): boolean {
    return (this.#strikes.get(host)?.count ?? 0) < OUT
  }

  succeeded(host: string): void {
    this.#strikes.delete(host)
  }

  /** For a diff that failed where a whole download then worked, so that the fault was not the account's. */
  failed(host: string, since: string | undefined, error: unknown): void {
    const status = error instanceof GatewayError ? error.upstreamStatus : undefined
    // An odd rev may be refused by a host that takes all others.
    if (status === undefined || !isValidTid(since)) return
    const refused = (status < 500 && status !== 408) || status === 501
    this.#strikes.set(
      host,
      { count: (this.#strikes.get(host)?.count ?? 0) + (refused ? OUT : 1) },
      { ttl: MEMORY },
    )
  }
}
