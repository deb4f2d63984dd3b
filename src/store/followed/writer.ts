// The one connection that writes. A mirror has it on a thread of its own, where its syncs hold up no request.
import type { DatabaseSync, StatementSync } from 'node:sqlite'
import { connect, DatabaseError } from '../sqlite.ts'
import { faultOf, FORMAT, TABLES, type Write, WRITES } from './schema.ts'

/** Larger pages waste less between packed copies, and cost more for each account that changes. */
const PAGE_SIZE = { withCopies: 16_384, without: 4096 }
/** KiB of pages that SQLite keeps in memory. */
const PAGE_CACHE = { withCopies: 8192, without: 512 }
/** The log is copied into the database, and both are synced, at so many pages. */
const CHECKPOINT_PAGES = { withCopies: 4000, without: 1000 }
const BUSY_TIMEOUT = 5000

export interface WriterSettings {
  path: string
  /** A mirror's database has the copies too, and another connection that reads it. */
  hasCopies: boolean
}

export class Writer {
  readonly sqlite: DatabaseSync
  readonly #path: string
  readonly #statements = new Map<keyof typeof WRITES, StatementSync>()

  /** Makes the database if there is none. Throws a `DatabaseError`. */
  constructor({ path, hasCopies }: WriterSettings) {
    this.#path = path
    let sqlite: DatabaseSync | undefined
    try {
      this.sqlite = sqlite = connect(path)
      this.#prepare(hasCopies)
    } catch (error) {
      sqlite?.close()
      throw faultOf(path, error)
    }
  }

  /** In one transaction. After a failure nothing of it has been written, so it can be tried again. */
  apply(writes: Iterable<Write>): void {
    try {
      this.sqlite.exec('BEGIN IMMEDIATE')
      for (const [name, ...values] of writes) this.#statement(name).run(...values)
      this.sqlite.exec('COMMIT')
    } catch (error) {
      if (this.sqlite.isTransaction) this.sqlite.exec('ROLLBACK')
      throw faultOf(this.#path, error)
    }
  }

  /** The log holds pages as they used to be, with the records that have been deleted since. */
  emptyLog(): void {
    try {
      this.sqlite.exec('PRAGMA wal_checkpoint(TRUNCATE)')
    } catch (error) {
      throw faultOf(this.#path, error)
    }
  }

  close(): void {
    this.sqlite.close()
  }

  #prepare(hasCopies: boolean): void {
    const { sqlite } = this
    const kind = hasCopies ? 'withCopies' : 'without'
    // With no other connection, SQLite needs no shared memory, and keeps other processes out.
    sqlite.exec(hasCopies ? `PRAGMA busy_timeout = ${BUSY_TIMEOUT}` : 'PRAGMA locking_mode = EXCLUSIVE')
    const format = Number(sqlite.prepare('PRAGMA user_version').get()?.user_version)
    if (format > FORMAT)
      throw new DatabaseError(
        this.#path,
        `it is of format ${format}, which needs a later release of star-lite`,
      )
    // A power cut may lose the last transactions, and the stream's cursor with them, so their events come again.
    sqlite.exec(`PRAGMA page_size = ${PAGE_SIZE[kind]}; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
      PRAGMA secure_delete = ON; PRAGMA cache_size = -${PAGE_CACHE[kind]}; PRAGMA temp_store = MEMORY;
      PRAGMA wal_autocheckpoint = ${CHECKPOINT_PAGES[kind]}`)
    if (format < FORMAT) sqlite.exec(`BEGIN IMMEDIATE; ${TABLES}; COMMIT`)
    for (const name of Object.keys(WRITES)) this.#statement(name as keyof typeof WRITES)
  }

  #statement(name: keyof typeof WRITES): StatementSync {
    let statement = this.#statements.get(name)
    if (!statement) this.#statements.set(name, (statement = this.sqlite.prepare(WRITES[name])))
    return statement
  }
}
