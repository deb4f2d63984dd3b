// The first stage: finds the accounts, and each one's host.
import { existsSync } from 'node:fs'
import { judgeLookUp } from '../client/visit.ts'
import { isAccountError } from '../errors.ts'
import { hasGone } from '../folder/ledger.ts'
import { isDid, parseAccount } from '../format/account/parse.ts'
import { digestBytes, sha256 } from '../format/bytes/digest.ts'
import { abortable } from '../format/bytes/input.ts'
import { encodeText } from '../format/bytes/text.ts'
import type { BlockIndex } from '../format/spill/block-index.ts'
import { Session } from '../identity/session.ts'
import { AccountFile } from './account-file.ts'
import type { Context } from './context.ts'
import type { FetchStage } from './fetch.ts'
import { listedAccounts, type Wanted } from './listing.ts'
import { endsTheRun, type States } from './states.ts'
import type { Tasks } from './tasks.ts'

const LOOK_UPS = 16
/** With this many accounts waiting, the list is read on only if they are held up. */
const READ_AHEAD = 1000
const HELD_UP = 1000

export interface Sources {
  /** DIDs or handles. With neither these nor `list`, the accounts in the folder are brought up to date. */
  accounts?: string | Iterable<string> | AsyncIterable<string>
  /** The URL of a host whose `listRepos` names the accounts. Those in the folder that it omits are asked about too. */
  list?: string
}

export class FindStage {
  /** Accounts that have been found, less repeats. */
  found = 0
  hasEnded = false
  /** A source that fails ends the run only once the accounts that it has given are done. */
  failure: { error: unknown } | undefined
  readonly #context: Context
  readonly #states: States
  readonly #tasks: Tasks
  readonly #fetching: FetchStage
  readonly #seen: BlockIndex
  #lookingUp = 0

  /** `seen` is an empty set, which can spill to disk. */
  constructor(context: Context, states: States, tasks: Tasks, fetching: FetchStage, seen: BlockIndex) {
    this.#context = context
    this.#states = states
    this.#tasks = tasks
    this.#fetching = fetching
    this.#seen = seen
  }

  get isMoreToCome(): boolean {
    return !this.hasEnded || this.#lookingUp > 0
  }

  async run({ accounts, list }: Sources): Promise<void> {
    const { fetcher, results, signal } = this.#context
    const named = async function* (): AsyncGenerator<Wanted, void> {
      for await (const account of typeof accounts === 'string' ? [accounts] : (accounts ?? []))
        yield { account }
    }
    try {
      for await (const wanted of abortable(named(), signal)) await this.#admit(wanted)
      if (list !== undefined) {
        let count = 0
        for await (const wanted of listedAccounts(fetcher, list, signal)) {
          count++
          await this.#admit(wanted)
        }
        if (count === 0) results.warn(`the list at ${new URL(list).host} names no accounts`)
      }
      if (accounts === undefined || list !== undefined) await this.#admitHeld(list !== undefined)
    } catch (error) {
      if (endsTheRun(error)) throw error
      this.failure = { error }
    }
    this.hasEnded = true
  }

  /** A list drops an account that has been deleted, so one that it omits is asked about, unless nothing is left of it. */
  async #admitHeld(afterList: boolean): Promise<void> {
    const { folder, selections, signal } = this.#context
    while (this.#lookingUp > 0) await this.#tasks.changed(signal)
    for (const row of folder.ledger.accounts()) {
      const { did } = row
      const joined = this.#hasSeen(did) ? [] : selections.joinedBy(did)
      const hasFile = (): boolean => joined.some(({ ending }) => existsSync(folder.paths.fileOf(did, ending)))
      if (joined.length > 0 && !(afterList && hasGone(row) && !hasFile()))
        await this.#admit({ account: did, listed: afterList ? 'omitted' : undefined })
    }
  }

  async #admit(wanted: Wanted): Promise<void> {
    const { results, signal } = this.#context
    const isHeldUp = (): boolean =>
      Date.now() - results.lastAt > HELD_UP || this.#fetching.pausedHosts.length > 0
    while (this.#lookingUp >= LOOK_UPS || (this.#fetching.waiting >= READ_AHEAD && !isHeldUp()))
      await this.#tasks.changed(signal)
    signal.throwIfAborted()
    this.#lookingUp++
    this.#tasks.start(this.#lookUp(wanted).finally(() => this.#lookingUp--))
  }

  /** Passes the account on to be fetched, unless a list has said all that there is to know. */
  async #lookUp({ account, listed, rev }: Wanted): Promise<void> {
    const { fetcher, results, signal } = this.#context
    const states = this.#states
    let did: string | undefined
    this.found++
    try {
      const name = parseAccount(account)
      if (this.#isRepeat(name)) return
      const resolved = isDid(name) ? name : await this.#didOf(name)
      if (resolved !== name && this.#isRepeat(resolved)) return
      did = resolved
      const isActive = listed === 'active' || (listed === undefined && !states.isStatusDue(did))
      // A list says nothing of what is kept beside the repo.
      const current =
        isActive && rev !== undefined && !this.#context.extra ? await this.#filesAt(did, rev) : undefined
      if (current?.every((file) => file.isSigned))
        return results.add({ account, did, rev, outcome: 'unchanged' })
      const session = await fetcher
        .resolve(did, signal)
        .catch((error: unknown) => judgeLookUp(error, states.isHeld(resolved)))
      if (!(session instanceof Session)) return await states.retire(account, did, session.status)
      const { identity } = session
      // A file that was taken in needs only the key.
      const signed = await Promise.all(current?.map((file) => file.isSignedBy(identity.signingKey)) ?? [])
      if (!current || signed.includes(false)) return this.#fetching.add({ account, identity, listed })
      states.activate(identity, false)
      results.add({ account, did, rev, outcome: 'unchanged' })
    } catch (error) {
      states.fail(account, did, error)
    }
  }

  /** The handle of an account that has gone stops resolving, so then the one that the folder holds under it is asked about. */
  async #didOf(handle: string): Promise<string> {
    const { fetcher, folder, results, signal } = this.#context
    try {
      return await fetcher.didOf(handle, signal)
    } catch (error) {
      const dids = isAccountError(error) ? folder.ledger.didsWithHandle(handle) : []
      if (dids.length !== 1) throw error
      if (folder.ledger.account(dids[0])?.state === 'active')
        results.warnOf(dids[0], `the handle no longer resolves, so ${dids[0]}, which had it, was asked about`)
      return dids[0]
    }
  }

  /** The account's files, if all of them are sound, at this rev, and owe no changes. */
  async #filesAt(did: string, rev: string): Promise<AccountFile[] | undefined> {
    const { folder, selections } = this.#context
    const row = folder.ledger.account(did)
    if (row?.state !== 'active' || row.error !== null) return undefined
    const files = selections.of(did).map((selection) => new AccountFile(this.#context, did, selection))
    for (const file of files) {
      await file.resume()
      const found = await file.look()
      if (found.is !== 'sound' || found.version.rev !== rev || file.owesChanges) return undefined
    }
    return files
  }

  #hasSeen(account: string): boolean {
    return this.#seen.find(digestBytes(sha256(encodeText(account))), 0)
  }

  #isRepeat(account: string): boolean {
    const isRepeat = this.#hasSeen(account)
    if (isRepeat) this.found--
    else this.#seen.add(digestBytes(sha256(encodeText(account))), 0, 0, 0)
    return isRepeat
  }
}
