// How an account goes from one state to another, and what the consumer and the files see of that.
import { rmSync } from 'node:fs'
import { codeOf, GatewayError } from '../errors.ts'
import { headingOf } from '../files/saved-repo.ts'
import { DatabaseError } from '../folder/database.ts'
import { type AccountRow, type AccountState, newAccount, newFile } from '../folder/ledger.ts'
import type { Identity } from '../format/account/did-document.ts'
import { encodeText, quote } from '../format/bytes/text.ts'
import { messageOf } from '../format/errors.ts'
import { jsonLine } from '../format/repo/record.ts'
import type { Context } from './context.ts'
import { DeliveryError } from './deliver.ts'

/** Faults of this machine, which the next account would meet too. */
const FATAL = ['ENOSPC', 'EDQUOT', 'EFBIG', 'EROFS', 'EIO']

export function endsTheRun(error: unknown): boolean {
  return (
    error instanceof DeliveryError || error instanceof DatabaseError || FATAL.includes(codeOf(error) ?? '')
  )
}

function columnsOf(identity: Identity | undefined): Partial<AccountRow> {
  if (!identity) return {}
  const { handle = null, pds = null, signingKey: key = null } = identity
  return { handle, pds, key }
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

  /** For an account whose files are current. */
  activate(identity: Identity, statusChecked: boolean): void {
    const checked = statusChecked ? { activeAt: Date.now() } : {}
    this.#put(identity.did, { ...columnsOf(identity), ...checked, state: 'active', told: null, error: null })
  }

  /** For an account that has gone, on the word of its PDS or of a tombstone. */
  async retire(account: string, did: string, status: string, identity?: Identity): Promise<void> {
    const { folder, courier, results, isFed } = this.#context
    const { ledger, outbox } = folder
    const parcel = outbox.begin(did)
    if (isFed && ledger.account(did)?.told !== status)
      parcel.add(encodeText(jsonLine({ action: 'account', did, status })))
    const { handle, pds } = columnsOf(identity)
    const where = identity && { handle, pds }
    this.#put(did, {
      ...where,
      state: status as AccountState,
      told: isFed ? status : null,
      activeAt: null,
      error: null,
    })
    // Whoever is told that it has gone may drop its records.
    for (const row of ledger.files(did))
      ledger.putFile({ ...(this.#prune ? newFile(did, row.ending) : row), restate: 1 })
    const place = parcel.post()
    if (place !== undefined || this.#prune) await courier.handOver(place)
    if (this.#prune) await this.#deleteFiles(did)
    results.add({ account, did, status, outcome: 'inactive' })
  }

  /** Throws a fault that is not this account's alone. */
  fail(account: string, did: string | undefined, error: unknown, identity?: Identity): void {
    const { folder, results, signal } = this.#context
    signal.throwIfAborted()
    if (endsTheRun(error)) throw error
    const isUnknown = error instanceof GatewayError && error.witness === 'directory'
    // A DID that was never fetched and that the directory does not know is a mistake in a list.
    if (did !== undefined && isUnknown && !this.isHeld(did)) {
      if (folder.ledger.account(did)) folder.ledger.forgetAccount(did)
    } else if (did !== undefined) {
      const cause = error instanceof GatewayError ? `${error.code}: ${error.message}` : messageOf(error)
      this.#put(did, { ...(identity && { handle: identity.handle ?? null }), error: cause })
    }
    results.add({ account, did, outcome: 'failed', error: error as Error })
  }

  /** On the user's own word. */
  async remove(did: string): Promise<void> {
    const { ledger, database } = this.#context.folder
    await this.#deleteFiles(did)
    ledger.forgetAccount(did)
    await database.saved()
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
  }

  /** Every account is in a selection, so that a run with no accounts named comes back to it. */
  #put(did: string, columns: Partial<AccountRow>): void {
    const { folder, selections } = this.#context
    const { ledger } = folder
    ledger.putAccount({ ...(ledger.account(did) ?? newAccount(did)), ...columns })
    for (const selection of selections.of(did)) {
      selections.remember(selection)
      if (!ledger.file(did, selection.ending)) ledger.putFile(newFile(did, selection.ending))
    }
  }
}
