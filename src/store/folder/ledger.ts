// What a synced folder knows of its selections, accounts and files.
import { LRUCache } from 'lru-cache'
import { hasGone } from '../../format/account/status.ts'
import { type AccountRow, isSameRow } from '../../runtime/account-row.ts'
import type { Database } from './database.ts'

/** An account's place in a selection. It has one even while it has no file. */
export interface FileRow {
  did: string
  ending: string
  /** The version that was last saved, and so the one that a consumer's changes lead to. */
  cid: string | null
  rev: string | null
  /** The CID of that version's tree, if it has been noted. */
  root: string | null
  records: number | null
  /** While the file has this stamp, it is known to be sound and to hold that version. */
  stamp: string | null
  /** The commit whose signature has held. It differs from `cid` if someone else has put the file there. */
  signed: string | null
  /** The key under which it held, and the URL of the PDS that served or confirmed it. */
  key: string | null
  servedBy: string | null
  /** Of an account's files, the one with the highest was brought up to date last. */
  serial: number
  /** The consumer may lack records that have not changed, so all of them are to be listed. */
  restate: 0 | 1
}

/** A set of files, one for each of its accounts. */
export interface SelectionRow {
  ending: string
  /** None means the whole repo. Undefined for files that were taken in, and whose names do not say. */
  collections: string[] | undefined
  /** Those of the collections in which no account has had a record. */
  empty: string[] | undefined
}

/**
 * `takenIn`: the files that were there before the database have their rows.
 * `fed`: changes have been taken from this folder, so from then on they are always kept.
 * `unlisted`: records have been saved whose changes were not kept.
 */
export type Mark = 'takenIn' | 'fed' | 'unlisted'

const PAGE = 500
/** How many accounts' files are remembered. A visit or a commit asks for them a dozen times in a row. */
const RECENT_ACCOUNTS = 256
const TABLES_BY_ACCOUNT = ['files', 'accounts', 'told', 'heads', 'commits', 'strays']

/** For an account that is known only from a file. */
export function foundAccount(did: string): AccountRow {
  const unknown = {
    activeAt: null,
    error: null,
    handle: null,
    pds: null,
    key: null,
    checkedAt: null,
    era: null,
  }
  const nothingAsked = { dueAt: null, asks: 0, failures: 0, rechecks: 0, signedRev: null, hintedRev: null }
  return { did, status: 'active', keyAt: 0, ...unknown, ...nothingAsked }
}

export function newFile(did: string, ending: string): FileRow {
  return {
    did,
    ending,
    cid: null,
    rev: null,
    root: null,
    records: null,
    stamp: null,
    signed: null,
    key: null,
    servedBy: null,
    serial: 0,
    restate: 0,
  }
}

export class Ledger {
  readonly #database: Database
  readonly #recentFiles = new LRUCache<string, readonly FileRow[]>({ max: RECENT_ACCOUNTS })
  readonly #marks = new Map<Mark, boolean>()
  #census: Map<string, number> | undefined

  constructor(database: Database) {
    this.#database = database
  }

  has(mark: Mark): boolean {
    if (!this.#marks.has(mark))
      this.#marks.set(
        mark,
        this.#database.get('SELECT 1 FROM marks WHERE name = :mark', { mark }) !== undefined,
      )
    return this.#marks.get(mark) === true
  }

  set(mark: Mark, isSet: boolean): void {
    if (this.has(mark) === isSet) return
    const sql = isSet ? 'INSERT INTO marks VALUES (:mark)' : 'DELETE FROM marks WHERE name = :mark'
    this.#database.write(sql, { mark })
    this.#marks.set(mark, isSet)
  }

  /** In the order in which they were begun. */
  selections(): SelectionRow[] {
    type Stored = { ending: string; collections: string | null; empty: string | null }
    const listOf = (json: string | null): string[] | undefined =>
      json === null ? undefined : (JSON.parse(json) as string[])
    return this.#database
      .all<Stored>('SELECT ending, collections, empty FROM selections ORDER BY id')
      .map(({ ending, collections, empty }) => ({
        ending,
        collections: listOf(collections),
        empty: listOf(empty),
      }))
  }

