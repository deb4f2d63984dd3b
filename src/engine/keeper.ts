// What the engine needs of whatever stores the accounts. It is the engine's only way to a disk.
import type { Identity } from '../format/account/did-document.ts'
import { messageOf } from '../format/errors.ts'
import type { Session } from '../net/identity/session.ts'
import type { AccountRow, NoteName } from '../runtime/account-row.ts'
import type { Slot } from '../runtime/concurrency/scheduler.ts'
import { GatewayError } from '../runtime/errors.ts'
import type { CommitProof } from './commit.ts'
import type { Tip } from './machine/account.ts'
import type { Failed, VisitPlan, Updated } from './machine/messages.ts'

/** The single values that the engine stores. */
export interface Notes {
  get(name: NoteName): string | undefined
  set(name: NoteName, value: string | undefined): void
}

/** The accounts' rows. */
export interface Rows {
  get(did: string): AccountRow | undefined
  /** `old` is the row that it replaces, if there is one. */
  put(account: AccountRow, old: AccountRow | undefined): void
  /** Drops the row of an account that has no copy. */
  forget(did: string): void
  /** Those that the run is for, in the order of their DIDs. Rows may be written meanwhile. */
  all(): Iterable<AccountRow>
  /** The first to be due, now or later, of those that are held or of those that are pending. */
  nextDue(areHeld: boolean, limit: number): { did: string; dueAt: number }[]
  didsWithHandle(handle: string): string[]
}

export type Fetched = Pick<Updated, 'outcome' | 'rev'> & { received: number }

/**
 * What the driver needs. All that one synchronous step writes, through any of these methods, has to be saved together or
 * not at all. The methods that return a promise take a lock on the account's copy.
 */
export interface AccountKeeper {
  readonly rows: Rows
  readonly notes: Notes

  tipOf(did: string): Tip | undefined
  hasCopy(did: string): boolean
  /** Whether a fault is this machine's or the consumer's, and so ends the run and not one account's visit. */
  isFatal(error: unknown): boolean
  /** Whether the consumer or the disk is so slow that no more should be fetched. */
  isBackedUp(): boolean

  /** Stores a commit that follows the tip, and lists its changes. */
  append(did: string, proof: CommitProof): void
  /** For a keeper that serves its copies: a signed commit has removed a record, whether or not it can be appended. */
  noteDelete?(did: string, rev: string): void
  /** Whether the copy is as it was left, and nothing is left to be done for an account with this status. It makes no call. */
  isIntact(did: string, status: string): Promise<boolean>
  /** Tells the consumer at once that the account has gone. It may go on to delete the copy. `isModerated` if that is not its PDS's word. */
  retire(did: string, status: string, isModerated: boolean): Promise<void>
  /** Deletes the copy and the row. */
  erase(did: string): Promise<void>
}

/** A keeper that the engine fills by visits of its own. The cache is filled by its clients' requests, so it needs less. */
export interface Keeper extends AccountKeeper {
  /** Whether a copy that has a list's rev is thereby complete. A backup also has blobs. */
  readonly trustsLists: boolean

  /** The URL of the PDS that served the copy, if that is known. */
  servedBy(did: string): string | undefined
  /** Whether the record with this key is kept. */
  wants(key: Uint8Array): boolean
  /** Whether it takes one more account of that host. */
  hasRoomFor(host: string): boolean
  /** The commit that its own host lists for an account that is not to be fetched. */
  noteListed?(did: string, cid: string, rev: string): void

  /** Whether the copy has that rev, if one is given, signed by that identity. If so, the consumer is told the handle. */
  checkWithoutPds(identity: Identity, rev: string | undefined): Promise<boolean>
  /** Brings the copy up to its host's version. Undefined if the account is new, and the room for it has run out meanwhile. */
  fetch(session: Session, plan: VisitPlan, slot: Slot): Promise<Fetched | undefined>
  /** Fetches whatever is kept beside the repo, with retries of its own. Resolves to the bytes received. */
  fetchRest(session: Session, slot: Slot): Promise<number>
}

/** Throws a fault that is not one account's alone. */
export function rethrowIfFatal(error: unknown, keeper: AccountKeeper, signal: AbortSignal): undefined {
  signal.throwIfAborted()
  if (keeper.isFatal(error)) throw error
}

/** One account's fault as a result. Any other is thrown. */
export function failureOf(error: unknown, keeper: AccountKeeper, signal: AbortSignal): Failed {
  rethrowIfFatal(error, keeper, signal)
  const isOurs = error instanceof GatewayError
  const message = isOurs ? `${error.code}: ${error.message}` : messageOf(error)
  return { is: 'failed', error: error as Error, message, isUnknown: isOurs && error.witness === 'directory' }
}
