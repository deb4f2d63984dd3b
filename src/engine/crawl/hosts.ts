// The hosts that a relay lists.
import { isMap } from '../../format/bytes/cbor.ts'
import type { Fetcher } from '../client/fetcher.ts'
import { readItems } from '../listing.ts'

/** The network has some 7,000. A list of more than this is cut short. */
const MAX_HOSTS = 50_000
const MAX_PAGES = 5000
const HOSTNAME = /^([a-z0-9.-]{1,253}|\[[0-9a-f:]+\])(:\d{1,5})?$/i
const LOOPBACK = /^(localhost|.+\.localhost|127(\.\d+){3}|\[::1\])$/

export interface ListedHost {
  url: string
  /** How many accounts the relay has seen there, if it says. It can be far off. */
  accounts?: number
}

export interface HostsOfRelay {
  hosts: ListedHost[]
  /** Whether it has listed any, even if they are all banned. */
  hasRows: boolean
  /** Why some may be missing, as the end of a sentence about the list. */
  fault: string | undefined
}

function urlOf(hostname: unknown, allowsPrivate: boolean): string | undefined {
  const url =
    typeof hostname === 'string' && HOSTNAME.test(hostname) ? URL.parse(`https://${hostname}`) : null
  if (!url) return undefined
  return allowsPrivate && LOOPBACK.test(url.hostname)
    ? new URL(`http://${String(hostname)}`).origin
    : url.origin
}

/** All but those that it has banned. One that it calls offline may only be one that it has stopped dialling. */
export async function readHosts(
  fetcher: Fetcher,
  relayUrl: string,
  signal: AbortSignal,
): Promise<HostsOfRelay> {
  const hosts = new Map<string, ListedHost>()
  const cursors = new Set<string | undefined>()
  let [cursor, fault]: (string | undefined)[] = []
  let hasRows = false
  do {
    cursors.add(cursor)
    const page = await readItems(fetcher, { url: relayUrl }, 'listHosts', cursor, signal)
    hasRows ||= page.rows.length > 0
    for (const item of page.rows) {
      const { hostname, status, accountCount }: Record<string, unknown> = isMap(item) ? item : {}
      if (status === 'banned') continue
      const url = urlOf(hostname, fetcher.config.allowPrivateUpstreams)
      const accounts = typeof accountCount === 'number' && accountCount >= 0 ? accountCount : undefined
      if (url === undefined) fault = 'has a name that is no host name'
      else hosts.set(url, { url, accounts })
    }
    cursor = page.cursor
    if (cursor !== undefined && (cursors.has(cursor) || cursors.size >= MAX_PAGES || hosts.size >= MAX_HOSTS))
      [cursor, fault] = [undefined, 'has no end, and is read no further']
  } while (cursor !== undefined)
  return { hosts: [...hosts.values()], hasRows, fault }
}
