// The folder's SQLite file: opening it, its format, and its transactions.
import { performance } from 'node:perf_hooks'
import type { DatabaseSync, SQLInputValue, StatementSync } from 'node:sqlite'
import { quote } from '../../format/bytes/text.ts'
import { messageOf } from '../../format/errors.ts'
import { FORMAT, STATE_TABLES, tablesOf, upgradeFrom } from './schema.ts'

/** A reader holds the file for as long as it takes to copy the state, and a writer for one commit. */
const BUSY_TIMEOUT = 60_000
/** Writes that no one waits for are committed after this long. */
const LAZY_COMMIT = 500
/**
 * A commit blocks the thread. So the next waits until the thread has idled for a share of the time that the last one took,
 * or, if it is kept busy, until many times that long has passed.
 */
const COMMIT_SPACING = { idle: 0.25, busy: 10 }

/** A journal that keeps its size is quicker to sync than one that is cut after each commit. */
const KEPT_JOURNAL = 1 << 20

const SQLITE = { busy: 5, corrupt: 11, full: 13, notADatabase: 26, writeFailed: 778 }

function resultCodeOf(error: unknown): number {
  return (error as { errcode?: number }).errcode ?? 0
}

/** A fault of the database, which ends the run. `code` is the system's name for it, where there is one. */
export class DatabaseError extends Error {
  readonly code: string | undefined
  readonly isDamage: boolean
  readonly isBusy: boolean

  constructor(path: string, cause: unknown, isDamage = false) {
    super(`the database ${quote(path)} cannot be used: ${messageOf(cause)}`, { cause })
    const result = resultCodeOf(cause)
    const primary = result & 0xff
    this.code = primary === SQLITE.full ? 'ENOSPC' : result === SQLITE.writeFailed ? 'EFBIG' : undefined
    this.isDamage = isDamage || primary === SQLITE.corrupt || primary === SQLITE.notADatabase
    this.isBusy = primary === SQLITE.busy
  }
}

/** Loaded on first use, as Node 22 prints a warning then. */
export function connect(path: string): DatabaseSync {
  return new (process.getBuiltinModule('node:sqlite').DatabaseSync)(path)
}

type Values = Record<string, SQLInputValue>

/**
 * Writes gather in one transaction, which is only ever committed between two turns of the event loop. So all that one
 * synchronous step writes is saved together or not at all.
 */
export class Database {
  readonly #path: string
  readonly #sqlite: DatabaseSync
  readonly #statements = new Map<string, StatementSync>()
  #open: PromiseWithResolvers<void> | undefined
  #timer: NodeJS.Timeout | undefined
  #isAwaited = false
  #nextCommit = { at: 0, idle: 0 }
  #failure: Error | undefined

  /** Throws a `DatabaseError` that says whether the file is damaged. With no path it is private, and temporary. */
  constructor(path: string) {
    this.#path = path
    this.#sqlite = this.#guarded(() => connect(path))
    try {
      this.#guarded(() => this.#prepare())
    } catch (error) {
      this.#sqlite.close()
      throw error
    }
  }

