import type { Fetcher } from '../engine/client/fetcher.ts'
import { isMap } from '../format/bytes/cbor.ts'
import { isRev } from '../format/repo/rev.ts'

/** What a list has said of an account. Any word but `active` is a reason to ask its PDS, and no more. */
export type Listed = 'active' | 'inactive' | 'omitted' | undefined

/** An account to bring up to date, with what a host's list has said of it. */
export interface Wanted {
  account: string
  listed?: Listed
  rev?: string
}

export interface List {
  url: string
  /** With one, the list is the host's `listReposByCollection`. */
  collection?: string
  onCursor?(this: void, cursor: string): void
}

const PAGE_SIZE = '1000'

/** Pages through a host's list of accounts. */
export async function* listedAccounts(
  { xrpc, patience }: Fetcher,
  { url, collection, onCursor }: List,
  signal: AbortSignal,
): AsyncGenerator<Wanted, void> {
  // Its rate limit is not the one that downloads from the same host count against.
  const host = `the list at ${new URL(url).host}`
  const method = collection === undefined ? 'listRepos' : 'listReposByCollection'
  for (let cursor: string | undefined; ;) {
    const params = { collection, limit: PAGE_SIZE, cursor }
    const call = { host, subject: cursor ?? '', kind: 'lookup' } as const
    const page = await patience.persist(call, () => xrpc.list(url, method, params, signal), signal)
    for (const item of page.repos as unknown[]) {
      const { did, rev, active } = isMap(item) ? item : { did: item, rev: undefined, active: undefined }
      // A list that does not say is no word that the account is active.
      const listed = typeof active !== 'boolean' ? undefined : active ? 'active' : 'inactive'
      yield { account: String(did), rev: isRev(rev) ? rev : undefined, listed }
    }
    if (typeof page.cursor !== 'string' || page.cursor === '' || page.cursor === cursor) return
    cursor = page.cursor
    onCursor?.(cursor)
  }
}
