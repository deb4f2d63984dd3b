// What one row of a list is worth. It counts only if it comes from the host that the account's DID names.
import { hostOf, type Identity } from '../../format/account/did-document.ts'
import { isSupportedDid } from '../../format/account/parse.ts'
import { hasGone } from '../../format/account/status.ts'
import { compareRevs, isFutureRev } from '../../format/repo/rev.ts'
import type { FinderParts } from '../find.ts'
import type { ListedAccount } from '../listing.ts'
import { type Account, isInHand } from '../machine/account.ts'
import type { Hint, Mention } from '../machine/messages.ts'
import type { Seen } from '../seen.ts'

/** Where a row comes from. */
export interface RowSource {
  host: string
  /** A relay's list may add an account of any host. A host's own list adds only its own. */
  isRelay: boolean
  /** The era in which the page was asked for. */
  era: number | undefined
  isRepeat: boolean
  /** The list has had so many foreign rows that an account which cannot be looked up is left to the next round. */
  isSuspect?: boolean
}

/**
 * `own` is the host's own account. `left` is another host's, listed as inactive as one that has moved away is. `foreign`
 * is another's that is listed as active, or no DID at all. `unknown` is one that its directory does not know. `unresolved` could not be looked up. `passed` was not
 * looked at, as it is another shard's, is blocked, or has no room.
 */
export type RowKind = 'own' | 'left' | 'foreign' | 'unknown' | 'unresolved' | 'passed'

export class RowReader {
  /** How many accounts it has given to the engine. */
  given = 0
  readonly #parts: FinderParts
  readonly #seen: Seen | undefined

  /** A run that ends reports on each account once, so it notes which it has met. */
  constructor(parts: FinderParts, seen: Seen | undefined) {
    this.#parts = parts
    this.#seen = seen
  }

  async take(row: ListedAccount, source: RowSource): Promise<RowKind> {
    const { engine, keeper, shard, tasks, follows } = this.#parts
    const { account: did, listed } = row
    if (!isSupportedDid(did)) return 'foreign'
    if (!shard.has(did)) return 'passed'
    if (source.isRelay && listed === 'inactive') await this.#hearTakedown(row)
    const known = engine.account(did)
    if (known && hostOf(known.identity) === source.host) return this.#giveOwn(row, source)
    const misplaced = listed === 'inactive' ? 'left' : 'foreign'
    if (known?.identity.pds !== undefined && (source.isRelay || listed === 'inactive')) {
      const hint = source.isRelay ? this.#hintIn(known, row) : undefined
      if (hint && follows) engine.hint(did, hint)
      // In a run that ends, the old host of an account that has moved may have vouched for it.
      if (!hint || follows || isInHand(known)) return misplaced
    }
    if (!known && !keeper.hasRoomFor(source.host)) return 'passed'

    // The account is new, or it may have moved unheard.
    engine.lookUps.start(did, known !== undefined, false)
    const { result, startedAt = 0 } = (await engine.lookUps.ended(did)) ?? {}
    tasks.signal.throwIfAborted()
    const lookedUp = result?.is === 'found' ? { identity: result.identity, startedAt } : undefined
    const formerPds = known?.identity.pds
    if (lookedUp && formerPds !== undefined && formerPds !== lookedUp.identity.pds) await this.#giveAgain(did)
    if (lookedUp && hostOf(lookedUp.identity) === source.host) return this.#giveOwn(row, source, lookedUp)
    if (result?.is === 'gone' && result.isModerated) return this.#giveBarred(row, source)
    const isUnknown = result?.is === 'failed' && result.isUnknown
    const isOpen = result?.is === 'failed' && !isUnknown
    // The engine tries a failed look-up again.
    if (!known && (source.isRelay || (isOpen && !source.isSuspect)))
      await this.#give(did, { listed: listed === 'inactive' ? listed : undefined, lookedUp }, source)
    return isOpen ? 'unresolved' : isUnknown ? 'unknown' : misplaced
  }

  async #giveOwn(row: ListedAccount, source: RowSource, lookedUp?: Mention['lookedUp']): Promise<'own'> {
    const { keeper } = this.#parts
    const { account, listed, status } = row
    const rev = keeper.trustsLists ? row.rev : undefined
    await this.#give(account, { listed, rev, fromHost: { era: source.era, status }, lookedUp }, source)
    if (listed === 'inactive') this.#noteListed(row)
    return 'own'
  }

  /** An account that is blocked or taken down is not looked up, so no one knows whose it is. It is listed as gone. */
  async #giveBarred(row: ListedAccount, source: RowSource): Promise<'passed'> {
    await this.#give(row.account, {}, source)
    if (source.isRelay) this.#noteListed(row)
    return 'passed'
  }

  #noteListed({ account, head, rev }: ListedAccount): void {
    if (head !== undefined && rev !== undefined) this.#parts.keeper.noteListed?.(account, head, rev)
  }

  async #give(did: string, wanted: Mention, { isRepeat }: RowSource): Promise<void> {
    if (this.#seen?.has(did)) return
    this.#seen?.add(did)
    if (await this.#parts.engine.want(did, { ...wanted, isRepeat })) this.given++
  }

  /** For a run that ends, in which nothing else comes back to an account that a list has already given. */
  async #giveAgain(did: string): Promise<void> {
    const { engine } = this.#parts
    if (!this.#seen?.has(did)) return
    await engine.until(did, (account) => !isInHand(account))
    const account = engine.account(did)
    const isKnownBarred = account && hasGone(account) && this.#isBarred(account.identity)
    if (!isKnownBarred) await engine.want(did, {})
  }

  /** A relay's row spares no call, as the relay may have missed an event. It may still show that we have. */
  #hintIn({ status, tip }: Account, { listed, rev }: ListedAccount): Hint | undefined {
    if (status !== 'active') return undefined
    if (listed === 'inactive') return { about: 'status', isActive: false }
    const isLater = compareRevs(rev, tip?.rev) > 0 && !isFutureRev(rev, this.#parts.tasks.clock.wall())
    return isLater ? { about: 'repo', rev } : undefined
  }

  async #hearTakedown({ account: did, status }: ListedAccount): Promise<void> {
    this.#parts.moderation.takedowns?.hearFromList(did, status)
    if (this.#isBarred({ did })) await this.#giveAgain(did)
  }

  #isBarred(identity: Identity): boolean {
    return this.#parts.moderation.statusOf(identity) !== undefined
  }
}
