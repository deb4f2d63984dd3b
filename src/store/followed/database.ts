// Gets the store's batches into its database: in order, again after a full disk, and into a new file after damage.
import { renameSync, rmSync } from 'node:fs'
import type { DatabaseSync } from 'node:sqlite'
import { type Cancel, every, systemClock } from '../../runtime/clock.ts'
import type { Log } from '../../runtime/log.ts'
import { spacedOut } from '../../runtime/warnings.ts'
import { messageOf } from '../../format/errors.ts'
import { connect, DatabaseError, PAGE_FILES } from '../sqlite.ts'
import { Batch } from './batch.ts'
import { Reader } from './reader.ts'
import { salvagedPathOf } from './salvage.ts'
import { faultOf, type Write } from './schema.ts'
import { LocalWriter, ThreadWriter, type WriterPort } from './writer-port.ts'
import type { WriterSettings } from './writer.ts'

/** Writes gather for this long after the last transaction, or for less if they matter or someone waits for them. */
const GATHER = { usual: 250, soon: 50, awaited: 10 }
/** A batch of this size is written at once, and writers are held back while all that is unsaved is twice that. */
const FULL_BATCH = 3 << 20
const RETRY = 1000
/** The log is emptied once nothing has been written for a moment, and in a busy store at the longer interval. */
const EMPTY_LOG = { whenIdle: 1000, atLeast: 300_000 }
/** An account is never put off for longer than this, unless the clock was wrong. */
const LONGEST_WAIT = 2 * 3_600_000
/** KiB. The writer's every commit empties the reader's cache, so a large one would gain little. */
const READER_CACHE = 2048

export interface DatabaseParts {
  log: Log
  /** Is given each batch just before it is written. */
  beforeWriting(this: void, batch: Batch): void
  onDamage(this: void, error: DatabaseError): void
}

export class FollowedDatabase {
  /** The batch that takes writes comes first. Any other is being written, or has failed and is tried again. */
  batches = [new Batch()]
  /** Why the last write failed, until one has worked. */
  failure: DatabaseError | undefined
  readonly #settings: WriterSettings
  readonly #parts: DatabaseParts
  readonly #port: WriterPort
  readonly #stopEmptyingLog: Cancel
  readonly #warn: (message: string) => void
  /** A mirror's own connection for reading. */
  #connection: DatabaseSync | undefined
  #reader: Reader | undefined
  #isReading = false
  #timer: { at: number; cancel: Cancel } | undefined
  /** The order that the writer is carrying out. It never rejects. */
  #working: Promise<void> | undefined
  /** How long the batch that takes writes may gather. */
  #gather = GATHER.usual
  /** While it is damaged or closed, nothing is written. */
  #isStopped = true
  #writtenAt = 0
  #logEmptiedAt = systemClock.now()

