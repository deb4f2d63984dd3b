// How an account goes from one state to another, and what the consumer and the files see of that.
import { existsSync, rmSync } from 'node:fs'
import { codeOf, GatewayError } from '../runtime/errors.ts'
import { syncDirectory } from '../runtime/files/durable.ts'
import { headingOf } from '../runtime/files/saved-repo.ts'
import { DatabaseError } from '../store/folder/sqlite.ts'
import { type AccountRow, hasGone, newAccount, newFile } from '../store/folder/ledger.ts'
import type { Identity } from '../format/account/did-document.ts'
import { isPassingStatus } from '../format/account/status.ts'
import { encodeText, quote } from '../format/bytes/text.ts'
import { messageOf } from '../format/errors.ts'
import { jsonLine } from '../format/repo/record.ts'
import { isStatusDue, STATUS_LIFETIME } from '../net/identity/standing.ts'
import type { Context } from './context.ts'
import { ConsumerError, type SyncResult } from './results.ts'

/** Faults of this machine, which the next account would meet too. */
const FATAL = ['ENOSPC', 'EDQUOT', 'EFBIG', 'EROFS', 'EIO']

export function endsTheRun(error: unknown): boolean {
  return (
    error instanceof ConsumerError || error instanceof DatabaseError || FATAL.includes(codeOf(error) ?? '')
  )
}

/** The key is left out, as it stays the one that the files were checked under. */
function whereIs({ handle, pds }: Partial<Identity> = {}): Partial<AccountRow> {
  return { ...(handle !== undefined && { handle }), ...(pds !== undefined && { pds }) }
}

export class States {
  readonly #context: Context
  readonly #prune: boolean

  constructor(context: Context, prune: boolean) {
    this.#context = context
    this.#prune = prune
  }

  /** Whether the account has been fetched or has gone, so that a wrong word on it would cost something. */
  isHeld(did: string): boolean {
    const state = this.#context.folder.ledger.account(did)?.state
    return state !== undefined && state !== 'pending'
  }

