import { setTimeout } from 'node:timers/promises'
import { type GatewayError, isOutage } from '../errors.ts'
import { isMap } from '../format/bytes/cbor.ts'
import { isRev } from '../format/repo/rev.ts'
import type { Xrpc } from '../upstream/xrpc.ts'

/** An account to bring up to date, with what a host's list has said of it. */
export interface Wanted {
  account: string
  rev?: string
  /** Why it is not active, if it is not. */
  status?: string
}

const PAGE_SIZE = '1000'
const ATTEMPTS = 4

/** Pages through a host's `listRepos`. */
export async function* listedAccounts(
  sync: Xrpc,
  url: string,
  signal: AbortSignal,
): AsyncGenerator<Wanted, void> {
  for (let cursor: string | undefined, attempt = 1; ;) {
    let page: Record<string, unknown>
    try {
      page = await sync.list(url, 'listRepos', { limit: PAGE_SIZE, cursor }, signal)
    } catch (error) {
      const retryAt = (error as GatewayError).retryAt
      if (!isOutage(error) || attempt++ >= (retryAt ? 5 * ATTEMPTS : ATTEMPTS)) throw error
      await setTimeout(retryAt ? Math.max(retryAt - Date.now(), 0) + 10 : 250 * 2 ** attempt, 0, { signal })
      continue
    }
    for (const item of page.repos as unknown[]) {
      const { did, rev, active, status } = isMap(item)
        ? item
        : { did: item, rev: undefined, active: true, status: undefined }
      const why = typeof status === 'string' && /^[\w.~-]{1,64}$/.test(status) ? status : 'deactivated'
      yield {
        account: String(did),
        rev: isRev(rev) ? rev : undefined,
        status: active === false ? why : undefined,
      }
    }
    if (typeof page.cursor !== 'string' || page.cursor === '' || page.cursor === cursor) return
    ;[cursor, attempt] = [page.cursor, 1]
  }
}