  constructor(settings: WriterSettings, parts: DatabaseParts) {
    this.#settings = settings
    this.#parts = parts
    this.#port = settings.hasCopies ? new ThreadWriter(settings) : new LocalWriter(settings)
    this.#warn = spacedOut(systemClock, (reason) =>
      parts.log.error({ reason }, 'nothing can be stored until there is room on the disk'),
    )
    this.#stopEmptyingLog = every(EMPTY_LOG.whenIdle, () => this.#emptyLogIfDue())
  }

  get isOverloaded(): boolean {
    return this.batches.reduce((sum, { size }) => sum + size, 0) > 2 * FULL_BATCH
  }

  /** Throws a `DatabaseError`. One that shows damage has been reported. */
  read<T>(query: (reader: Reader) => T): T {
    try {
      if (!this.#reader) throw new DatabaseError(this.#settings.path, 'it is not open')
      if (this.#connection && !this.#isReading) this.#beginReading(this.#reader)
      return query(this.#reader)
    } catch (error) {
      if (error instanceof DatabaseError && error.isDamage) this.reportDamage(error)
      throw error
    }
  }

  /** The batch to write to. All that one synchronous step writes is saved together. */
  get batch(): Batch {
    if (!this.#timer) this.#schedule()
    if (this.batches[0].size > FULL_BATCH) this.saveSoon(0)
    return this.batches[0]
  }

  /** Resolves once all that has been written so far is in the database, or has turned out not to fit on the disk. */
  saved(): Promise<void> | undefined {
    const batch = this.batches.find(({ size }) => size > 0)
    if (!batch || this.failure || this.#isStopped) return undefined
    if (batch === this.batches[0]) this.saveSoon(GATHER.awaited)
    return batch.tried.promise
  }

  saveSoon(gather = GATHER.soon): void {
    if (gather >= this.#gather) return
    this.#gather = gather
    this.#schedule()
  }

  /** Throws a `DatabaseError` if it cannot be used, or is damaged. */
  async open(): Promise<void> {
    await this.#port.send({ is: 'open' })
    this.#connect()
    this.#isStopped = false
  }

  /** Makes due whatever was in hand when the engine last stopped. Throws if that cannot be written. */
  async wake(): Promise<void> {
    await this.saved()
    if (this.failure) throw this.failure
    const writes: Write[] = [['wake'], ['hasten', Math.ceil(systemClock.now() + LONGEST_WAIT)]]
    await this.#port
      .send({ is: 'apply', writes })
      .catch((error: DatabaseError) => Promise.reject(this.#noteFailure(error)))
    this.#endReading()
  }

  reportDamage(error: DatabaseError): void {
    if (this.#isStopped) return
    this.#stop()
    this.#parts.onDamage(error)
  }

  /** Puts a new database in the place of a damaged one. Until then the old one is read. Throws if there is no room for it. */
  async rebuild(): Promise<void> {
    const { path } = this.#settings
    this.#stop()
    await this.#working
    const unsaved = this.batches
    this.batches = [new Batch(), ...unsaved]
    if (!this.#connection) this.#reader = undefined
    await this.#port.send({
      is: 'salvage',
      writes: unsaved.toReversed().flatMap((batch) => batch.writes(true)),
    })
    this.#disconnect()
    for (const ending of PAGE_FILES.slice(1)) rmSync(path + ending, { force: true })
    renameSync(salvagedPathOf(path), path)
    this.batches = this.batches.filter((batch) => !unsaved.includes(batch))
    this.failure = undefined
    await this.open()
  }

  /** Saves what it can. A salvage that is under way is given up. */
  async close(): Promise<void> {
    const wasStopped = this.#isStopped
    this.#stopEmptyingLog()
    this.#stop()
    await this.#working
    if (!wasStopped) {
      if (this.batches.length > 1) await this.#writeOldest()
      if (this.batches.length === 1 && this.batches[0].size > 0) await this.#writeOldest()
    }
    this.#disconnect()
    if (!wasStopped || !this.#settings.hasCopies)
      await this.#port.send({ is: 'close' }).catch(() => undefined)
    await this.#port.end()
  }

  /** Taking the lock costs more than most queries do, so those of one turn of the event loop share it. */
  #beginReading(reader: Reader): void {
    reader.rows('BEGIN')
    this.#isReading = true
    setImmediate(() => this.#endReading())
  }

  /** The next query sees what the writer has committed since. */
  #endReading(): void {
    if (this.#isReading && this.#connection?.isTransaction) this.#connection.exec('ROLLBACK')
    this.#isReading = false
  }

  #connect(): void {
    const { path } = this.#settings
    try {
      const sqlite = this.#port.sqlite ?? (this.#connection = connect(path))
      this.#connection?.exec(
        `PRAGMA busy_timeout = 1000; PRAGMA query_only = ON; PRAGMA cache_size = -${READER_CACHE}`,
      )
      this.#reader = new Reader(sqlite, path)
    } catch (error) {
      this.#disconnect()
      throw faultOf(path, error)
    }
  }

  #disconnect(): void {
    this.#endReading()
    this.#connection?.close()
    this.#connection = this.#reader = undefined
  }

  #stop(): void {
    this.#isStopped = true
    this.#timer?.cancel()
    this.#timer = undefined
    for (const { tried } of this.batches) tried.resolve()
  }

  #schedule(): void {
    if (this.#isStopped || this.#working) return
    const now = systemClock.now()
    const at = this.#writtenAt + (this.failure ? RETRY : this.#gather)
    if (this.#timer && this.#timer.at <= at) return
    this.#timer?.cancel()
    this.#timer = { at, cancel: systemClock.after(at - now, () => this.#work(() => this.#writeOldest())) }
  }

  #work(order: () => Promise<void>): void {
    this.#timer?.cancel()
    this.#timer = undefined
    this.#working = Promise.resolve()
      .then(order)
      .then(() => {
        this.#working = undefined
        if (this.batches.some(({ size }) => size > 0)) this.#schedule()
      })
  }

  async #writeOldest(): Promise<void> {
    if (this.batches.length === 1) {
      this.#parts.beforeWriting(this.batches[0])
      this.batches = [new Batch(), ...this.batches]
      this.#gather = GATHER.usual
    }
    const batch = this.batches[this.batches.length - 1]
    try {
      await this.#port.send({ is: 'apply', writes: batch.writes() })
      this.#endReading()
      this.batches = this.batches.filter((each) => each !== batch)
      if (this.failure) this.#parts.log.info('the store can be written again')
      this.failure = undefined
    } catch (error) {
      this.failure = this.#noteFailure(error as DatabaseError)
      for (const { tried } of this.batches) tried.resolve()
      // A batch that is still taking writes needs a promise that has yet to resolve.
      this.batches[0].tried = Promise.withResolvers()
    }
    this.#writtenAt = systemClock.now()
    batch.tried.resolve()
  }

  #noteFailure(error: DatabaseError): DatabaseError {
    if (error.isDamage) this.reportDamage(error)
    else this.#warn(messageOf(error))
    return error
  }

  #emptyLogIfDue(): void {
    const now = systemClock.now()
    const isIdle = now - this.#writtenAt >= EMPTY_LOG.whenIdle
    const isDue =
      this.#writtenAt > this.#logEmptiedAt && (isIdle || now - this.#logEmptiedAt >= EMPTY_LOG.atLeast)
    if (!isDue || this.#isStopped) return
    this.#logEmptiedAt = now
    // The writer takes its orders in turn, so this needs no turn of its own here.
    this.#port.send({ is: 'emptyLog' }).catch((error: DatabaseError) => this.#noteFailure(error))
  }
}
