// Pages through a host's list of accounts.
import { isInactiveStatus } from '../format/account/status.ts'
import { isMap } from '../format/bytes/cbor.ts'
import { isRev } from '../format/repo/rev.ts'
import type { ListMethod } from '../net/upstream/xrpc.ts'
import { backoff } from '../runtime/backoff.ts'
import { sleep } from '../runtime/clock.ts'
import { GatewayError, hasCode } from '../runtime/errors.ts'
import type { Fetcher } from './client/fetcher.ts'
import type { Mention } from './machine/messages.ts'

export interface List {
  url: string
  /** Other hosts that have the same list, to be tried in turn if this one fails. */
  spareUrls?: string[]
  /** With one, the list is the host's `listReposByCollection`. */
  collection?: string
  /** A relay has named it, and not the user, so it is behind the address guard. */
  isGuarded?: boolean
  /** A page of several rows that repeats its cursor is not taken for the last, since the list's end is relied on. */
  isStrict?: boolean
}

export interface ListedAccount extends Pick<Mention, 'rev' | 'listed'> {
  account: string
  /** The CID of its commit, unchecked. */
  head: string | undefined
  /** Why it is inactive, if the list says. */
  status: string | undefined
}

export interface Page<Row> {
  rows: Row[]
  /** Undefined on the last page. */
  cursor: string | undefined
}

const PAGE_SIZE = '1000'
/** A proxy's passing fault can look like the host's refusal. */
const AFTER_REFUSAL = { tries: 2, first: 250, factor: 4, last: 1000 }

function rowOf(item: unknown): ListedAccount {
  const { did, head, rev, active, status }: Record<string, unknown> = isMap(item) ? item : { did: item }
  // A list that does not say is no word that the account is active.
  const listed = typeof active !== 'boolean' ? undefined : active ? 'active' : 'inactive'
  const word = typeof status === 'string' && isInactiveStatus(status) ? status : undefined
  return {
    account: String(did),
    head: typeof head === 'string' ? head : undefined,
    rev: isRev(rev) ? rev : undefined,
    listed,
    status: word,
  }
}

/** A page of any list, with its items as they came. */
export async function readItems(
  { xrpc, patience }: Fetcher,
  { url, collection, isGuarded, isStrict }: List,
  method: ListMethod,
  cursor: string | undefined,
  signal: AbortSignal,
): Promise<Page<unknown>> {
  // Its rate limit is not the one that downloads from the same host count against.
  const call = { host: `the list at ${new URL(url).host}`, subject: cursor ?? '', kind: 'lookup' } as const
  const params = { collection, limit: PAGE_SIZE, cursor }
  const ask = (): Promise<Record<string, unknown>> =>
    xrpc.list(url, method, params, { signal, trusted: !isGuarded })
  for (let refusals = 1; ; refusals++) {
    try {
      const page = await patience.persist(call, ask, signal)
      const rows = (method === 'listHosts' ? page.hosts : page.repos) as unknown[]
      // A host may end by giving the same cursor again, with no row or with the one that it names.
      const isLast =
        typeof page.cursor !== 'string' ||
        page.cursor === '' ||
        (page.cursor === cursor && !(isStrict && rows.length > 1))
      return { rows, cursor: isLast ? undefined : (page.cursor as string) }
    } catch (error) {
      if (!hasCode(error, 'InvalidRequest') || refusals > AFTER_REFUSAL.tries) throw error
      await sleep(backoff(AFTER_REFUSAL, refusals), signal)
    }
  }
}

export async function readPage(
  fetcher: Fetcher,
  list: List,
  cursor: string | undefined,
  signal: AbortSignal,
): Promise<Page<ListedAccount>> {
  const method = list.collection === undefined ? 'listRepos' : 'listReposByCollection'
  const page = await readItems(fetcher, list, method, cursor, signal).catch((cause: unknown) => {
    if (!hasCode(cause, 'MethodNotImplemented')) throw cause
    const message = `${new URL(list.url).host} has no ${method}, which --using needs: give --using-url with the URL of a service that has it`
    throw new GatewayError(cause.code, message, { cause })
  })
  return { rows: page.rows.map(rowOf), cursor: page.cursor }
}
