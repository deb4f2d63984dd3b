// The folder's SQLite file: opening it, its format, and its transactions.
//
// On a local volume it has a write-ahead log (WAL) while it is open. No reader can then hold up a commit, and the log is
// synced off the main thread. On any other volume it has a rollback journal, and a commit waits until no one is reading.
import { existsSync } from 'node:fs'
import { performance } from 'node:perf_hooks'
import type { DatabaseSync } from 'node:sqlite'
import { quote } from '../../format/bytes/text.ts'
import { type Cancel, type Clock, systemClock } from '../../runtime/clock.ts'
import { syncFile } from '../../runtime/files/durable.ts'
import { FORMAT, stateTablesOf, tablesOf, upgradeFrom } from './schema.ts'
import { attachReadOnly, connect, DatabaseError, isOnLocalVolume } from '../sqlite.ts'
import { Statement, type Values } from './statement.ts'

/** How long the thread may block on another writer's lock. It never blocks on a reader's. */
const BUSY_TIMEOUT = 60_000
/** A commit that a reader holds up is tried this often. After `patience` the user is told, and a stopped run gives up. */
const BLOCKED = { retry: 20, patience: 2000 }
/** Writes that no one waits for are committed after this long. */
const LAZY_COMMIT = 500
/**
 * A commit blocks the thread. So the next waits until the thread has been idle for `idle` times as long as the last one
 * took, or, if the thread is kept busy, until `busy` times as long has passed.
 */
const COMMIT_SPACING = { idle: 0.25, busy: 10 }
/** A log or journal is cut back only to this size, since overwriting is quicker to sync than appending. */
const KEPT_LOG = { wal: 48 << 20, rollback: 8 << 20 }
/**
 * A checkpoint copies the log's pages into the database, and blocks the thread while it syncs both. One is made after so
 * many writes, but no sooner than so many milliseconds after the last, so that in a busy run many writes to a page share
 * one copy. SQLite makes one itself if the log reaches so many pages.
 */
const CHECKPOINT = { writes: 1000, spacing: 700, pages: 10_000 }

export interface DatabaseOptions {
  warn?: (message: string) => void
  /** Once it has aborted, a commit that a reader holds up fails instead of waiting. */
  signal?: AbortSignal
  clock?: Clock
}

interface Transaction extends PromiseWithResolvers<void> {
  isAwaited?: boolean
  /** When a reader first held up its commit. */
  blockedAt?: number
  hasWarned?: boolean
}

/**
 * Writes gather in one transaction, which is only ever committed between two turns of the event loop. So all that one
 * synchronous step writes is saved together or not at all.
 */
export class Database {
  readonly #path: string
  readonly #options: DatabaseOptions
  readonly #clock: Clock
  readonly #sqlite: DatabaseSync
  readonly #statements = new Map<string, Statement>()
  /** `wal wanted` is a local database that a reader has so far kept from switching. */
  #mode: 'wal' | 'wal wanted' | 'rollback' = 'rollback'
  #transaction: Transaction | undefined
  /** Resolves once the last commit is on the disk. */
  #synced: Promise<void> = Promise.resolve()
  #cancelCommit: Cancel | undefined
  #nextCommit = { at: 0, idle: 0 }
  #sinceCheckpoint = { at: 0, writes: 0 }
  #failure: Error | undefined

  /** Throws a `DatabaseError` that says whether the file is damaged. With no path it is private, and temporary. */
  constructor(path: string, options: DatabaseOptions = {}) {
    this.#path = path
    this.#options = options
    this.#clock = options.clock ?? systemClock
    this.#sqlite = this.#guarded(() => connect(path))
    try {
      this.#guarded(() => this.#prepare())
    } catch (error) {
      this.#sqlite.close()
      throw error
    }
  }

  #prepare(): void {
    this.#sqlite.exec(`PRAGMA busy_timeout = ${BUSY_TIMEOUT}`)
    const format = this.#path === '' ? 0 : this.#prepareFile()
    if (format === FORMAT) return
    this.#begin()
    this.#sqlite.exec(upgradeFrom(format))
    this.#commit()
    if (this.#failure) throw this.#failure
  }

  /** Returns its format. */
  #prepareFile(): number {
    const sqlite = this.#sqlite
    const isLocal = isOnLocalVolume(this.#path)
    // In this mode SQLite needs no shared memory to read a log that came here with a copy of the folder.
    if (!isLocal) sqlite.exec('PRAGMA locking_mode = EXCLUSIVE')
    const format = this.#requireSound('main')
    if (!isLocal)
      sqlite.exec('PRAGMA journal_mode = PERSIST; PRAGMA locking_mode = NORMAL; PRAGMA user_version')
    sqlite.exec(`PRAGMA secure_delete = ON; PRAGMA journal_size_limit = ${KEPT_LOG.rollback}`)
    if (format === 0) sqlite.exec('PRAGMA auto_vacuum = INCREMENTAL')
    else if (format < FORMAT) this.#vacuum()
    // Spilling pages before the commit would have to wait for readers.
    sqlite.exec('PRAGMA cache_spill = OFF; PRAGMA temp_store = MEMORY')
    if (isLocal) this.#switchToWal()
    return format
  }