  isStatusDue(did: string): boolean {
    const row = this.#context.folder.ledger.account(did)
    // The next round is half a day off, and must not be too late.
    const lifetime = STATUS_LIFETIME.folder * (this.#context.watch ? 0.75 : 1)
    return row?.state === 'active' && isStatusDue(row.activeAt ?? undefined, lifetime, Date.now())
  }

  /** The result of an account that needs no work. */
  resultFor(account: string, did: string): SyncResult {
    const { ledger, journal } = this.#context.folder
    const row = ledger.account(did)
    if (row && hasGone(row)) return { account, did, outcome: 'inactive', status: row.state }
    return {
      account,
      did,
      outcome: 'unchanged',
      rev: journal.head(did)?.rev ?? ledger.files(did)[0]?.rev ?? undefined,
    }
  }

  /** For an account that is to be fetched, and must not be forgotten before then. */
  add(did: string): void {
    this.#put(did, {})
  }

  /** For an account whose PDS has just served its repo, or confirmed the held version. */
  noteSource({ did, pds }: Identity): void {
    const { ledger } = this.#context.folder
    if (!ledger.account(did)) this.add(did)
    ledger.putAccount({ ...(ledger.account(did) ?? newAccount(did)), pds: pds ?? null })
  }

  /** For an account whose files are current. */
  activate(identity: Identity, statusChecked: boolean): void {
    const { handle = null, pds = null, signingKey: key = null } = identity
    const checked = statusChecked ? { activeAt: Date.now() } : {}
    const columns = { handle, pds, key, ...checked, state: 'active', told: null, error: null }
    this.#put(identity.did, columns, this.#context.tellsIdentities)
  }

  /** For an account that has gone, on the word of its PDS or of a tombstone. */
  async retire(account: string, did: string, status: string, identity?: Identity): Promise<void> {
    const { folder, courier, results, isFed } = this.#context
    const { ledger, outbox, paths } = folder
    const parcel = outbox.begin(did, 'account')
    const prunes = this.#prune && !isPassingStatus(status)
    // Once its files are deleted, what it deletes before it returns cannot be listed, so its rows have to be dropped now.
    const losesFiles = prunes && ledger.files(did).some(({ ending }) => existsSync(paths.fileOf(did, ending)))
    if (isFed && (losesFiles || ledger.account(did)?.told !== status))
      parcel.add(encodeText(jsonLine({ action: 'account', did, status })))
    this.#put(did, {
      ...whereIs(identity),
      state: status,
      told: isFed ? status : null,
      activeAt: null,
      error: null,
    })
    ledger.oweHandle(did)
    // Whoever is told that it has gone may drop its records.
    for (const row of ledger.files(did))
      ledger.putFile({ ...(prunes ? newFile(did, row.ending) : row), restate: 1 })
    const place = parcel.post()
    if (place !== undefined || prunes) await courier.handOver(place)
    if (prunes) await this.#deleteFiles(did)
    if (prunes) await folder.erase(did)
    this.#context.watch?.checked(did, {})
    results.add({ account, did, status, outcome: 'inactive' })
  }

  /** Throws a fault that is not this account's alone. */
  fail(account: string, did: string | undefined, error: unknown, identity?: Identity): void {
    const { folder, results, signal, watch } = this.#context
    signal.throwIfAborted()
    if (endsTheRun(error)) throw error
    const isTriedAgain = did !== undefined && watch?.failed(did)
    const isUnknown = error instanceof GatewayError && error.witness === 'directory' && !isTriedAgain
    // A DID that has never resolved and that the directory does not know is a mistake in a list.
    if (did !== undefined && isUnknown && !this.isHeld(did) && !folder.ledger.account(did)?.pds) {
      if (watch || folder.ledger.account(did)) folder.ledger.forgetAccount(did)
    } else if (did !== undefined) {
      const cause = error instanceof GatewayError ? `${error.code}: ${error.message}` : messageOf(error)
      this.#put(did, { ...whereIs(identity), error: cause })
    }
    results.add({ account, did, outcome: 'failed', error: error as Error })
  }

  /** On the user's own word. */
  async remove(did: string): Promise<void> {
    const { ledger } = this.#context.folder
    await this.#context.extra?.remove(did)
    await this.#deleteFiles(did)
    ledger.forgetAccount(did)
    await this.#context.folder.erase(did)
  }

  async #deleteFiles(did: string): Promise<void> {
    const { folder, results } = this.#context
    const { ledger, paths, kept } = folder
    for (const { ending } of ledger.selections()) {
      const path = paths.fileOf(did, ending)
      const commit = (await headingOf(path))?.commit
      if (commit && commit.did !== did) {
        const aside = await kept.add(path, commit.did, ending, commit.rev ?? 'earlier')
        results.warnOf(
          did,
          `its file held the repo of another account, ${commit.did}, and is kept as ${quote(aside)}`,
        )
      }
      for (const each of [paths.nextOf(did, ending), path]) rmSync(each, { force: true })
    }
    await kept.deleteAllOf(did)
    await Promise.all([paths.root, paths.work].map(syncDirectory))
  }

  /** Every account is in a selection, so that a run with no accounts named comes back to it. */
  #put(did: string, columns: Partial<AccountRow>, isHandleTold = false): void {
    const { folder, selections } = this.#context
    const { ledger } = folder
    const old = ledger.account(did) ?? newAccount(did)
    const { handle = old.handle } = columns
    if (handle !== old.handle && !isHandleTold) ledger.oweHandle(did)
    // The directory's word alone does not change which PDS is known to have served the account.
    const pds = ledger.servedBy(did) ?? columns.pds ?? old.pds
    ledger.putAccount({ ...old, ...columns, pds })
    for (const selection of selections.of(did)) {
      selections.remember(selection)
      if (!ledger.file(did, selection.ending)) ledger.putFile(newFile(did, selection.ending))
    }
  }
}
