// Those who wait for an account to reach some state, such as the requests of a server.
import type { Account } from './machine/account.ts'

export type Test = (account: Account) => boolean

interface Watcher {
  test: Test
  end(): void
}

export class Watchers {
  readonly #byAccount = new Map<string, Set<Watcher>>()
  #isClosed = false

  /** Never rejects. It also resolves when the signal aborts, or this is closed. */
  add(did: string, test: Test, signal?: AbortSignal): Promise<void> {
    if (this.#isClosed || signal?.aborted) return Promise.resolve()
    const watchers = this.#byAccount.get(did) ?? new Set()
    return new Promise((resolve) => {
      const end = (): void => {
        signal?.removeEventListener('abort', end)
        watchers.delete(watcher)
        if (watchers.size === 0) this.#byAccount.delete(did)
        resolve()
      }
      const watcher = { test, end }
      signal?.addEventListener('abort', end)
      this.#byAccount.set(did, watchers.add(watcher))
    })
  }

  notify(account: Account): void {
    const watchers = this.#byAccount.get(account.did)
    if (watchers)
      for (const each of watchers) if (account.state.is === 'removed' || each.test(account)) each.end()
  }

  close(): void {
    this.#isClosed = true
    for (const watchers of this.#byAccount.values()) for (const each of watchers) each.end()
  }
}