  putSelection({ ending, collections, empty }: SelectionRow): void {
    this.#database.write(
      `INSERT INTO selections (ending, collections, empty) VALUES (:ending, :collections, :empty)
       ON CONFLICT (ending) DO UPDATE SET collections = :collections, empty = :empty`,
      { ending, collections: JSON.stringify(collections) ?? null, empty: JSON.stringify(empty) ?? null },
    )
  }

  /** Returns whether it was ahead of another for some account, whose other files are then marked to be restated. */
  forgetSelection(ending: string): boolean {
    const behind = `ending != :ending AND EXISTS (SELECT 1 FROM files AS ended WHERE ended.did = files.did
      AND ended.ending = :ending AND ended.serial > files.serial AND ended.cid IS NOT files.cid)`
    const wasAhead =
      this.#database.get(`SELECT 1 FROM files WHERE ${behind} LIMIT 1`, { ending }) !== undefined
    this.#database.write(`UPDATE files SET restate = 1 WHERE ${behind}`, { ending })
    this.#database.write('DELETE FROM files WHERE ending = :ending', { ending })
    this.#database.write('DELETE FROM selections WHERE ending = :ending', { ending })
    for (const table of TABLES_BY_ACCOUNT)
      this.#database.write(`DELETE FROM ${table} WHERE did NOT IN (SELECT did FROM files)`)
    this.#census = undefined
    this.#recentFiles.clear()
    return wasAhead
  }

  account(did: string): AccountRow | undefined {
    return this.#database.get('SELECT * FROM accounts WHERE did = :did', { did })
  }

  /** In the order of their DIDs. Rows may be written meanwhile. */
  *accounts(after = ''): Generator<AccountRow, void> {
    for (;;) {
      const sql = `SELECT * FROM accounts WHERE did > :after ORDER BY did LIMIT ${PAGE}`
      const page = this.#database.all<AccountRow>(sql, { after })
      yield* page
      if (page.length < PAGE) return
      after = page[PAGE - 1].did
    }
  }

  /** The first to be due, of the accounts that are held or of those that are pending. */
  nextDue(areHeld: boolean, limit: number): { did: string; dueAt: number }[] {
    const sql = `SELECT did, dueAt FROM accounts WHERE (status != 'pending') = :areHeld AND dueAt >= 0
      ORDER BY dueAt LIMIT :limit`
    return this.#database.all(sql, { areHeld: Number(areHeld), limit })
  }

  /** Makes all that an earlier run left due at once. Its clock may have been wrong, and its hosts may be back. */
  makeAllDue(now: number): void {
    const database = this.#database
    // A new account has only a few tries, which a series of restarts must not use up.
    if (database.get('SELECT 1 FROM accounts WHERE dueAt != 0 LIMIT 1'))
      database.write(
        "UPDATE accounts SET dueAt = 0, failures = iif(status = 'pending', 0, failures) WHERE dueAt != 0",
      )
    if (database.get('SELECT 1 FROM heads WHERE dueAt > :now LIMIT 1', { now }))
      database.write('UPDATE heads SET dueAt = :now WHERE dueAt > :now', { now })
  }

  /** Whether no account of the selection has been fetched yet, and some are due. */
  isUnbegun(ending: string): boolean {
    const sql = `SELECT max(cid) IS NULL AND max(dueAt) IS NOT NULL AS isUnbegun
      FROM files JOIN accounts USING (did) WHERE ending = :ending`
    return this.#database.get<{ isUnbegun: number }>(sql, { ending })?.isUnbegun === 1
  }

  didsWithHandle(handle: string): string[] {
    return this.#database
      .all<{ did: string }>('SELECT did FROM accounts WHERE handle = :handle', { handle })
      .map(({ did }) => did)
  }

  /** `old` is the row that it replaces, or null if there is none. */
  putAccount(row: AccountRow, old: AccountRow | null = this.account(row.did) ?? null): void {
    this.#count(old, -1)
    this.#count(row, 1)
    const sql = `REPLACE INTO accounts VALUES (:did, :status, :activeAt, :dueAt, :asks, :failures, :error, :handle,
      :pds, :key, :keyAt, :rechecks, :signedRev, :hintedRev, :checkedAt, :era)`
    this.#database.write(sql, { ...row })
  }

  forgetAccount(did: string): void {
    this.#count(this.account(did), -1)
    this.#recentFiles.delete(did)
    for (const table of TABLES_BY_ACCOUNT)
      this.#database.write(`DELETE FROM ${table} WHERE did = :did`, { did })
  }

  /** How many accounts have each status. One whose last try failed counts under `error`, unless it has gone. */
  get census(): ReadonlyMap<string, number> {
    if (this.#census) return this.#census
    this.#census = new Map()
    const sql =
      'SELECT status, max(error) AS error, count(*) AS count FROM accounts GROUP BY status, error IS NULL'
    for (const row of this.#database.all<AccountRow & { count: number }>(sql)) this.#count(row, row.count)
    return this.#census
  }

  #count(row: AccountRow | null | undefined, change: number): void {
    if (!row || !this.#census) return
    const status = row.error !== null && !hasGone(row) ? 'error' : row.status
    this.#census.set(status, (this.#census.get(status) ?? 0) + change)
  }

  /** The records in the files of the active accounts, counting the largest of each account's files. */
  get records(): number {
    const each =
      "SELECT max(records) AS records FROM files JOIN accounts USING (did) WHERE status = 'active' GROUP BY did"
    return this.#database.get<{ all: number }>(`SELECT total(records) AS "all" FROM (${each})`)?.all ?? 0
  }

  /** Has every record of the selection listed again. */
  restate(ending: string): void {
    this.#database.write('UPDATE files SET restate = 1 WHERE ending = :ending', { ending })
    this.#recentFiles.clear()
  }

  /** The one that was brought up to date last comes first. */
  files(did: string): readonly FileRow[] {
    const database = this.#database
    database.requireUsable()
    return (
      this.#recentFiles.get(did) ??
      this.#remember(did, database.all('SELECT * FROM files WHERE did = :did', { did }))
    )
  }

  file(did: string, ending: string): FileRow | undefined {
    return this.files(did).find((row) => row.ending === ending)
  }

  putFile(row: FileRow): void {
    const { did, ending } = row
    if (isSameRow(this.file(did, ending), row)) return
    const others = this.files(did).filter((other) => other.ending !== ending)
    const sql = `REPLACE INTO files
      VALUES (:did, :ending, :cid, :rev, :records, :stamp, :signed, :serial, :restate, :root, :key, :servedBy)`
    this.#database.write(sql, { ...row })
    this.#remember(did, [...others, row])
  }

  #remember(did: string, rows: FileRow[]): FileRow[] {
    rows.sort((a, b) => b.serial - a.serial || (a.ending < b.ending ? -1 : 1))
    this.#recentFiles.set(did, rows)
    return rows
  }

  /** Whether any account has been fetched, or was found in the folder. */
  get isFilled(): boolean {
    return this.#database.get("SELECT 1 FROM accounts WHERE status = 'active' LIMIT 1") !== undefined
  }

  /** Whether the host is known to send the whole repo when it is asked for a diff. */
  lacksDiffs(host: string): boolean {
    return this.#database.get('SELECT 1 FROM hostsWithoutDiffs WHERE host = :host', { host }) !== undefined
  }

  setLacksDiffs(host: string, lacks: boolean): void {
    if (this.lacksDiffs(host) === lacks) return
    const sql = lacks
      ? 'INSERT INTO hostsWithoutDiffs VALUES (:host)'
      : 'DELETE FROM hostsWithoutDiffs WHERE host = :host'
    this.#database.write(sql, { host })
  }
}
