// Clears the last traces of an account's records from the database's files.
//
// SQLite zeroes the rows that are deleted, but their text outlives them in two places: in the log or journal, and in the
// unused parts of pages that a row has been moved out of. So the tables are written afresh, and the log is emptied.
import type { Cancel, Clock } from '../../runtime/clock.ts'
import type { Database } from './database.ts'

/** The tables that hold records, each with the column that does. */
const RECORD_COLUMNS = { batches: 'lines', commits: 'blocks' }
/** A rewrite blocks the thread, so it is put off while a table is larger than this. */
const MAX_REWRITE = { bytes: 16 << 20, rows: 50_000 }
/** After a pass the thread is left alone for so many times as long as that took. */
const SPACING = 4
const RETRY_DELAY = 1000
/** Finding that a table is too large takes a scan of it. */
const AFTER_TOO_LARGE = 15_000

/** An account has a row in `marks` until it has been erased, so the next run finishes what a killed one began. */
const MARKED = "FROM marks WHERE name GLOB 'erase *'"
/** Changes that a consumer has yet to take are never dropped. */
const DELIVERED = `${MARKED} AND NOT EXISTS (SELECT 1 FROM outbox WHERE did = substr(name, 7))`

export class Eraser {
  /** Whether an account's traces have to wait until a table has shrunk. */
  isPutOff = false
  readonly #database: Database
  readonly #clock: Clock
  readonly #warn: (message: string) => void
  /** A killed run may have left one. */
  #hasOldLog = true
  #hasWarned = false
  #nextPass: PromiseWithResolvers<void> | undefined
  #notBefore = 0
  #cancel: Cancel | undefined

  constructor(database: Database, clock: Clock, warn: (message: string) => void) {
    this.#database = database
    this.#clock = clock
    this.#warn = warn
    this.#passAfter(0)
  }

  /** All who call before the next pass share it. What that cannot do yet is tried again, with no one waiting. */
  async erase(did: string): Promise<void> {
    this.#database.write("REPLACE INTO marks VALUES ('erase ' || :did)", { did })
    if (!this.#nextPass) this.#passAfter(0)
    await (this.#nextPass ??= Promise.withResolvers()).promise
    await this.#database.saved()
  }

  close(): void {
    this.#pass()
    this.#cancel?.()
  }

  #passAfter(delay: number): void {
    this.#cancel?.()
    this.#cancel = this.#clock.after(Math.max(delay, this.#notBefore - this.#clock.now()), () => this.#pass())
  }

  #pass(): void {
    const database = this.#database
    const start = this.#clock.now()
    let delay = RETRY_DELAY
    try {
      // A log that a reader keeps from being emptied would grow with each rewrite.
      this.#hasOldLog &&= !database.emptyLog()
      if (!this.#hasOldLog && database.get(`SELECT 1 ${DELIVERED}`)) {
        this.isPutOff = !this.#rewriteTables()
        if (this.isPutOff) delay = AFTER_TOO_LARGE
        else database.write(`DELETE ${DELIVERED}`)
        this.#hasOldLog = !database.emptyLog()
      }
      const end = this.#clock.now()
      this.#notBefore = end + Math.min(SPACING * (end - start), RETRY_DELAY)
      if (this.#hasOldLog || database.get(`SELECT 1 ${MARKED}`)) this.#passAfter(delay)
      if (this.#hasOldLog && this.#nextPass && !this.#hasWarned)
        this.#warn(
          "another program is reading the folder's database, so deleted records stay in its files until that ends",
        )
      this.#hasWarned = this.#hasOldLog && (this.#hasWarned || this.#nextPass !== undefined)
    } catch {
      // The database keeps its failure, and throws it at whoever uses it next.
    }
    this.#nextPass?.resolve()
    this.#nextPass = undefined
  }

  /** False if one is too large for now. */
  #rewriteTables(): boolean {
    const database = this.#database
    const isTooLarge = ([table, column]: [string, string]): boolean =>
      database.get(
        `SELECT count(*) FROM (SELECT length(${column}) AS size FROM ${table} LIMIT :rows)
         HAVING count(*) = :rows OR total(size) > :bytes`,
        MAX_REWRITE,
      ) !== undefined
    if (Object.entries(RECORD_COLUMNS).some(isTooLarge)) return false
    for (const table of Object.keys(RECORD_COLUMNS)) {
      database.write(`CREATE TEMP TABLE rewritten AS SELECT * FROM ${table}`)
      database.write(`DELETE FROM ${table}`)
      database.write(`INSERT INTO ${table} SELECT * FROM rewritten`)
      database.write('DROP TABLE rewritten')
    }
    return true
  }
}
