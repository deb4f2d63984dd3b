// The engine's keeper for a mirror. It may fetch anything again, but it evicts nothing.
import type { Fetcher } from '../../engine/client/fetcher.ts'
import type { CommitProof } from '../../engine/commit.ts'
import type { Fetched, Keeper } from '../../engine/keeper.ts'
import { ASK, type Tip } from '../../engine/machine/account.ts'
import type { VisitPlan } from '../../engine/machine/messages.ts'
import type { Identity } from '../../format/account/did-document.ts'
import { hasGone } from '../../format/account/status.ts'
import { digestOfLink, parseCid } from '../../format/bytes/cid.ts'
import { MAX_TALLIED } from '../../format/repo/tally.ts'
import type { Session } from '../../net/identity/session.ts'
import type { AccountRow } from '../../runtime/account-row.ts'
import { systemClock } from '../../runtime/clock.ts'
import type { Slot } from '../../runtime/concurrency/scheduler.ts'
import type { Store } from '../../store/cache/store.ts'
import { collectionId, type Entry } from '../../store/followed/entry.ts'
import type { FollowedStore } from '../../store/followed/store.ts'
import { trimJournal } from '../following/journal.ts'
import { DELETE_WITHIN, isBelowFloor, StoreKeeper } from '../following/keeper.ts'
import type { MirrorRepos } from './repos.ts'
import type { SourceMirror } from './source.ts'
import { Update } from './update.ts'

export interface MirrorKeeperParts {
  store: FollowedStore
  repos: MirrorRepos
  cache: Store
  fetcher: Fetcher
  source: SourceMirror | undefined
  hasRoomFor(this: void, host: string): boolean
  signal: AbortSignal
}

/** The same map if no count changes. */
function countsAfter(before: Entry['collections'], { operations }: CommitProof): Entry['collections'] {
  let counts: Map<number, number> | undefined
  for (const { path, before: old, after } of operations) {
    const gain = Number(after !== undefined) - Number(old !== undefined)
    if (gain === 0) continue
    counts ??= new Map(before)
    const id = collectionId(path.split('/', 1)[0])
    const records = (counts.get(id) ?? 0) + gain
    if (records <= 0) counts.delete(id)
    else if (counts.has(id) || counts.size < MAX_TALLIED) counts.set(id, records)
  }
  return counts ?? before
}

export class MirrorKeeper extends StoreKeeper implements Keeper {
  readonly trustsLists = true
  readonly hasRoomFor: MirrorKeeperParts['hasRoomFor']
  readonly #parts: MirrorKeeperParts

  constructor(parts: MirrorKeeperParts) {
    super(parts.store, DELETE_WITHIN)
    this.#parts = parts
    this.hasRoomFor = parts.hasRoomFor
  }

  /** An account keeps its last tip without a copy, for `listRepos`. No commit can follow that. */
  tipOf(did: string): Tip | undefined {
    const entry = this.store.get(did)
    return entry?.copy && entry.tip
  }

  servedBy(did: string): string | undefined {
    return this.store.get(did)?.copy?.pds
  }

  wants(): boolean {
    return true
  }

  override append(did: string, proof: CommitProof): void {
    super.append(did, proof, { collections: countsAfter(this.store.get(did)?.collections, proof) })
  }

  noteListed(did: string, cid: string, rev: string): void {
    if (!this.store.get(did)?.tip && digestOfLink(parseCid(cid)) !== undefined)
      this.store.update(did, { tip: { cid, rev, root: undefined, key: undefined } })
  }

  checkWithoutPds({ did, signingKey }: Identity, rev: string | undefined): Promise<boolean> {
    const tip = this.tipOf(did)
    return Promise.resolve(tip !== undefined && tip.key === signingKey && (rev ?? tip.rev) === tip.rev)
  }

  fetch(session: Session, plan: VisitPlan, slot: Slot): Promise<Fetched | undefined> {
    return new Update(this.#parts, session, plan, slot).run()
  }

  fetchRest(): Promise<number> {
    return Promise.resolve(0)
  }

  retire(did: string): Promise<void> {
    const nothing = { copy: undefined, collections: undefined, journal: undefined, upkeepAt: undefined }
    this.#parts.repos.update(did, nothing)
    this.store.saveSoon()
    return Promise.resolve()
  }

  async tidy(did: string): Promise<void> {
    const { repos, signal } = this.#parts
    const held = await repos.open(did, false)
    signal.throwIfAborted()
    const entry = this.store.get(did)
    // The commit that deleted the record could not be applied, and the PDS has not given it in all this time.
    if (entry?.copy && isBelowFloor(entry, { rev: entry.tip?.rev, signingKey: entry.tip?.key }))
      return repos.lose(did)
    if (!held) repos.purgeCache(did)
    trimJournal(this.store, did, entry?.copy?.rev, systemClock.now() + DELETE_WITHIN)
  }

  protected override forget(did: string): void {
    this.#parts.repos.copies.update(did, { copy: undefined })
    super.forget(did)
  }

  /** Another's word that the account is inactive stands until its PDS has answered since. */
  protected override withRow(entry: Entry | undefined, row: AccountRow): Entry {
    const next = super.withRow(entry, row)
    const isAnswered = hasGone(row) || (row.activeAt !== entry?.row.activeAt && !(row.asks & ASK.status))
    return next.withheldAs !== undefined && isAnswered ? { ...next, withheldAs: undefined } : next
  }
}
