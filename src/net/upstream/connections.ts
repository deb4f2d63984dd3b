import { Agent, type Dispatcher, EnvHttpProxyAgent } from 'undici'
import { boundedCache } from '../state/local.ts'
import { guardedLookup, guardProxiedName, guardUrl, openLookup } from './guard.ts'

const CONNECT_TIMEOUT = 10_000
/** How long one address gets before the next is tried. Node's own figure is less than a distant host's round trip. */
const ATTEMPT_TIMEOUT = 2500
const JUDGED_NAME_TTL = 60_000

/** Node's own switch for `HTTP_PROXY`, `HTTPS_PROXY` and `NO_PROXY`. */
function usesProxy({ env, execArgv } = process): boolean {
  const asked =
    env.NODE_USE_ENV_PROXY === '1' ||
    /(^|\s)--use-env-proxy\b/.test(`${execArgv.join(' ')} ${env.NODE_OPTIONS}`)
  return asked && Boolean(env.https_proxy || env.HTTPS_PROXY || env.http_proxy || env.HTTP_PROXY)
}

/** Two sets of connections, so that one opened for a trusted URL is never reused for a guarded one. */
export class Connections {
  readonly open: Dispatcher
  readonly #guarded: Dispatcher
  readonly #judged = usesProxy() ? boundedCache<Promise<void>>(1000) : undefined

  constructor(idleTimeout: number) {
    const socket = {
      timeout: Math.min(idleTimeout, CONNECT_TIMEOUT),
      autoSelectFamily: true,
      autoSelectFamilyAttemptTimeout: ATTEMPT_TIMEOUT,
    }
    const [open, guarded] = [openLookup, guardedLookup].map((lookup) => {
      const options = {
        headersTimeout: idleTimeout,
        bodyTimeout: idleTimeout,
        allowH2: false,
        connect: { ...socket, lookup },
      }
      return this.#judged
        ? new EnvHttpProxyAgent({ ...options, proxyTls: { ...socket, lookup: openLookup } })
        : new Agent(options)
    })
    this.open = open
    this.#guarded = guarded
  }

  /** The way to a URL that anyone may have written. Throws `ForbiddenUpstream` if there is none. */
  async guarded(url: URL): Promise<Dispatcher> {
    guardUrl(url)
    if (this.#judged && !this.#judged.has(url.hostname)) {
      this.#judged.set(url.hostname, guardProxiedName(url.hostname), { ttl: JUDGED_NAME_TTL })
    }
    await this.#judged?.get(url.hostname)
    return this.#guarded
  }

  async close(): Promise<void> {
    await Promise.all([this.open.destroy(), this.#guarded.destroy()])
  }
}
