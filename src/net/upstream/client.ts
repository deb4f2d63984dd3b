import type { Ticket } from '../../runtime/concurrency/queue.ts'
import { systemClock } from '../../runtime/clock.ts'
import type { Config } from '../../runtime/config/settings.ts'
import { asHttpUrl } from '../../runtime/config/values.ts'
import { codeOf, GatewayError, shuttingDown } from '../../runtime/errors.ts'
import { onAbort } from '../../format/bytes/input.ts'
import { printable } from '../../format/bytes/text.ts'
import { messageOf } from '../../format/errors.ts'
import { PACKAGE_NAME, VERSION } from '../../runtime/manifest.ts'
import type { SharedState } from '../state/local.ts'
import { type Charge, HostBudgets, type Lane, type HostPermit } from './budgets.ts'
import { Connections } from './connections.ts'
import { type Answer, exchange, type Request } from './exchange.ts'
import { chainHeader } from './loops.ts'
import type { Patience } from './patience.ts'
import { upstreamFailure, UpstreamResponse } from './response.ts'

const MAX_REDIRECTS = 5
const REDIRECTS = [301, 302, 303, 307, 308]
/** Every cold repo needs a look-up, and nearly all of them go to one directory. */
const LOOKUP_FACTOR = 4
/** From joining the host's queue to the last byte. A large relay takes its time over a page of accounts. */
const TIME_LIMITS: Record<Lane, number> = {
  download: Infinity,
  listing: 120_000,
  call: 10_000,
  lookup: 10_000,
}

export type ClientConfig = Pick<
  Config,
  | 'allowPrivateUpstreams'
  | 'upstreamIdleTimeout'
  | 'upstreamTimeout'
  | 'upstreamConcurrency'
  | 'maxQueue'
  | 'contact'
> & {
  /** How many look-ups go to one host at a time. By default, four times `upstreamConcurrency`. */
  lookUpWidth?: number
}

export interface GetOptions extends Charge, Partial<Ticket> {
  accept: string
  /** The operator gave this URL, so the guard does not apply to it. It still does to where it redirects. */
  trusted?: boolean
  followRedirects?: boolean
  isMirror?: boolean
  /** Tracks the failures of any other host that the call is redirected to. That host's errors name it in `redirectedTo`. */
  patience?: Patience
}

/** How a call is put on the wire, and the address that a `Location` stands for. */
interface Protocol {
  send: typeof exchange
  locate(location: string): string
}

const HTTP: Protocol = {
  send: exchange,
  locate: (location) => location,
}

type Upgraded = Required<Pick<Answer, 'headers' | 'socket'>>

/** Marks a failure as that of a host which the call was redirected to. */
export function redirected<Failure>(error: Failure, host: string): Failure {
  if (error instanceof GatewayError) error.redirectedTo = host
  return error
}

/** Every call to the network goes through this client. */
export class HttpClient {
  /** A gateway's name for itself, by which it knows a call of its own that comes back. */
  gatewayName: string | undefined
  readonly #config: ClientConfig
  readonly #budgets: HostBudgets
  readonly #onBytes: (count: number) => void
  readonly #userAgent: string
  readonly #connections: Connections
  readonly #calls = new Set<AbortController>()
  #closed = false

