// Bounds what hints can cost. Each time that an account falls due it spends a token of its own and one of its host's,
// and a visit that brings a new version gives both back. So only hints that come to nothing use them up.
import { hostOf } from '../format/account/did-document.ts'
import { boundedCache } from '../net/state/local.ts'
import type { Clock } from '../runtime/clock.ts'
import type { Account } from './machine/account.ts'

/** So many tokens at the most, and one more after every so many milliseconds. */
interface Ration {
  burst: number
  every: number
}

/** One false hint costs five visits in its first half minute. */
const OF_ACCOUNT: Ration = { burst: 8, every: 8000 }
/** Half of what the reference PDS allows. The accounts whose host is not yet known share one such ration. */
const OF_HOST: Ration = { burst: 100, every: 100 }
/** Those that wait for a host's tokens come back at random within this time, and not all at once. */
const SPREAD = 2000
const REMEMBERED = 20_000

/** Token buckets, each kept as the time at which it will be full again. */
export class Buckets {
  readonly #ration: Ration
  readonly #fullAt = boundedCache<number>(REMEMBERED)

  constructor(ration: Ration) {
    this.#ration = ration
  }

  /** When it next has a token. */
  readyAt(name: string): number {
    const { burst, every } = this.#ration
    return (this.#fullAt.get(name) ?? -Infinity) - (burst - 1) * every
  }

  spend(name: string, now: number, tokens: 1 | -1): void {
    this.#fullAt.set(name, Math.max(this.#fullAt.get(name) ?? now, now) + tokens * this.#ration.every)
  }
}

export class Rations {
  readonly #clock: Clock
  readonly #accounts = new Buckets(OF_ACCOUNT)
  readonly #hosts = new Buckets(OF_HOST)
  /** By DID, the host that has paid for the visit that is under way. */
  readonly #payers = boundedCache<string>(REMEMBERED)

  constructor(clock: Clock) {
    this.#clock = clock
  }

  /** Spends the tokens for an account that is due, or else returns until when it has to wait. */
  admit({ did, identity, status, failures }: Account): number | undefined {
    // Joining has its own ration, and a real newcomer must not wait behind the retries of false ones.
    if (status === 'pending' && identity.pds === undefined && failures === 0) return undefined
    const [now, host] = [this.#clock.now(), hostOf(identity)]
    const [own, hosts] = [this.#accounts.readyAt(did), this.#hosts.readyAt(host)]
    if (hosts > now) return Math.max(own, hosts) + SPREAD * this.#clock.random()
    if (own > now) return own
    this.#accounts.spend(did, now, 1)
    this.#hosts.spend(host, now, 1)
    this.#payers.set(did, host)
    return undefined
  }

  /** A visit has brought a new version of the account. */
  refund(did: string): void {
    const [now, host] = [this.#clock.now(), this.#payers.get(did)]
    if (host === undefined) return
    this.#payers.delete(did)
    this.#accounts.spend(did, now, -1)
    this.#hosts.spend(host, now, -1)
  }
}
