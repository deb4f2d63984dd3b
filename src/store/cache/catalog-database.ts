import { existsSync, mkdirSync, rmSync } from 'node:fs'
import { dirname } from 'node:path'
import type { DatabaseSync, SQLInputValue, StatementSync } from 'node:sqlite'
import { type Cancel, systemClock } from '../../runtime/clock.ts'
import { messageOf } from '../../format/errors.ts'
import type { Log } from '../../runtime/log.ts'
import { CATALOG_PAGES } from '../../runtime/memory/plan.ts'

/** Writes share a transaction for this long, as one each would cost more than the files that they describe. */
const COMMIT_AFTER = 50
const WARN_EVERY = 60_000

// The rollback journal keeps its size between transactions, so that rows can be deleted when the disk is full.
// Small pages keep it small. Without syncing, a transaction still outlives the process, if not a power cut.
const SETTINGS = `
  PRAGMA locking_mode = EXCLUSIVE;
  PRAGMA page_size = 1024;
  PRAGMA journal_mode = PERSIST;
  PRAGMA synchronous = OFF;
  PRAGMA cell_size_check = ON;
  PRAGMA cache_size = -${CATALOG_PAGES / 1024}`

/** SQLite's result codes that do not mean that the file is damaged. */
const OBSTACLES = { PERM: 3, BUSY: 5, NOMEM: 7, READONLY: 8, IOERR: 10, FULL: 13, CANTOPEN: 14 }
const IOERR_READ = 266

function isDamage(error: unknown): boolean {
  const { errcode = 0, syscall } = error as { errcode?: number; syscall?: string }
  if (syscall) return false
  return errcode === IOERR_READ || !Object.values(OBSTACLES).includes(errcode & 0xff)
}

/** The owner of the tables, which keeps a part of them in memory. */
export interface Tables {
  schema: string
  /** Reads that part afresh, as the database has been opened or closed, or has lost its last writes. */
  load(): void
  /** Writes that part, just before a commit. */
  save(): void
}

/**
 * A SQLite file whose content can be made again, so no method fails. A write that fails, as on a full disk,
 * is lost along with those since the last commit. A damaged file is deleted. While none is open, it reads as empty.
 */
export class CatalogDatabase {
  /** Goes up whenever writes may have been lost. */
  losses = 0
  readonly #path: string
  readonly #tables: Tables
  readonly #statements = new Map<string, StatementSync>()
  #connection: DatabaseSync | undefined
  /** Set while a transaction is open. */
  #cancelCommit: Cancel | undefined
  #log: Log | undefined
  #warnedAt = -Infinity
  #reloading = false

  constructor(path: string, tables: Tables) {
    this.#path = path
    this.#tables = tables
  }

  get isOpen(): boolean {
    return this.#connection !== undefined
  }

  /** Opens the file, unless it is open and still in its place. */
  ensureOpen(log: Log): void {
    this.#log = log
    if (!this.isOpen || !existsSync(this.#path)) this.#open()
    // The first try may only have found that the file is damaged.
    if (!this.isOpen) this.#open()
  }

  close(): void {
    this.#commit()
    this.#disconnect()
  }

  /** Hands the rows to `take` until it returns false. If it throws, the row counts as damage. */
  read<Row>(sql: string, values: SQLInputValue[], take: (row: Row) => boolean | void): void {
    this.#attempt((connection) => {
      for (const row of this.#prepared(connection, sql).iterate(...values)) {
        if (take(row as Row) === false) break
      }
    })
  }

  first<Row>(sql: string, ...values: SQLInputValue[]): Row | undefined {
    return this.#attempt((connection) => this.#prepared(connection, sql).get(...values) as Row | undefined)
  }

  /** Returns whether the write is now part of the transaction. */
  write(sql: string, ...values: SQLInputValue[]): boolean {
    if (!this.begin()) return false
    return this.#attempt((connection) => this.#prepared(connection, sql).run(...values)) !== undefined
  }

  /** Starts a transaction if there is none. Returns whether there is one now. */
  begin(): boolean {
    if (this.#cancelCommit) return true
    if (!this.#connection) this.losses++
    this.#attempt((connection) => {
      connection.exec('BEGIN')
      this.#cancelCommit = systemClock.after(COMMIT_AFTER, () => this.#commit())
    })
    return this.#cancelCommit !== undefined
  }

  #open(): void {
    // Node 22 prints a warning when this is loaded, which those who only import the library should not see.
    const sqlite = process.getBuiltinModule('node:sqlite')
    this.#disconnect()
    try {
      mkdirSync(dirname(this.#path), { recursive: true })
      this.#connection = new sqlite.DatabaseSync(this.#path)
      this.#connection.exec(`${SETTINGS}; BEGIN EXCLUSIVE; ${this.#tables.schema}; COMMIT`)
      this.#tables.load()
    } catch (error) {
      this.#abandon(error)
    }
  }

  #commit(): void {
    if (!this.#cancelCommit) return
    this.#tables.save()
    // A failure to save has ended the transaction.
    if (!this.#cancelCommit) return
    this.#endTransaction()
    this.#attempt((connection) => connection.exec('COMMIT'))
  }

  #endTransaction(): void {
    this.#cancelCommit?.()
    this.#cancelCommit = undefined
  }

  #prepared(connection: DatabaseSync, sql: string): StatementSync {
    let statement = this.#statements.get(sql)
    if (!statement) this.#statements.set(sql, (statement = connection.prepare(sql)))
    return statement
  }

  #attempt<T>(step: (connection: DatabaseSync) => T): T | undefined {
    if (!this.#connection) return undefined
    try {
      return step(this.#connection)
    } catch (error) {
      if (!isDamage(error) && this.#rollBack(this.#connection)) this.#warn(error)
      else this.#abandon(error)
      return undefined
    }
  }

  /** Returns whether the database can still be read. */
  #rollBack(connection: DatabaseSync): boolean {
    this.#endTransaction()
    this.losses++
    try {
      if (connection.isTransaction) connection.exec('ROLLBACK')
    } catch {
      return false
    }
    // A reload that fails comes back here, and must not recurse.
    if (this.#reloading) return false
    this.#reloading = true
    this.#tables.load()
    this.#reloading = false
    return true
  }

  #abandon(error: unknown): void {
    this.#disconnect()
    if (!isDamage(error)) return this.#warn(error)
    this.#log?.warn({ reason: messageOf(error) }, "the cache's catalog is damaged, and is made again")
    try {
      for (const path of [this.#path, `${this.#path}-journal`]) rmSync(path, { force: true })
    } catch (failure) {
      this.#warn(failure)
    }
  }

  #disconnect(): void {
    this.#endTransaction()
    this.losses++
    this.#statements.clear()
    this.#connection?.close()
    this.#connection = undefined
    this.#tables.load()
  }

  #warn(error: unknown): void {
    if (systemClock.now() - this.#warnedAt < WARN_EVERY) return
    this.#warnedAt = systemClock.now()
    this.#log?.warn(
      { reason: messageOf(error) },
      "the cache's catalog cannot be written, as when the disk is full or another gateway uses the same folder. Until it can, files are looked up in their folders, nothing new is evicted, and --follow does not begin",
    )
  }
}
