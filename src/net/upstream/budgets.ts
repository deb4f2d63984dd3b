import { Gate } from '../../runtime/concurrency/gate.ts'
import { GatewayError, overloaded } from '../../runtime/errors.ts'
import { boundedCache, type SharedState } from '../state/local.ts'
import { ExportLine } from './export-line.ts'
import { Turn } from './turn.ts'

/** A download lasts long, so a call goes ahead of it in the host's line. Look-ups have a line of their own. */
export type Lane = 'download' | 'call' | 'listing' | 'lookup'

/** What a call costs its host. */
export interface Charge {
  lane: Lane
  /** For an export, the rate limit that it counts against: a PDS has one for `getRepo` alone, and one for the rest. */
  limit?: string
}

/** Every cold repo needs a look-up, and nearly all of them go to one directory. */
const LOOKUP_FACTOR = 4
const DEFAULT_PAUSE = 30_000
const MAX_PAUSE = 3_600_000
/** For the narrowed widths of hosts that have no call under way. */
const WIDTHS = { hosts: 2000, ttl: 30_000 }

interface Lines {
  gate: Gate
  exports: ExportLine
  turns: number
}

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
  /** Only for hosts with a call under way. */
  readonly #lines = new Map<string, Lines>()
  readonly #widths = boundedCache<{ width: number }>(WIDTHS.hosts)
  readonly #state: SharedState
  readonly #concurrency: number
  readonly #maxWaiting: number

  constructor(state: SharedState, concurrency: number, maxWaiting: number) {
    this.#state = state
    this.#concurrency = concurrency
    this.#maxWaiting = maxWaiting
  }

  /** Throws if the host's line is full. The turn has to be ended, once. */
  join(host: string, { lane, limit }: Charge): Turn {
    const key = keyOf(host, lane)
    const lines = this.#lines.get(key) ?? this.#openLines(key, lane)
    const { gate, exports } = lines
    if (gate.waiting + exports.gate.waiting >= this.#maxWaiting) {
      throw overloaded(`the queue for ${host} is full, at ${this.#maxWaiting} waiting (half of --max-queue)`)
    }
    lines.turns++
    return new Turn(gate, lane === 'call', limit === undefined ? undefined : exports, () => {
      if (--lines.turns === 0) this.#closeLines(key, lines)
    })
  }

  /** Throws if the host has asked for a pause that covers the call. */
  async requireNoPause(host: string, charge: Charge): Promise<void> {
    const keys = [keyOf(host, charge.lane), limitOf(host, charge)]
    const pausedUntil = Math.max(...(await Promise.all(keys.map((key) => this.#state.pausedUntil(key)))))
    if (pausedUntil > Date.now()) throw limited(host, pausedUntil)
  }

  /** A 503 that names a time pauses the whole host, and a spent rate limit only the calls under it. Throws on a 429. */
  async heed(host: string, charge: Charge, status: number, header: Header): Promise<void> {
    const unavailable = status === 503 && header('retry-after') !== undefined
    if (!unavailable && status !== 429 && header('ratelimit-remaining') !== '0') return
    const now = Date.now()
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

  #openLines(key: string, lane: Lane): Lines {
    const width = this.#concurrency * (lane === 'lookup' ? LOOKUP_FACTOR : 1)
    const exports = new ExportLine(width, this.#widths.get(key)?.width)
    const lines = { gate: new Gate(width), exports, turns: 0 }
    this.#lines.set(key, lines)
    return lines
  }

  #closeLines(key: string, { exports }: Lines): void {
    exports.close()
    this.#lines.delete(key)
    const width = exports.gate.capacity
    if (!exports.isNarrowed) this.#widths.delete(key)
    else if (width !== this.#widths.get(key)?.width) this.#widths.set(key, { width }, { ttl: WIDTHS.ttl })
  }
}

function keyOf(host: string, lane: Lane): string {
  return lane === 'lookup' ? `lookup:${host}` : host
}

function limitOf(host: string, { lane, limit = 'general' }: Charge): string {
  return `${keyOf(host, lane)} ${limit}`
}