  constructor(config: ClientConfig, state: SharedState, onBytes: (count: number) => void = () => undefined) {
    this.#config = config
    this.#budgets = new HostBudgets(state, {
      width: config.upstreamConcurrency,
      lookUpWidth: config.lookUpWidth ?? LOOKUP_FACTOR * config.upstreamConcurrency,
      maxWaiting: Math.ceil(config.maxQueue / 2),
    })
    this.#onBytes = onBytes
    this.#userAgent = `${PACKAGE_NAME}/${VERSION}${config.contact ? ` (${config.contact})` : ''}`
    this.#connections = new Connections(config.upstreamIdleTimeout)
  }

  /** Any answer but a 429, which is thrown. The caller has to close it. */
  get(url: URL, options: GetOptions): Promise<UpstreamResponse> {
    return this.#follow(url, options, HTTP)
  }

  /** Makes a WebSocket's handshake with a trusted URL, as any other call. The socket then does not count against its host's limit. */
  async upgrade(url: URL, handshake: Request['headers'], signal: AbortSignal): Promise<Upgraded> {
    const first = new URL(asHttpUrl(url.href))
    let upgraded: Upgraded | undefined
    const send: Protocol['send'] = async (dispatcher, request, call) => {
      const authorization = request.origin === first.origin ? handshake.authorization : undefined
      const headers = { ...request.headers, ...handshake, authorization }
      const answer = await exchange(dispatcher, { ...request, headers, upgrade: 'websocket' }, call)
      if (answer.socket) upgraded = { socket: answer.socket, headers: answer.headers }
      return answer
    }
    const options = { lane: 'call', accept: '*/*', trusted: true, signal } as const
    const response = await this.#follow(first, options, { send, locate: asHttpUrl })
    response.close()
    if (!upgraded) throw response.unexpected(first.pathname, ', and opened no WebSocket,')
    return upgraded
  }

  async close(): Promise<void> {
    this.#closed = true
    for (const call of this.#calls) call.abort(shuttingDown())
    await this.#connections.close()
  }

  async #follow(first: URL, options: GetOptions, protocol: Protocol): Promise<UpstreamResponse> {
    const limit = Math.min(this.#config.upstreamTimeout, TIME_LIMITS[options.lane])
    const deadline = systemClock.now() + limit
    let url = first
    for (let redirects = 0; ; redirects++) {
      const trusted = options.trusted === true && url.origin === first.origin
      const patience = url.host === first.host ? undefined : options.patience
      const response = await this.#hop(
        url,
        { ...options, trusted, patience },
        protocol,
        deadline,
        limit,
      ).catch((error: unknown) => {
        throw patience ? redirected(error, url.host) : error
      })
      if (!REDIRECTS.includes(response.status) || options.followRedirects === false) return response
      response.close()
      const next = URL.parse(protocol.locate(response.header('location') ?? ''), url.href)
      if (!next || !response.header('location'))
        throw response.unexpected(url.pathname, ' with no valid Location')
      if (redirects === MAX_REDIRECTS) {
        throw upstreamFailure(`${first.host} redirected more often than the limit of ${MAX_REDIRECTS}`)
      }
      url = next
    }
  }

  async #hop(
    url: URL,
    options: GetOptions,
    protocol: Protocol,
    deadline: number,
    limit: number,
  ): Promise<UpstreamResponse> {
    const { host, origin } = url
    if (url.protocol !== 'https:' && url.protocol !== 'http:') {
      throw new GatewayError(
        'ForbiddenUpstream',
        `a ${printable(url.protocol).slice(0, 40)} URL is not an HTTP URL`,
      )
    }
    const { patience } = options
    patience?.requireSiteAlive(host)
    const guarded = !options.trusted && !this.#config.allowPrivateUpstreams
    const dispatcher = guarded ? await this.#connections.guarded(url) : this.#connections.open
    if (this.#closed) throw shuttingDown()

    const call = new AbortController()
    const cancelTimer = systemClock.after(deadline - systemClock.now(), () => {
      call.abort(
        new GatewayError('UpstreamTimeout', `${host} did not finish its answer within ${limit / 1000} s`, {
          upstream: 'down',
        }),
      )
    })
    this.#calls.add(call)
    const { signal } = call
    // AbortSignal.any would leave a trace of each call in a signal that lasts for a whole run.
    const stopListening = options.signal && onAbort(options.signal, (reason) => call.abort(reason))
    let permit: HostPermit | undefined
    let isAnswering = false
    const release = (): void => {
      if (isAnswering) patience?.siteAnswered(host)
      cancelTimer()
      this.#calls.delete(call)
      stopListening?.()
      permit?.release()
    }
    const explain = (cause: unknown): Error => {
      isAnswering = false
      const error = this.#explain(call.signal.aborted ? call.signal.reason : cause, host)
      return patience ? redirected(error, host) : error
    }
    const headers = {
      accept: options.accept,
      'accept-encoding': 'zstd, br, gzip',
      'user-agent': this.#userAgent,
      'cdn-loop': this.gatewayName && chainHeader(this.gatewayName, options.isMirror),
    }
    let data: Answer | undefined
    const endWait = options.onWait?.(host)
    try {
      permit = this.#budgets.join(host, options)
      for (;;) {
        await permit.acquire(signal)
        // Checked after the wait, since the pause may have begun during it.
        await this.#budgets.requireNoPause(host, options)
        const path = url.pathname + url.search
        data = await protocol.send(dispatcher, { origin, path, headers }, signal)
        const response = new UpstreamResponse(url, data, { explain, release, onBytes: this.#onBytes })
        await this.#budgets.pauseIfAsked(host, options, response.status, response.header)
        isAnswering = response.status < 500
        if (!permit.shouldRequeue(response.status)) return response
        data.body.destroy()
      }
    } catch (error) {
      data?.body.destroy()
      release()
      throw explain(error)
    } finally {
      endWait?.(data !== undefined)
    }
  }

  #explain(cause: unknown, host: string): Error {
    if (cause instanceof GatewayError) return cause
    const code = codeOf(cause)
    if (code?.endsWith('_TIMEOUT') || code === 'ETIMEDOUT' || code === 'ETIMEOUT') {
      const what =
        code === 'UND_ERR_HEADERS_TIMEOUT' || code === 'UND_ERR_BODY_TIMEOUT'
          ? `sent nothing for ${this.#config.upstreamIdleTimeout / 1000} s (--upstream-idle-timeout)`
          : code === 'ETIMEOUT'
            ? 'could not be looked up: its name server is silent'
            : 'did not accept a connection in time'
      return new GatewayError('UpstreamTimeout', `${host} ${what}`, { cause, upstream: 'down' })
    }
    const reason = printable(messageOf(cause) || (code ?? 'unknown')).slice(0, 200)
    return new GatewayError('UpstreamFailure', `the connection to ${host} failed: ${reason}`, {
      cause,
      passing: true,
      upstream: 'down',
    })
  }
}
