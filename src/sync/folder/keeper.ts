// The engine's keeper for a synced folder. It may hold a user's last copy, so it loses nothing.
import { existsSync } from 'node:fs'
import type { CommitProof } from '../../engine/commit.ts'
import { type Fetched, type Keeper, type Notes, rethrowIfFatal, type Rows } from '../../engine/keeper.ts'
import type { Tip } from '../../engine/machine/account.ts'
import type { VisitPlan } from '../../engine/machine/messages.ts'
import type { Identity } from '../../format/account/did-document.ts'
import { messageOf } from '../../format/errors.ts'
import type { Session } from '../../net/identity/session.ts'
import { Agenda } from '../../runtime/concurrency/agenda.ts'
import type { Slot } from '../../runtime/concurrency/scheduler.ts'
import { stampOf } from '../../runtime/files/saved-repo.ts'
import { AccountFile } from './account-file.ts'
import { catchUp } from './catch-up.ts'
import { Commits } from './commits.ts'
import { prepareHandle } from './handles.ts'
import { endsTheRun, type KeeperParts } from './parts.ts'
import { erase, isPruned, retire } from './removal.ts'
import { rowsOf } from './rows.ts'
import { noteMove, servedBy, Update } from './update.ts'

export class FolderKeeper implements Keeper {
  readonly rows: Rows
  readonly notes: Notes
  readonly trustsLists: boolean
  readonly isFatal = endsTheRun
  /** How many commits and visits it has been given. */
  workDone = 0
  readonly #parts: KeeperParts
  readonly #commits: Commits
  /** A lock for each account's files. Commits touch none, so they go on while a file catches up. */
  readonly #locks = new Agenda()

  constructor(parts: KeeperParts, follows: boolean) {
    this.#parts = parts
    this.#commits = new Commits(parts)
    this.rows = rowsOf(parts, follows)
    this.notes = parts.folder.notes
    this.trustsLists = parts.attachments === undefined
  }

  tipOf(did: string): Tip | undefined {
    return this.#commits.tipOf(did)
  }

  hasCopy(did: string): boolean {
    return this.#filesOf(did).some(({ path }) => existsSync(path))
  }

  servedBy(did: string): string | undefined {
    return servedBy(this.#parts.folder.ledger, did)
  }

  wants(key: Uint8Array): boolean {
    return this.#commits.wants(key)
  }

  hasRoomFor(): boolean {
    return true
  }

  isBackedUp(): boolean {
    return this.#parts.courier.isBehind
  }

  append(did: string, proof: CommitProof): void {
    this.workDone++
    this.#commits.append(did, proof)
  }

  /** Only a file that has been touched is read. */
  async isIntact(did: string, status: string): Promise<boolean> {
    const { folder, tellsHandles } = this.#parts
    if (status !== 'active') return !(isPruned(this.#parts, status) && this.hasCopy(did))
    if (tellsHandles && folder.told.of(did).owesHandle) return false
    const files = this.#filesOf(did)
    const isUntouched = (): boolean =>
      files.every(({ row, path }) => row.root !== null && row.stamp === stampOf(path))
    if (isUntouched()) return true
    const isSound = async (): Promise<boolean> => {
      if (folder.journal.head(did)) return isUntouched()
      for (const file of files) if ((await file.look()).is !== 'sound') return false
      return true
    }
    // A visit will meet the same fault, and report it.
    return this.#locked(did, isSound).catch((error: unknown) => this.#rethrowIfFatal(error) ?? false)
  }

  checkWithoutPds(identity: Identity, rev: string | undefined): Promise<boolean> {
    return this.#locked(identity.did, async () => {
      if (rev !== undefined && !(await this.#hasRev(identity, rev))) return false
      const tellHandle = await prepareHandle(this.#parts, identity, true)
      tellHandle()
      return true
    })
  }

  /** The journal is applied first, so a download knows nothing of it. */
  fetch(session: Session, plan: VisitPlan, slot: Slot): Promise<Fetched> {
    this.workDone++
    return this.#locked(plan.job.did, async () => {
      await catchUp(this.#parts, plan.job.did)
      return new Update(this.#parts, session, plan, slot).run()
    })
  }

  async fetchRest(session: Session, slot: Slot): Promise<number> {
    const { attachments } = this.#parts
    if (!attachments) return 0
    let received = 0
    for (const { did, path, row } of this.#filesOf(session.identity.did)) {
      const { ending, cid, rev } = row
      if (cid)
        received += await attachments.afterUpdate(
          session,
          { did, ending, path, cid, rev: rev ?? undefined },
          slot,
        )
    }
    return received
  }

  retire(did: string, status: string, isModerated: boolean): Promise<void> {
    return this.#locked(did, retire(this.#parts, did, status, isModerated))
  }

  erase(did: string): Promise<void> {
    return this.#locked(did, () => erase(this.#parts, did))
  }

  isLocked(did: string): boolean {
    return this.#locks.isBusy(did)
  }

  /** Applies the journal to the account's files. Returns false if they could not take it, and have to be fetched. */
  catchUp(did: string): Promise<boolean> {
    return this.#locked(did, () => catchUp(this.#parts, did))
  }

  /** Finishes with a version that an earlier run left waiting. */
  async resume(did: string, ending: string): Promise<void> {
    const { selections, results } = this.#parts
    const collections = selections.collectionsOf(ending)
    if (!collections) return
    const file = new AccountFile(this.#parts, did, { ending, collections })
    await this.#locked(did, () => file.resume()).catch((error: unknown) => {
      this.#rethrowIfFatal(error)
      results.warnOf(
        did,
        `a version that was waiting still cannot take its file's place: ${messageOf(error)}`,
      )
    })
  }

  /** Lists, with no call to the PDS, the records that the consumer is owed. A file that is not sound is left to a visit. */
  async relist(identity: Identity): Promise<void> {
    const { did } = identity
    const list = async (): Promise<void> => {
      const tellHandle = await prepareHandle(this.#parts, identity, false)
      for (const selection of this.#parts.selections.joinedBy(did)) {
        const file = new AccountFile(this.#parts, did, selection, tellHandle)
        if ((await file.look()).is === 'sound' && file.isSigned) await file.confirm()
      }
    }
    await this.#locked(did, list).catch((error: unknown) => this.#rethrowIfFatal(error))
  }

  /** Whether every file is at that rev, signed by the identity's key, and owes no changes. */
  async #hasRev(identity: Identity, rev: string): Promise<boolean> {
    await catchUp(this.#parts, identity.did)
    const files = this.#filesOf(identity.did)
    for (const file of files) {
      await file.resume()
      const found = await file.look()
      if (found.is !== 'sound' || found.version.rev !== rev || file.owesChanges) return false
      if (!(await file.isSignedBy(identity.signingKey))) return false
    }
    await noteMove(this.#parts, identity, files, false)
    return true
  }

  #filesOf(did: string): AccountFile[] {
    return this.#parts.selections.of(did).map((selection) => new AccountFile(this.#parts, did, selection))
  }

  #locked<T>(did: string, work: () => Promise<T>): Promise<T> {
    return this.#locks.run(did, () => {
      this.#parts.signal.throwIfAborted()
      return work()
    })
  }

  #rethrowIfFatal(error: unknown): undefined {
    return rethrowIfFatal(error, this, this.#parts.signal)
  }
}
