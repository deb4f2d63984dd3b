// Brings one account's files up to date.
import { rmSync } from 'node:fs'
import { download, type DownloadRequest } from '../client/download.ts'
import { hostOf } from '../client/fetcher.ts'
import type { Revision } from '../client/replace.ts'
import { type Gone, visit, type VisitOptions } from '../client/visit.ts'
import { GatewayError, isInactive } from '../errors.ts'
import { targetOf } from '../files/output-file.ts'
import { hasGone } from '../folder/ledger.ts'
import type { Session } from '../identity/session.ts'
import { AccountFile, type Found } from './account-file.ts'
import type { Context } from './context.ts'
import { prepareIdentity } from './identities.ts'
import type { Listed } from './listing.ts'
import type { SyncResult } from './results.ts'
import type { States } from './states.ts'
import { DOUBT } from './watch.ts'
import { writeVersion } from './write-version.ts'

/** A diff from the head is a header with no block. An answer of more than this was the repo. */
const EMPTY_DIFF_SIZE = 1024

export interface Update {
  is: 'updated'
  outcome: Extract<SyncResult['outcome'], 'downloaded' | 'patched' | 'unchanged'>
  rev: string | undefined
  received: number
  statusChecked: boolean
}

type FileUpdate = Omit<Update, 'statusChecked'>

export interface Occasion {
  /** What a host's list has just said of the account. */
  listed: Listed
  /** In a run that follows, the bits of what is in doubt. */
  doubts: number
  isFirstTry: boolean
  /** Passes over the gateway. */
  direct: boolean
}

export class Updater {
  readonly #context: Context
  readonly #states: States

  constructor(context: Context, states: States) {
    this.#context = context
    this.#states = states
  }

