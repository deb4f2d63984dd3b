// Pages through a host's list of accounts.
import { isMap } from '../format/bytes/cbor.ts'
import { isRev } from '../format/repo/rev.ts'
import { backoff } from '../runtime/backoff.ts'
import { sleep } from '../runtime/clock.ts'
import { hasCode } from '../runtime/errors.ts'
import type { Fetcher } from './client/fetcher.ts'
import type { Mention } from './machine/messages.ts'

export interface List {
  url: string
  /** With one, the list is the host's `listReposByCollection`. */
  collection?: string
}

export interface Page {
  rows: (Mention & { account: string })[]
  /** Undefined on the last page. */
  cursor: string | undefined
}

const PAGE_SIZE = '1000'
/** A proxy's passing fault can look like the host's refusal. */
const AFTER_REFUSAL = { tries: 2, first: 250, factor: 4, last: 1000 }

function rowOf(item: unknown): Page['rows'][number] {
  const { did, rev, active } = isMap(item) ? item : { did: item, rev: undefined, active: undefined }
  // A list that does not say is no word that the account is active.
  const listed = typeof active !== 'boolean' ? undefined : active ? 'active' : 'inactive'
  return { account: String(did), rev: isRev(rev) ? rev : undefined, listed }
}

export async function readPage(
  { xrpc, patience }: Fetcher,
  { url, collection }: List,
  cursor: string | undefined,
  signal: AbortSignal,
): Promise<Page> {
  // Its rate limit is not the one that downloads from the same host count against.
  const call = { host: `the list at ${new URL(url).host}`, subject: cursor ?? '', kind: 'lookup' } as const
  const method = collection === undefined ? 'listRepos' : 'listReposByCollection'
  const params = { collection, limit: PAGE_SIZE, cursor }
  for (let refusals = 1; ; refusals++) {
    try {
      const page = await patience.persist(call, () => xrpc.list(url, method, params, signal), signal)
      const isLast = typeof page.cursor !== 'string' || page.cursor === '' || page.cursor === cursor
      return {
        rows: (page.repos as unknown[]).map(rowOf),
        cursor: isLast ? undefined : (page.cursor as string),
      }
    } catch (error) {
      if (!hasCode(error, 'InvalidRequest') || refusals > AFTER_REFUSAL.tries) throw error
      await sleep(backoff(AFTER_REFUSAL, refusals), signal)
    }
  }
}
