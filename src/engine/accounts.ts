// The accounts that are in memory. Each is loaded once, and saved whenever a step has changed its row.
import { LRUCache } from 'lru-cache'
import { type AccountRow, isSameRow } from '../runtime/account-row.ts'
import type { AccountKeeper } from './keeper.ts'
import type { Account } from './machine/account.ts'
import { restore, savedFormOf } from './machine/saved.ts'

/** The usual memory for the commits that wait. */
const MEMORY = 48 << 20
/** The shares of it for one account, and for all while the account has no tip for its commits to follow. */
const SHARE = { each: 1 / 3, withoutTip: 1 / 4 }

interface Entry {
  account: Account
  /** Undefined until it has a row. */
  saved: AccountRow | undefined
  waitingBytes: number
}

/** Whether the account has more to it than its row can hold. */
function isPinned({ state, waiting }: Account): boolean {
  return state.is === 'resolving' || state.is === 'visiting' || state.is === 'removed' || waiting.length > 0
}

export class LoadedAccounts {
  /** How many commits wait. */
  waitingCommits = 0
  readonly #keeper: AccountKeeper
  readonly #pinned = new Map<string, Entry>()
  readonly #recent: LRUCache<string, Entry>
  readonly #memory: number
  #waitingBytes = 0
  /** The last DID that had no row. A new account is asked for several times before it gets one. */
  #missing: string | undefined

  constructor(keeper: AccountKeeper, cacheSize: number, memory = MEMORY) {
    this.#memory = memory
    this.#keeper = keeper
    this.#recent = new LRUCache({ max: cacheSize })
  }

  get(did: string): Account | undefined {
    return this.#entryOf(did)?.account
  }

  /** `isBusy` keeps it in memory for as long as a call that was made for it is under way. */
  put(account: Account, { isBusy, isSaved }: { isBusy: boolean; isSaved: boolean }): void {
    const { did, waiting } = account
    const entry = this.#entryOf(did) ?? {
      account: { ...account, waiting: [] },
      saved: undefined,
      waitingBytes: 0,
    }
    if (waiting !== entry.account.waiting) {
      const bytes = waiting.reduce((sum, { size }) => sum + size, 0)
      this.waitingCommits += waiting.length - entry.account.waiting.length
      this.#waitingBytes += bytes - entry.waitingBytes
      entry.waitingBytes = bytes
    }
    this.#missing = undefined
    entry.account = account
    const saved = isSaved ? savedFormOf(account) : undefined
    if (saved && !isSameRow(entry.saved, saved)) {
      this.#keeper.rows.put(saved, entry.saved)
      entry.saved = saved
    }
    if (isBusy || isPinned(account)) {
      this.#recent.delete(did)
      this.#pinned.set(did, entry)
    } else {
      this.#pinned.delete(did)
      this.#recent.set(did, entry)
    }
  }

  /** For an account whose row has been deleted. */
  drop(did: string): void {
    this.#pinned.delete(did)
    this.#recent.delete(did)
  }

  isPinned(did: string): boolean {
    return this.#pinned.has(did)
  }

  hasRoomFor({ did, tip }: Account, size: number): boolean {
    const own = this.#pinned.get(did)?.waitingBytes ?? 0
    const limit = this.#memory * (tip || own > 0 ? 1 : SHARE.withoutTip)
    return this.#waitingBytes + size <= limit && own + size <= this.#memory * SHARE.each
  }

  #entryOf(did: string): Entry | undefined {
    let entry = this.#pinned.get(did) ?? this.#recent.get(did)
    if (entry) return entry
    const saved = did === this.#missing ? undefined : this.#keeper.rows.get(did)
    if (!saved) return void (this.#missing = did)
    const tip = saved.status === 'active' ? this.#keeper.tipOf(did) : undefined
    this.#recent.set(did, (entry = { account: restore(saved, tip), saved, waitingBytes: 0 }))
    return entry
  }
}
