// All that a server which follows keeps of one account.
import { hash } from 'node:crypto'
import { memoized } from '../../format/bytes/memo.ts'
import type { AccountRow } from '../../runtime/account-row.ts'

/** The version that the account's copy and its journal lead to. */
export interface StoredTip {
  cid: string
  rev: string | undefined
  root: string | undefined
  /** The key under which its signature held. */
  key: string | undefined
}

/** A mirror's copy of a repo, as STAR-lite under zstd. */
export interface Copy {
  /** Of its row among the bodies, or of its file. */
  id: number
  isFile: boolean
  length: number
  /** The CRC-32 of a row's bytes. A file has checksums of its own. */
  checksum: number
  cid: string
  rev: string | undefined
  /** The PDS that served or confirmed it. */
  pds: string
  /** When it was last known to be the latest, if the account's row does not say. */
  confirmedAt: number | undefined
}

/** The commits from the stream. Each names the one before it, so they need no index. */
export interface Journal {
  lastId: number
  commits: number
  bytes: number
}

/** Entries are never changed in place. */
export interface Entry {
  readonly row: AccountRow
  readonly tip?: StoredTip
  readonly copy?: Copy
  /** How many records the tip has in each collection, by `collectionId`. An account that has gone has none. */
  readonly collections?: ReadonlyMap<number, number>
  readonly journal?: Journal
  /** The latest rev that is proven to have removed a record. No version below it is served. */
  readonly floor?: string
  /** The status that someone upstream has given it, until its PDS says otherwise. It is not served meanwhile. */
  readonly withheldAs?: string
  /** When its journal has to be applied and dropped, and any copy below its floor deleted. */
  readonly upkeepAt?: number
}

/** One commit of a journal. */
export interface JournalCommit {
  id: number
  /** The id of the account's commit before it, or 0. */
  previous: number
  /** The rev that it follows. */
  since: string
  /** The body of a CAR. */
  blocks: Uint8Array
}

const PLC = 'did:plc:'
/** Sorts after every character of a DID. */
const OTHER = '~'

/** An account's key in the database. Keys sort as their DIDs do, and most are a quarter shorter. */
export function keyOf(did: string): string {
  return did.startsWith(PLC) ? did.slice(PLC.length) : did < PLC ? '' : OTHER + did
}

export function didOf(key: string): string {
  return key.startsWith(OTHER) ? key.slice(OTHER.length) : PLC + key
}

const idAsText = memoized((nsid) => hash('sha256', nsid).slice(0, 12))

/** 48 bits of the NSID's hash. To match another's on purpose would gain no more than writing to that collection does. */
export function collectionId(nsid: string): number {
  return parseInt(idAsText(nsid), 16)
}
