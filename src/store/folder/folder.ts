// Opens a synced folder for the one run that may change it.
import { accessSync, constants, existsSync, mkdirSync, renameSync, rmSync } from 'node:fs'
import { dirname, join } from 'node:path'
import type { DatabaseSync } from 'node:sqlite'
import { type Clock, systemClock } from '../../runtime/clock.ts'
import { codeOf } from '../../runtime/errors.ts'
import { syncDirectory } from '../../runtime/files/durable.ts'
import { isTemporaryName, temporaryName } from '../../runtime/files/spill.ts'
import { quote } from '../../format/bytes/text.ts'
import { messageOf } from '../../format/errors.ts'
import { Database, type DatabaseOptions } from './database.ts'
import { Eraser } from './eraser.ts'
import { Journal } from './journal.ts'
import { Kept } from './kept.ts'
import { Ledger } from './ledger.ts'
import { namesIn, Paths } from './names.ts'
import { Notes } from './notes.ts'
import { Outbox } from './outbox.ts'
import { DatabaseError, PAGE_FILES, takeLock } from '../sqlite.ts'
import { type Leftovers, takeIn } from './take-in.ts'
import { Told } from './told.ts'

const CAUSES: Partial<Record<string, string>> = {
  EROFS: 'it is on a read-only file system',
  EACCES: 'permission was denied',
  EPERM: 'permission was denied',
  ENOTDIR: 'it is not a folder',
  EEXIST: 'it is not a folder',
  ENOSPC: 'the disk is full',
}

/** A level at a time, as Node's recursive form reports most faults as ENOENT. */
function makeFolder(path: string): void {
  if (existsSync(path)) return
  if (dirname(path) !== path) makeFolder(dirname(path))
  try {
    mkdirSync(path)
  } catch (error) {
    if (codeOf(error) !== 'EEXIST') throw error
  }
}

function requireWritable({ root, work }: Paths): void {
  try {
    makeFolder(work)
    for (const path of [root, work]) accessSync(path, constants.W_OK)
  } catch (cause) {
    const code = codeOf(cause)
    const reason = CAUSES[code ?? ''] ? `${CAUSES[code ?? '']} (${code})` : messageOf(cause)
    throw Object.assign(new Error(`${quote(root)} cannot be written to: ${reason}`, { cause }), { code })
  }
}

function lock({ root, work }: Paths): DatabaseSync {
  const holder = takeLock(join(work, 'lock'))
  if (!holder) throw new Error(`another sync is running in ${quote(root)}`)
  return holder
}

interface FolderOptions extends DatabaseOptions {
  warn: (message: string) => void
}

export class Folder {
  readonly paths: Paths
  readonly database: Database
  readonly ledger: Ledger
  readonly notes: Notes
  readonly outbox: Outbox
  readonly journal: Journal
  readonly told: Told
  readonly kept: Kept
  readonly #clock: Clock
  readonly #eraser: Eraser
  readonly #lock: DatabaseSync

  /** Throws if another run has it open. A damaged database is set aside, and a new one begun. */
  constructor(root: string, { warn, signal, clock = systemClock }: FolderOptions) {
    this.#clock = clock
    this.paths = new Paths(root)
    this.kept = new Kept(this.paths)
    requireWritable(this.paths)
    const hasHadRuns = existsSync(join(this.paths.work, 'lock'))
    this.#lock = lock(this.paths)
    let database: Database | undefined
    try {
      this.database = database = this.#openDatabase({ warn, signal, clock })
      this.ledger = new Ledger(database)
      this.notes = new Notes(database)
      this.outbox = new Outbox(database, this.notes)
      this.journal = new Journal(database)
      this.told = new Told(database)
      // A lock file with a new database means that the old one was lost, and any undelivered changes with it.
      if (hasHadRuns && !this.ledger.has('takenIn')) this.ledger.set('unlisted', true)
      this.#eraser = new Eraser(database, clock, warn)
    } catch (error) {
      database?.close()
      this.#lock.close()
      throw error
    }
  }

  /** Gives a row to each file that has none, and returns the `.next` files that an earlier run left. */
  async takeIn(everyFile: boolean, warn: (message: string) => void): Promise<Leftovers['waiting']> {
    await this.#clearTemporaryFiles()
    // The folder may be new, or a run may have been killed between a rename and its sync.
    const { root, work } = this.paths
    await Promise.all([dirname(root), root, work].map(syncDirectory))
    const isComplete = this.ledger.has('takenIn')
    const { waiting, marks, lostLater } = await takeIn(this, everyFile || !isComplete)
    if (lostLater && this.ledger.has('fed')) {
      warn(
        'the set of files that was deleted had later versions than the others, so the records of those accounts are listed again, and deletes may be missed',
      )
    }
    this.ledger.set('takenIn', true)
    this.ledger.makeAllDue(Math.floor(this.#clock.now()))
    // Only a run with a consumer of changes leaves these files.
    if (waiting.length + marks.length > 0) this.ledger.set('fed', true)
    await this.database.saved()
    for (const path of marks) rmSync(path, { force: true })
    return waiting
  }

  /**
   * Call this once an account's rows are deleted. It saves that, and clears the text of the account's records from the
   * database's files. A reader, a large backlog or the account's undelivered changes put that off, but never the caller.
   */
  erase(did: string): Promise<void> {
    return this.#eraser.erase(did)
  }

  /** Whether an erasure waits for the journal or the outbox to shrink. */
  get isErasurePutOff(): boolean {
    return this.#eraser.isPutOff
  }

  temporaryFile(): string {
    return join(this.paths.work, `.${temporaryName()}`)
  }

  close(): void {
    this.#eraser.close()
    this.database.close()
    this.#lock.close()
  }

  #openDatabase(options: FolderOptions & { clock: Clock }): Database {
    const { database: path, kept } = this.paths
    try {
      return new Database(path, options)
    } catch (error) {
      if (!(error instanceof DatabaseError && error.isDamage)) throw error
      const aside = join(kept, `state@damaged-${options.clock.wall()}.db`)
      mkdirSync(kept, { recursive: true })
      for (const ending of PAGE_FILES)
        if (existsSync(path + ending)) renameSync(path + ending, aside + ending)
      options.warn(
        `the folder's database was damaged (${messageOf(error.cause)}), and is kept as ${quote(aside)}. The files are taken in as they are. Any changes that were waiting are lost: --replay lists every record again`,
      )
      return new Database(path, options)
    }
  }

  async #clearTemporaryFiles(): Promise<void> {
    for await (const name of namesIn(this.paths.work)) {
      if (isTemporaryName(name.slice(1))) rmSync(join(this.paths.work, name), { force: true })
    }
  }
}