  /** Earlier releases did not zero what they deleted, so their files are written afresh. */
  #vacuum(): void {
    try {
      this.#unlessBusy(() => this.#sqlite.exec('VACUUM'))
    } catch {
      // A lack of room for the temporary copy must not stop the upgrade.
    }
  }

  #switchToWal(): void {
    const mode = this.#unlessBusy(() => this.#sqlite.prepare('PRAGMA journal_mode = WAL').get())
    this.#mode = mode?.journal_mode === 'wal' ? 'wal' : 'wal wanted'
    if (this.#mode !== 'wal') return
    // SQLite now syncs only at a checkpoint, and `#syncLog` does the rest.
    this.#sqlite.exec('PRAGMA synchronous = NORMAL; PRAGMA cache_spill = ON')
    this.#sqlite.exec(
      `PRAGMA wal_autocheckpoint = ${CHECKPOINT.pages}; PRAGMA journal_size_limit = ${KEPT_LOG.wal}`,
    )
    // A killed run's last commits may not have reached the disk.
    if (existsSync(`${this.#path}-wal`)) this.#syncLog()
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
    // A reader checks only what it copies. The outbox may be very large.
    const parts = isWriter ? ['1'] : stateTablesOf(format)
    const verdict = isOurs
      ? (parts.map((part) => ask(`quick_check(${part})`)).find((each) => each !== 'ok') ?? 'ok')
      : "it is not a synced folder's"
    if (verdict !== 'ok') throw new DatabaseError(path, verdict.replaceAll('\n', ' '), true)
    return format
  }

  /**
   * Copies another's state as it is at one moment, so that a slow reader does not hold up a run. Its journal may be too
   * large for that, so this only says whether it has any commits.
   */
  copyStateOf(path: string): { hasJournal: boolean } {
    let cleanUp
    try {
      cleanUp = attachReadOnly(this.#sqlite, path)
      this.#sqlite.exec('BEGIN')
      const format = this.#requireSound('live', path, false)
      if (format > 0) {
        // The copy is made in the source's format, and then upgraded.
        for (const table of tablesOf(FORMAT) ?? []) this.#sqlite.exec(`DROP TABLE main.${table}`)
        this.#sqlite.exec(upgradeFrom(0, format))
        for (const table of stateTablesOf(format))
          this.#sqlite.exec(`INSERT INTO main.${table} SELECT * FROM live.${table}`)
      }
      const hasJournal =
        tablesOf(format)?.includes('heads') === true &&
        this.#sqlite.prepare('SELECT 1 FROM live.heads LIMIT 1').get() !== undefined
      this.#sqlite.exec('COMMIT; DETACH live')
      if (format > 0) this.#sqlite.exec(upgradeFrom(format))
      return { hasJournal }
    } catch (error) {
      throw error instanceof DatabaseError ? error : new DatabaseError(path, error)
    } finally {
      cleanUp?.()
    }
  }

  /** Throws if the database has failed. What is remembered of it may then be ahead of the disk. */
  requireUsable(): void {
    if (this.#failure) throw this.#failure
  }

  get<Row>(sql: string, values: Values = {}): Row | undefined {
    return this.#guarded(() => this.#statement(sql).get<Row>(values))
  }

  all<Row>(sql: string, values: Values = {}): Row[] {
    return this.#guarded(() => this.#statement(sql).all<Row>(values))
  }

  /** Returns the id of the row that it inserted, if any. */
  write(sql: string, values: Values = {}): number {
    return this.#guarded(() => {
      if (!this.#transaction) this.#begin()
      this.#sinceCheckpoint.writes++
      return this.#statement(sql).run(values)
    })
  }

  /** Resolves once all that has been written so far is on the disk. All who wait share one commit. */
  async saved(): Promise<void> {
    if (this.#failure) throw this.#failure
    const transaction = this.#transaction
    if (!transaction) return this.#synced
    if (!transaction.isAwaited) {
      transaction.isAwaited = true
      // Writes go on gathering while the last commit is synced.
      await this.#synced
      if (this.#transaction === transaction) this.#commitSoon()
    }
    await transaction.promise
  }

  /**
   * Commits, and empties the log or journal, which holds pages as they used to be. False if a reader prevents that. As it
   * commits, it must not be called in the middle of a step that writes.
   */
  emptyLog(): boolean {
    this.#commit()
    return this.#guarded(() => {
      if (this.#transaction) return false
      if (this.#mode === 'wal')
        return (
          this.#unlessBusy(() => this.#sqlite.prepare('PRAGMA wal_checkpoint(TRUNCATE)').get())?.busy === 0
        )
      if (this.#mode === 'rollback')
        this.#sqlite.exec('PRAGMA journal_mode = DELETE; PRAGMA journal_mode = PERSIST')
      return true
    })
  }

  /** Saves what it can, and shrinks the file. Unless someone is reading it, it is left with no log or journal beside it. */
  close(): void {
    this.#commit()
    try {
      if (!this.#failure && !this.#transaction && this.#path !== '')
        this.#sqlite.exec('PRAGMA busy_timeout = 0; PRAGMA incremental_vacuum; PRAGMA journal_mode = DELETE')
    } catch {
      // There is a reader, or the disk is full. All that was committed is safe either way.
    }
    this.#fail('it has been closed')
    this.#sqlite.close()
  }

  #begin(): void {
    if (this.#mode === 'wal wanted') this.#switchToWal()
    this.#sqlite.exec('BEGIN IMMEDIATE')
    this.#transaction = Promise.withResolvers()
    this.#transaction.promise.catch(() => undefined)
    this.#schedule(LAZY_COMMIT, () => this.#commit())
  }

  #schedule(delay: number, step: () => void): void {
    this.#cancelCommit?.()
    this.#cancelCommit = this.#clock.after(delay, step)
  }

  #commitSoon(): void {
    const wait = (): number =>
      Math.min(
        this.#nextCommit.at - this.#clock.now(),
        this.#nextCommit.idle - performance.nodeTiming.idleTime,
      )
    this.#schedule(wait(), () => (wait() > 0 ? this.#commitSoon() : this.#commit()))
  }

  /** Never throws: a failure goes to those who wait, and to the next call. */
  #commit(): void {
    const transaction = this.#transaction
    if (!transaction) return
    this.#cancelCommit?.()
    const start = this.#clock.now()
    try {
      const commit = (): void => this.#sqlite.exec('COMMIT')
      if (this.#mode === 'wal') commit()
      else if (this.#unlessBusy(commit) === null) return this.#waitForReader(transaction)
    } catch (error) {
      return void this.#fail(error)
    }
    const took = this.#clock.now() - start
    this.#nextCommit = {
      at: start + took + Math.min(COMMIT_SPACING.busy * took, LAZY_COMMIT),
      idle: performance.nodeTiming.idleTime + COMMIT_SPACING.idle * took,
    }
    this.#transaction = undefined
    if (this.#mode === 'wal') this.#syncLog()
    transaction.resolve(this.#synced)
    if (this.#mode === 'wal') this.#checkpointIfDue(start)
  }

  #checkpointIfDue(now: number): void {
    const { at, writes } = this.#sinceCheckpoint
    if (writes < CHECKPOINT.writes || now - at < CHECKPOINT.spacing) return
    this.#sinceCheckpoint = { at: now, writes: 0 }
    try {
      this.#sqlite.exec('PRAGMA wal_checkpoint(PASSIVE)')
    } catch {
      // The log still has every commit, and a fault that lasts will fail one of those.
    }
  }

  #syncLog(): void {
    // A sync that fails may drop pages that later commits build on, so each one counts only if all before it do.
    const syncs = Promise.all([this.#synced, syncFile(`${this.#path}-wal`)])
    this.#synced = syncs.then(
      () => undefined,
      (error: unknown) => Promise.reject(this.#fail(error)),
    )
    this.#synced.catch(() => undefined)
  }

  /** The transaction stays open, and takes more writes meanwhile. */
  #waitForReader(transaction: Transaction): void {
    const now = this.#clock.now()
    if (now - (transaction.blockedAt ??= now) >= BLOCKED.patience) {
      if (this.#options.signal?.aborted) throw new Error('another program is reading it')
      const why =
        this.#mode === 'rollback' ? 'its volume is not known to be local' : 'it began before this run'
      if (!transaction.hasWarned)
        this.#options.warn?.(
          `waiting for another program to stop reading ${quote(this.#path)}. Nothing can be saved until then, because ${why}`,
        )
      transaction.hasWarned = true
    }
    this.#schedule(BLOCKED.retry, () => this.#commit())
  }

  /** Null, at once, if the step needs a lock that another connection holds. */
  #unlessBusy<T>(step: () => T): T | null {
    this.#sqlite.exec('PRAGMA busy_timeout = 0')
    try {
      return step()
    } catch (error) {
      if (new DatabaseError(this.#path, error).isBusy) return null
      throw error
    } finally {
      this.#sqlite.exec(`PRAGMA busy_timeout = ${BUSY_TIMEOUT}`)
    }
  }

  #statement(sql: string): Statement {
    let statement = this.#statements.get(sql)
    if (!statement) this.#statements.set(sql, (statement = new Statement(this.#sqlite, sql)))
    return statement
  }

  #guarded<T>(step: () => T): T {
    if (this.#failure) throw this.#failure
    try {
      return step()
    } catch (error) {
      throw this.#fail(error)
    }
  }

  /** After a failure SQLite may have undone the open transaction, so nothing more is read or written. */
  #fail(error: unknown): Error {
    this.#failure ??= error instanceof DatabaseError ? error : new DatabaseError(this.#path, error)
    this.#cancelCommit?.()
    this.#transaction?.reject(this.#failure)
    this.#transaction = undefined
    return this.#failure
  }
}
