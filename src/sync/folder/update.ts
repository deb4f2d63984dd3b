// Brings one account's files up to its host's version.
import { rmSync } from 'node:fs'
import { download, type DownloadRequest } from '../../engine/client/download.ts'
import type { Revision } from '../../engine/client/replace.ts'
import type { Fetched } from '../../engine/keeper.ts'
import type { VisitPlan } from '../../engine/machine/messages.ts'
import { hostOf, type Identity } from '../../format/account/did-document.ts'
import type { Session } from '../../net/identity/session.ts'
import type { Slot } from '../../runtime/concurrency/scheduler.ts'
import { GatewayError, isInactive } from '../../runtime/errors.ts'
import { writeTemporary } from '../../runtime/files/durable.ts'
import { targetOf } from '../../runtime/files/output-file.ts'
import type { Ledger } from '../../store/folder/ledger.ts'
import { AccountFile, type Found } from './account-file.ts'
import { prepareHandle } from './handles.ts'
import type { KeeperParts } from './parts.ts'

/** A diff from the head is a header with no block. An answer of more than this was the repo. */
const EMPTY_DIFF_SIZE = 1024

export function servedBy(ledger: Ledger, did: string): string | undefined {
  return ledger.files(did).find((row) => row.cid !== null && row.servedBy !== null)?.servedBy ?? undefined
}

/** A new PDS becomes the source of a version that it did not serve only by confirming it. `isFromPds` if it has given the same commit. */
export async function noteMove(
  { fetcher, folder, signal }: KeeperParts,
  identity: Identity,
  files: AccountFile[],
  isFromPds: boolean,
): Promise<void> {
  const source = servedBy(folder.ledger, identity.did)
  const isConfirmed = (): Promise<boolean> =>
    isFromPds
      ? fetcher.sources.isActiveAtNewPds(identity, source, signal)
      : fetcher.sources.confirmsMove(identity, source, files.at(-1)?.row.rev ?? undefined, signal)
  if (source === undefined || (await isConfirmed()))
    for (const file of files) file.note({ servedBy: identity.pds ?? null })
}

/** One visit's work on the files. */
export class Update {
  readonly #parts: KeeperParts
  readonly #session: Session
  readonly #plan: VisitPlan
  readonly #slot: Slot

  constructor(parts: KeeperParts, session: Session, plan: VisitPlan, slot: Slot) {
    this.#parts = parts
    this.#session = session
    this.#plan = plan
    this.#slot = slot
  }

  async run(): Promise<Fetched> {
    const parts = this.#parts
    const { identity } = this.#session
    const { did } = identity
    const tellHandle = await prepareHandle(parts, identity, this.#plan.checksHandle)
    const files = parts.selections
      .of(did)
      .map((selection) => new AccountFile(parts, did, selection, tellHandle))
    const updates: Fetched[] = []
    for (const file of files) await file.resume()
    for (const file of files) updates.push(await this.#updateFile(file))
    tellHandle()
    const rev = updates.at(-1)?.rev
    await noteMove(parts, this.#session.identity, files, this.#plan.isDirect)
    const { outcome } = updates.find((each) => each.outcome !== 'unchanged') ?? updates[0]
    return {
      outcome,
      received: updates.reduce((sum, each) => sum + each.received, 0),
      rev,
    }
  }

  async #updateFile(file: AccountFile): Promise<Fetched> {
    const { fetcher, folder, signal, isFed } = this.#parts
    const slot = this.#slot
    await slot.work()
    let found = await file.look()
    const earlier = found.is === 'sound' ? { ...found.version, path: file.path, isVerified: true } : undefined
    const isUsable = async (): Promise<boolean> => {
      await slot.work()
      if (this.#plan.readsThrough && !file.isNew) found = await file.look(true)
      return found.is === 'sound' && found.version.cid === earlier?.cid
    }
    const unchanged = async (received: number): Promise<Fetched> => {
      await file.confirm()
      file.note({ key: this.#session.identity.signingKey })
      return { outcome: 'unchanged', rev: earlier?.rev, received }
    }
    if (earlier && file.isSigned && (await this.#isStillAt(earlier)) && (await isUsable()))
      return unchanged(0)

    const latest = this.#latestOf(file.did, found)
    const temporary = folder.temporaryFile()
    // A power cut must not cost the version before, nor one whose changes have been delivered.
    const store: DownloadRequest['store'] = (produce) =>
      writeTemporary(temporary, produce, { sync: isFed || found.is !== 'absent' })
    try {
      const fetched = await download(fetcher, this.#session, {
        collections: file.selection.collections,
        target: targetOf(file.selection.ending),
        listsRecords: isFed,
        direct: this.#plan.isDirect,
        latest,
        servedBy: servedBy(folder.ledger, file.did),
        signal,
        earlier,
        earlierKey: (file.isSigned && file.row.key) || undefined,
        isUsable,
        slot,
        store,
      })
      const { outcome, received } = fetched
      await slot.work()
      if (earlier && found.is === 'sound') this.#noteDiffSupport(outcome, received)
      if (fetched.outcome === 'unchanged') return await unchanged(received)
      // Only a patch has checked the old file, by its root or by its checksums.
      if (outcome === 'downloaded' && found.is === 'sound') found = await file.look(true)
      if (fetched.contents.commit?.rev !== latest?.rev) await this.#noteSource(file)
      await file.replace(temporary, fetched.contents, found, this.#plan.isLive)
      file.note({ key: fetched.signedBy })
      return { outcome, rev: fetched.contents.commit?.rev, received }
    } catch (error) {
      rmSync(temporary, { force: true })
      throw error
    }
  }

  /** For a new version. One from a gateway shows a move only if the old source says that the account has left. */
  async #noteSource(file: AccountFile): Promise<void> {
    const { fetcher, folder, signal } = this.#parts
    const { identity } = this.#session
    if (
      this.#plan.isDirect ||
      (await fetcher.sources.hasLeft(identity, servedBy(folder.ledger, file.did), signal))
    )
      for (const row of folder.ledger.files(file.did))
        folder.ledger.putFile({ ...row, servedBy: identity.pds ?? null })
  }

  /** The last version that was saved in any selection, even if its file has been damaged since. */
  #latestOf(did: string, found: Found): Revision | undefined {
    const { cid, rev } = this.#parts.folder.ledger.files(did).find((row) => row.cid !== null) ?? {}
    return cid ? { cid, rev: rev ?? undefined } : found.is === 'sound' ? found.version : undefined
  }

  /** At a host that gives no diffs, the cheap call comes first. */
  async #isStillAt(earlier: Revision): Promise<boolean> {
    const { fetcher, folder, signal } = this.#parts
    const { identity } = this.#session
    const [latest] = folder.ledger.files(identity.did)
    const isSame = latest?.cid === earlier.cid && latest.key === identity.signingKey
    if (!isSame || !folder.ledger.lacksDiffs(hostOf(identity))) return false
    try {
      this.#slot.wait()
      const { cid } = await fetcher.xrpc.getLatestCommit(
        fetcher.originOf(identity, signal, this.#plan.isDirect),
      )
      return cid === earlier.cid
    } catch (error) {
      if (!(error instanceof GatewayError) || isInactive(error)) throw error
      return false
    }
  }

  #noteDiffSupport(outcome: Fetched['outcome'], received: number): void {
    const { ledger } = this.#parts.folder
    const host = hostOf(this.#session.identity)
    if (outcome === 'patched') ledger.setLacksDiffs(host, false)
    else if (received > EMPTY_DIFF_SIZE) ledger.setLacksDiffs(host, true)
  }
}
