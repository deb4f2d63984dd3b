// Keeps apart the three things that work on a followed account: its events, its visits, and its files catching up.
import { Agenda } from '../../runtime/concurrency/agenda.ts'
import { stampOf } from '../../runtime/files/saved-repo.ts'
import { hasGone } from '../../store/folder/ledger.ts'
import { catchUp } from '../catch-up.ts'
import type { Listed } from '../listing.ts'
import { DOUBT, type Shown, type Watch } from '../watch.ts'
import type { Follower, FollowerParts } from './follower.ts'

export class Turns implements Watch {
  readonly #parts: FollowerParts
  readonly #follower: Follower
  /** All that touches an account's files runs on this. Events touch none, so they go on while a file catches up. */
  readonly #agenda = new Agenda()
  readonly #begun = new Map<string, { era: number; checkedAt: number }>()

  constructor(parts: FollowerParts, follower: Follower) {
    this.#parts = parts
    this.#follower = follower
  }

  covers(did: string): boolean {
    const { context, coverage } = this.#parts
    const { ledger, paths } = context.folder
    const row = coverage.covers(did) ? ledger.account(did) : undefined
    const joined = context.selections.joinedBy(did)
    if (row?.error !== null || joined.length === 0) return false
    if (hasGone(row)) return true
    if (context.tellsIdentities && ledger.owesHandle(did)) return false
    const isUntouched = joined.every(
      ({ ending }) => ledger.file(did, ending)?.stamp === stampOf(paths.fileOf(did, ending)),
    )
    return isUntouched && this.#follower.commits.tipOf(did) !== undefined
  }

  needsVisit(did: string, forDoubt: boolean): boolean {
    const { context, doubts } = this.#parts
    if (doubts.about(did) !== 0) return true
    return !forDoubt && context.folder.ledger.account(did) !== undefined && !this.covers(did)
  }

  exclusively<T>(did: string, work: () => Promise<T>): Promise<T> {
    const { context, coverage } = this.#parts
    const run = async (): Promise<T> => {
      context.signal.throwIfAborted()
      await this.#catchUp(did)
      this.#begun.set(did, { era: coverage.era, checkedAt: Date.now() })
      return work().finally(() => this.#begun.delete(did))
    }
    return this.#agenda.run(did, () => this.#follower.room.during(did, run))
  }

  /** A break may have hidden the event of an account that has gone, and some hosts go on exporting one. */
  visit<T>(did: string, listed: Listed, work: (doubts: number) => Promise<T>): Promise<T> {
    const { doubts, coverage, states } = this.#parts
    const missed = (): number =>
      listed !== 'active' && states.isHeld(did) && !coverage.isUnbrokenFor(did) ? DOUBT.status : 0
    return this.exclusively(did, () => doubts.during(did, (about) => work(about | missed())))
  }

  checked(did: string, { keyAt, lacksStatus, isSecondHand }: Shown): void {
    const { coverage, doubts } = this.#parts
    const begun = this.#begun.get(did)
    // A visit that settles a doubt may not ask for the status or read the file through, so it spares no round.
    const isPartial = doubts.isVisiting(did) && doubts.about(did) !== 0 && coverage.isUnbrokenFor(did)
    if (isPartial && keyAt !== undefined) coverage.sawKey(did, keyAt)
    else if (begun && !isPartial) coverage.checked(did, begun, keyAt)
    if (!doubts.isVisiting(did)) return
    if (lacksStatus) doubts.settleAllBut(did, DOUBT.status)
    else doubts.settle(did, isSecondHand ? DOUBT.repo : 0)
  }

  failed(did: string): boolean {
    return this.#parts.doubts.failed(did, DOUBT.repo)
  }

  /** Forgets an account and deletes its files, on the user's word. */
  remove(did: string): Promise<void> {
    const { states, context } = this.#parts
    const removing = async (): Promise<void> => {
      context.signal.throwIfAborted()
      if (context.folder.ledger.account(did)) await states.remove(did)
    }
    return this.#agenda.run(did, () => this.#follower.room.during(did, removing))
  }

  /** Has the account's files catch up while its events go on, unless other work has it. That has done so itself. */
  async catchUpIfFree(did: string): Promise<boolean> {
    if (this.#agenda.isBusy(did)) return false
    await this.#agenda.run(did, () => this.#catchUp(did))
    return true
  }

  async #catchUp(did: string): Promise<void> {
    if (!(await catchUp(this.#parts.context, did))) this.#parts.doubts.raise(did, DOUBT.repo)
  }
}