  #prepare(): void {
    // A write-ahead log would need shared memory, which a network volume lacks. With no spilling, the file is locked
    // against readers only during a commit.
    this.#sqlite.exec(`PRAGMA busy_timeout = ${BUSY_TIMEOUT}`)
    const format = this.#requireSound('main')
    this.#sqlite.exec(
      `PRAGMA journal_mode = PERSIST; PRAGMA journal_size_limit = ${KEPT_JOURNAL}; PRAGMA cache_spill = ${this.#path === ''}`,
    )
    if (format === 0) this.#sqlite.exec('PRAGMA auto_vacuum = INCREMENTAL')
    if (format < FORMAT) this.#sqlite.exec(upgradeFrom(format))
  }

  /** Returns its format, which is 0 if it is empty. */
  #requireSound(schema: string, path = this.#path, isWriter = true): number {
    const ask = (pragma: string): string =>
      String(Object.values(this.#sqlite.prepare(`PRAGMA ${schema}.${pragma}`).get() ?? {})[0])
    const format = Number(ask('user_version'))
    if (format > FORMAT)
      throw new DatabaseError(path, `it is of format ${format}, which needs a later release of star-lite`)
    const tables = this.#sqlite.prepare(`SELECT name FROM ${schema}.sqlite_schema WHERE type = 'table'`).all()
    if (format === 0 && tables.length === 0) return format
    const isOurs = tablesOf(format)?.every((table) => tables.some(({ name }) => name === table))
    // A reader holds up the run while it checks, so it leaves out the outbox, which may be very large.
    const parts = isWriter ? ['1'] : STATE_TABLES
    const verdict = isOurs
      ? (parts.map((part) => ask(`quick_check(${part})`)).find((each) => each !== 'ok') ?? 'ok')
      : "it is not a synced folder's"
    if (verdict !== 'ok') throw new DatabaseError(path, verdict.replaceAll('\n', ' '), true)
    return format
  }

  /** Copies another's state as it is at one moment, so that a slow reader does not hold up a run. */
  copyStateOf(path: string): void {
    try {
      this.#sqlite.prepare('ATTACH ? AS live').run(path)
      this.#sqlite.exec('BEGIN')
      for (const table of this.#requireSound('live', path, false) === 0 ? [] : STATE_TABLES) {
        // An earlier format has fewer columns.
        const columns = this.#sqlite.prepare(`PRAGMA live.table_info(${table})`).all()
        const names = columns.map(({ name }) => `"${String(name).replaceAll('"', '')}"`).join()
        this.#sqlite.exec(`INSERT INTO main.${table} (${names}) SELECT ${names} FROM live.${table}`)
      }
      this.#sqlite.exec('COMMIT; DETACH live')
    } catch (error) {
      throw error instanceof DatabaseError ? error : new DatabaseError(path, error)
    }
  }

  get<Row>(sql: string, values: Values = {}): Row | undefined {
    return this.#guarded(() => this.#statement(sql).get(values) as Row | undefined)
  }

  all<Row>(sql: string, values: Values = {}): Row[] {
    return this.#guarded(() => this.#statement(sql).all(values) as Row[])
  }

  /** Returns the id of the row that it inserted, if any. */
  write(sql: string, values: Values = {}): number {
    return this.#guarded(() => {
      if (!this.#open) {
        this.#sqlite.exec('BEGIN IMMEDIATE')
        this.#open = Promise.withResolvers()
        this.#open.promise.catch(() => undefined)
        this.#timer = setTimeout(() => this.#commit(), LAZY_COMMIT)
      }
      return Number(this.#statement(sql).run(values).lastInsertRowid)
    })
  }

  /** Resolves once all that has been written so far is on the disk. All who wait share one commit. */
  async saved(): Promise<void> {
    if (this.#failure) throw this.#failure
    if (this.#open && !this.#isAwaited) {
      this.#isAwaited = true
      this.#commitSoon()
    }
    await this.#open?.promise
  }

  /** Saves what it can, and gives the room of delivered changes back to the disk. */
  close(): void {
    try {
      this.#commit()
      if (!this.#failure && this.#path !== '')
        this.#sqlite.exec('PRAGMA incremental_vacuum; PRAGMA journal_mode = DELETE')
    } catch {
      // A full disk has no room for the journal of that.
    }
    this.#failure ??= new DatabaseError(this.#path, 'it has been closed')
    this.#sqlite.close()
  }

  #commitSoon(): void {
    const wait = (): number =>
      Math.min(
        this.#nextCommit.at - performance.now(),
        this.#nextCommit.idle - performance.nodeTiming.idleTime,
      )
    clearTimeout(this.#timer)
    this.#timer = setTimeout(() => (wait() > 0 ? this.#commitSoon() : this.#commit()), Math.max(wait(), 0))
  }

  /** A failure is kept, for those who wait and for the next call. */
  #commit(): void {
    clearTimeout(this.#timer)
    const open = this.#open
    if (!open) return
    const start = performance.now()
    try {
      this.#guarded(() => this.#sqlite.exec('COMMIT'))
    } catch {
      return
    }
    const end = performance.now()
    this.#nextCommit = {
      at: end + Math.min(COMMIT_SPACING.busy * (end - start), LAZY_COMMIT),
      idle: performance.nodeTiming.idleTime + COMMIT_SPACING.idle * (end - start),
    }
    this.#open = undefined
    this.#isAwaited = false
    open.resolve()
  }

  #statement(sql: string): StatementSync {
    let statement = this.#statements.get(sql)
    if (!statement) this.#statements.set(sql, (statement = this.#sqlite.prepare(sql)))
    return statement
  }

  /** After a failure SQLite may have undone the open transaction, so nothing more is read or written. */
  #guarded<T>(step: () => T): T {
    if (this.#failure) throw this.#failure
    try {
      return step()
    } catch (error) {
      this.#failure = error instanceof DatabaseError ? error : new DatabaseError(this.#path, error)
      this.#open?.reject(this.#failure)
      throw this.#failure
    }
  }
}
