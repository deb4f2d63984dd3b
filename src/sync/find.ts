// The first stage: finds the accounts, and each one's host.
import { existsSync } from 'node:fs'
import { setImmediate } from 'node:timers/promises'
import { judgeLookUp } from '../client/visit.ts'
import { isAccountError } from '../errors.ts'
import { hasGone } from '../folder/ledger.ts'
import { isDid, parseAccount } from '../format/account/parse.ts'
import { abortable } from '../format/bytes/input.ts'
import { Session } from '../identity/session.ts'
import { AccountFile } from './account-file.ts'
import type { Context } from './context.ts'
import type { FetchStage } from './fetch.ts'
import { prepareIdentity } from './identities.ts'
import { type List, listedAccounts, type Wanted } from './listing.ts'
import { isListed, type Sources } from './options.ts'
import type { Seen } from './seen.ts'
import type { Shard } from './shard.ts'
import { endsTheRun, type States } from './states.ts'
import type { Tasks } from './tasks.ts'

const LOOK_UPS = 16
/** With this many accounts waiting, the list is read on only if they are held up. */
const READ_AHEAD = 1000
const HELD_UP = 1000
const STEPS_PER_TURN = 64

export interface FindParts {
  states: States
  tasks: Tasks
  fetching: FetchStage
  seen: Seen
  shard: Shard
  /** The run has been through its sources before, so it says nothing more of what needs no work. */
  isRepeat?: boolean
}

export class FindStage {
  /** Accounts that have been found, less repeats. */
  found = 0
  hasEnded = false
  /** A source that fails ends the run only once the accounts that it has given are done. */
  failure: { error: unknown } | undefined
  readonly #context: Context
  readonly #parts: FindParts
  #lookingUp = 0
  #steps = 0

  constructor(context: Context, parts: FindParts) {
    this.#context = context
    this.#parts = parts
  }

  get isMoreToCome(): boolean {
    return !this.hasEnded || this.#lookingUp > 0
  }