  async update(session: Session, occasion: Occasion): Promise<Update | Gone> {
    const context = this.#context
    const { fetcher, selections, signal } = context
    const { did } = session.identity
    const { doubts, direct, isFirstTry } = occasion
    const tellIdentity = await prepareIdentity(context, session.identity, doubts === DOUBT.repo)
    const files = selections
      .of(did)
      .map((selection) => new AccountFile(context, did, selection, tellIdentity))
    for (const file of files) await file.resume()
    const status = this.#statusCall(did, occasion)
    const [held, servedBy] = [this.#states.isHeld(did), context.folder.ledger.servedBy(did)]
    const options = { held, servedBy, status, leavesIfSilent: isFirstTry, direct, signal }
    // A file's stamp does not show a disk's own decay, so it is read through as seldom as the status is asked.
    const readsThrough = status !== 'spared' && doubts === 0
    const visited = await visit(fetcher, session, options, async () => {
      const updates: FileUpdate[] = []
      for (const file of files) updates.push(await this.#updateFile(session, file, readsThrough, direct))
      return updates
    })
    if (visited.is === 'gone') return visited
    const { value: updates, statusChecked } = visited
    tellIdentity()
    const rev = updates.at(-1)?.rev
    const isFromPds = direct || fetcher.gateway === undefined
    const source = context.folder.ledger.servedBy(did)
    const hasMoved = isFromPds
      ? fetcher.sources.isActiveAtNewPds(session.identity, source, signal)
      : fetcher.sources.confirmsMove(session.identity, source, rev, signal)
    if (await hasMoved) this.#states.noteSource(session.identity)
    this.#states.activate(session.identity, statusChecked)
    const { outcome } = updates.find((each) => each.outcome !== 'unchanged') ?? updates[0]
    const received = updates.reduce((sum, each) => sum + each.received, 0)
    return { is: 'updated', outcome, received, statusChecked, rev }
  }

  #statusCall(did: string, { listed, doubts }: Occasion): VisitOptions['status'] {
    const row = this.#context.folder.ledger.account(did)
    if (row && hasGone(row)) return 'needed'
    if (doubts !== 0) return doubts & DOUBT.status ? 'due' : 'spared'
    if (listed !== undefined) return listed === 'active' ? 'spared' : 'due'
    return this.#states.isStatusDue(did) ? 'due' : 'spared'
  }

  async #updateFile(
    session: Session,
    file: AccountFile,
    readsThrough: boolean,
    direct: boolean,
  ): Promise<FileUpdate> {
    const { fetcher, folder, signal, isFed } = this.#context
    let found = await file.look()
    const earlier = found.is === 'sound' ? { ...found.version, path: file.path, isVerified: true } : undefined
    const willDo = async (): Promise<boolean> => {
      if (readsThrough) found = await file.look(true)
      return found.is === 'sound' && found.version.cid === earlier?.cid
    }
    const unchanged = async (received: number): Promise<FileUpdate> => {
      await file.confirm()
      return { is: 'updated', outcome: 'unchanged', rev: earlier?.rev, received }
    }
    if (earlier && file.isSigned && (await this.#isStillAt(session, earlier, direct)) && (await willDo()))
      return unchanged(0)

    const temporary = folder.temporaryFile()
    // A power cut must not cost the version before, nor one whose changes have been delivered.
    const store: DownloadRequest['store'] = (produce) =>
      writeVersion(temporary, produce, isFed || found.is !== 'absent')
    try {
      const { collections, ending } = file.selection
      const latest = this.#latestOf(file.did, found)
      const request = {
        collections,
        target: targetOf(ending),
        signal,
        direct,
        earlier,
        latest,
        servedBy: folder.ledger.servedBy(file.did),
        willDo,
        store,
      }
      const fetched = await download(fetcher, session, request)
      const { outcome, received } = fetched
      if (earlier && found.is === 'sound') this.#learn(session, outcome, received)
      if (fetched.outcome === 'unchanged') return await unchanged(received)
      // Only a patch has checked the old file, by its root or by its checksums.
      if (outcome === 'downloaded' && found.is === 'sound') found = await file.look(true)
      const { servedBy } = request
      const isNew = servedBy === undefined || fetched.contents.commit?.rev !== latest?.rev
      const isFromPds = direct || fetcher.gateway === undefined
      if (isNew && (isFromPds || (await fetcher.sources.hasLeft(session.identity, servedBy, signal))))
        this.#states.noteSource(session.identity)
      await file.replace(temporary, fetched.contents, found)
      return { is: 'updated', outcome, rev: fetched.contents.commit?.rev, received }
    } finally {
      rmSync(temporary, { force: true })
    }
  }

  /** The last version that was saved in any selection, even if its file has been damaged since. */
  #latestOf(did: string, found: Found): Revision | undefined {
    const { cid, rev } = this.#context.folder.ledger.files(did).find((row) => row.cid !== null) ?? {}
    return cid ? { cid, rev: rev ?? undefined } : found.is === 'sound' ? found.version : undefined
  }

  /** At a host that gives no diffs, the cheap call comes first. */
  async #isStillAt({ identity }: Session, earlier: Revision, direct: boolean): Promise<boolean> {
    const { fetcher, folder, signal } = this.#context
    const { ledger } = folder
    const [latest] = ledger.files(identity.did)
    const isUnderSameKey = ledger.account(identity.did)?.key === identity.signingKey
    if (!ledger.lacksDiffs(hostOf(identity)) || !isUnderSameKey || latest?.cid !== earlier.cid) return false
    try {
      return (
        (await fetcher.xrpc.getLatestCommit(fetcher.originOf(identity, signal, direct))).cid === earlier.cid
      )
    } catch (error) {
      if (!(error instanceof GatewayError) || isInactive(error)) throw error
      return false
    }
  }

  /** Takes note of how the host answers a request for a diff. */
  #learn({ identity }: Session, outcome: Update['outcome'], received: number): void {
    const { ledger } = this.#context.folder
    if (outcome === 'patched') ledger.setLacksDiffs(hostOf(identity), false)
    else if (received > EMPTY_DIFF_SIZE) ledger.setLacksDiffs(hostOf(identity), true)
  }
}
