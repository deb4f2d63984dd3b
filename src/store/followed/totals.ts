// The sums over all entries. They are stored with each transaction, so a restart counts nothing.
import { hostOf } from '../../format/account/did-document.ts'
import { hasGone } from '../../format/account/status.ts'
import type { Entry } from './entry.ts'

/** About what the database takes for an account beside its copy, and how much of a page the packed copies leave unused. */
const OVERHEAD = { perAccount: 400, packed: 1.15 }
const STATUSES = ['deactivated', 'deleted', 'suspended', 'takendown']

export interface Totals {
  /** `held` has a copy, and `pending` and `failed` have none yet. The rest have gone, most of them under their status. */
  accounts: Record<string, number>
  /** Those that have a question open. */
  inDoubt: number
  /** The disk that the accounts and their copies take, and their journals. */
  bytes: number
  journalBytes: number
  /** The last id that has been given to a body, a file or a commit. */
  lastId: number
}

/** What the copies from one host take. */
export interface HostUsage {
  accounts: number
  bytes: number
}

export function noTotals(): Totals {
  return { accounts: {}, inDoubt: 0, bytes: 0, journalBytes: 0, lastId: 0 }
}

function kindOf({ row, copy }: Entry): string {
  if (hasGone(row)) return STATUSES.includes(row.status) ? row.status : 'inactive'
  return copy ? 'held' : row.error === null ? 'pending' : 'failed'
}

function bytesOf({ copy }: Entry): number {
  return OVERHEAD.perAccount + (copy ? Math.ceil(copy.length * (copy.isFile ? 1 : OVERHEAD.packed)) : 0)
}

/** The part of `bytes` that accounts take while they wait for their first visit. */
export function pendingBytesOf({ accounts }: Totals): number {
  return OVERHEAD.perAccount * (accounts.pending ?? 0)
}

/** Adds the entry to the totals, or with -1 takes it away. */
export function count(totals: Totals, entry: Entry, sign: 1 | -1): void {
  const kind = kindOf(entry)
  totals.accounts[kind] = (totals.accounts[kind] ?? 0) + sign
  totals.inDoubt += entry.row.asks === 0 ? 0 : sign
  totals.bytes += sign * bytesOf(entry)
  totals.journalBytes += sign * (entry.journal?.bytes ?? 0)
}

/** The name of the note that has a host's usage. */
export function usageNoteOf(host: string): `usage ${string}` {
  return `usage ${host}`
}

/** The note that an entry's copy counts in, and what that is to be afterwards. */
export function countForHost(
  entry: Entry,
  sign: 1 | -1,
  usageIn: (note: string) => HostUsage,
): [string, HostUsage] | undefined {
  if (!entry.copy) return undefined
  const note = usageNoteOf(hostOf({ did: entry.row.did, pds: entry.copy.pds }))
  const { accounts, bytes } = usageIn(note)
  return [note, { accounts: accounts + sign, bytes: bytes + sign * bytesOf(entry) }]
}