  /** For a run that ends. The accounts that are held are included, unless the only source is a list of names. */
  async run(sources: Sources): Promise<void> {
    await this.#attempt(async () => {
      await this.#admitNamed(sources.accounts)
      for (const list of listsOf(sources)) await this.#admitListed(list)
      if (sources.accounts === undefined || isListed(sources)) await this.#admitHeld(sources)
    })
    this.hasEnded = true
  }

  /** For a run that follows, as is `runRound`. Each resolves once its last look-up has ended. */
  async runNamed(accounts: Sources['accounts']): Promise<void> {
    await this.#attempt(() => this.#admitNamed(accounts))
    await this.#lookUpsEnded()
  }

  /** A list that fails keeps no other source from being read. */
  async runRound(sources: Sources, onCursor: List['onCursor']): Promise<void> {
    for (const list of listsOf(sources)) await this.#attempt(() => this.#admitListed({ ...list, onCursor }))
    await this.#admitHeld(this.failure ? { lists: [], using: [] } : sources)
    await this.#lookUpsEnded()
  }

  async #attempt(read: () => Promise<void>): Promise<void> {
    try {
      await read()
    } catch (error) {
      this.#context.signal.throwIfAborted()
      if (endsTheRun(error)) throw error
      this.failure = { error }
    }
  }

  async #lookUpsEnded(): Promise<void> {
    while (this.#lookingUp > 0) await this.#parts.tasks.changed(this.#context.signal)
  }

  async #admitNamed(accounts: Sources['accounts']): Promise<void> {
    const named = async function* (): AsyncGenerator<Wanted, void> {
      for await (const account of typeof accounts === 'string' ? [accounts] : (accounts ?? []))
        yield { account }
    }
    for await (const wanted of abortable(named(), this.#context.signal)) await this.#admit(wanted)
  }

  async #admitListed(list: List): Promise<void> {
    const { fetcher, results, signal } = this.#context
    let count = 0
    for await (const wanted of listedAccounts(fetcher, list, signal)) {
      count++
      await this.#admit(wanted)
    }
    const which = list.collection === undefined ? '' : ` for ${list.collection}`
    if (count === 0 && !this.#parts.isRepeat)
      results.warn(`the list at ${new URL(list.url).host} names no accounts${which}`)
  }

  /** A list drops an account that has been deleted, so one that it omits is asked about, unless nothing is left of it. */
  async #admitHeld({ lists }: Sources): Promise<void> {
    const { folder, selections, results, watch } = this.#context
    const { seen, shard, isRepeat } = this.#parts
    const afterList = lists.length > 0
    let others = 0
    await this.#lookUpsEnded()
    for (const row of folder.ledger.accounts()) {
      const { did } = row
      if (!shard.has(did)) others++
      // A run that follows has all of the folder's accounts, so with other collections they join its set of files.
      const joined =
        seen.has(did) || !shard.has(did) ? [] : watch ? selections.of(did) : selections.joinedBy(did)
      const hasFile = (): boolean => joined.some(({ ending }) => existsSync(folder.paths.fileOf(did, ending)))
      if (joined.length > 0 && !(afterList && hasGone(row) && !hasFile()))
        await this.#admit({ account: did, listed: afterList ? 'omitted' : undefined })
      else await this.#letOthersRun()
    }
    if (others > 0 && !isRepeat) {
      results.warn(
        `${others.toLocaleString('en')} of the folder's accounts are not in shard ${String(shard)}. Their files are left as they are, and are not kept current`,
      )
    }
  }

  /** Accounts that need no work involve no wait, and a long run of them would hold up the firehose. */
  async #letOthersRun(): Promise<void> {
    if (++this.#steps % STEPS_PER_TURN === 0) await setImmediate()
    this.#context.signal.throwIfAborted()
  }

  async #admit(wanted: Wanted): Promise<void> {
    const { results, courier, signal } = this.#context
    const { tasks, fetching } = this.#parts
    const isHeldUp = (): boolean =>
      !courier.isBehind && (Date.now() - results.lastAt > HELD_UP || fetching.pausedHosts.length > 0)
    while (this.#lookingUp >= LOOK_UPS || (fetching.waiting >= READ_AHEAD && !isHeldUp()))
      await tasks.changed(signal)
    this.#lookingUp++
    tasks.start(this.#lookUp(wanted).finally(() => this.#lookingUp--))
    await this.#letOthersRun()
  }

  /** Passes the account on to be fetched, unless a list or the firehose has said all that there is to know. */
  async #lookUp(wanted: Wanted): Promise<void> {
    const { folder, results, watch } = this.#context
    const { states, isRepeat } = this.#parts
    const { account } = wanted
    let did: string | undefined
    this.found++
    try {
      const name = parseAccount(account)
      if (!this.#isNew(name)) return
      const resolved = isDid(name) ? name : await this.#didOf(name)
      if (resolved !== name && !this.#isNew(resolved)) return
      did = resolved
      if (!watch) return await this.#decide(wanted, did)
      if (watch.covers(did)) return isRepeat ? undefined : results.add(states.resultFor(account, did))
      // From here on its events count, until it is removed.
      states.add(did)
      await watch.exclusively(
        did,
        async () => folder.ledger.account(resolved) && this.#decide(wanted, resolved),
      )
    } catch (error) {
      states.fail(account, did, error)
    }
  }

  async #decide({ account, listed, rev }: Wanted, did: string): Promise<void> {
    const context = this.#context
    const { fetcher, results, signal, watch, extra, tellsIdentities } = context
    const { states, fetching } = this.#parts
    const isActive = listed === 'active' || (listed === undefined && !states.isStatusDue(did))
    // A list says nothing of what is kept beside the repo.
    const current = isActive && rev !== undefined && !extra ? await this.#filesAt(did, rev) : undefined
    const unchanged = (keyAt?: number): void => {
      watch?.checked(did, { keyAt })
      results.add({ account, did, rev, outcome: 'unchanged' })
    }
    if (current?.every((file) => file.isSigned) && !tellsIdentities) return unchanged()
    const askedAt = Date.now()
    const session = await fetcher
      .resolve(did, signal, watch !== undefined)
      .catch((error: unknown) => judgeLookUp(error, states.isHeld(did)))
    if (!(session instanceof Session)) return states.retire(account, did, session.status)
    const { identity } = session
    // A file that was taken in needs only the key.
    const signed = await Promise.all(current?.map((file) => file.isSignedBy(identity.signingKey)) ?? [])
    if (!current || signed.includes(false)) return fetching.add({ account, identity, listed })
    const tellIdentity = await prepareIdentity(context, identity)
    tellIdentity()
    if (await fetcher.sources.confirmsMove(identity, context.folder.ledger.servedBy(did), rev, signal))
      states.noteSource(identity)
    states.activate(identity, false)
    unchanged(askedAt)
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

  /** Whether the account is this shard's, and has not been met before. */
  #isNew(account: string): boolean {
    const { seen, shard } = this.#parts
    const isNew = (!isDid(account) || shard.has(account)) && !seen.has(account)
    if (isNew) seen.add(account)
    else this.found--
    return isNew
  }
}

function listsOf({ lists, using, relayUrl = '' }: Sources): List[] {
  return [...lists.map((url) => ({ url })), ...using.map((collection) => ({ url: relayUrl, collection }))]
}
