// Reads a synced folder, also while a run is changing it.
import { existsSync, statSync } from 'node:fs'
import { systemClock } from '../../runtime/clock.ts'
import { NODE } from '../../runtime/files/api.ts'
import { examine, headingOf, modifiedAtIn, type Part, stampOf } from '../../runtime/files/saved-repo.ts'
import { type ReadOptions, workspaceFor } from '../../format/api.ts'
import { quote } from '../../format/bytes/text.ts'
import { ArgumentError, FormatError } from '../../format/errors.ts'
import { compareRevs, timeOfRev } from '../../format/repo/rev.ts'
import { Selection, sharedCollections } from '../../format/repo/selection.ts'
import { tallyOf } from '../../format/repo/tally.ts'
import type { Workspace } from '../../format/spill/workspace.ts'
import { type JournaledFile, openCaughtUp } from './caught-up.ts'
import { Database } from './database.ts'
import { hasGone } from '../../format/account/status.ts'
import type { AccountRow } from '../../runtime/account-row.ts'
import { JournalReader } from './journal-reader.ts'
import { type FileRow, Ledger } from './ledger.ts'
import { endingOf, Paths } from './names.ts'
import { DatabaseError } from '../sqlite.ts'
import { takeIn } from './take-in.ts'
import { Told } from './told.ts'

/** What `inspect DIR --json` lists. */
export interface FolderAccount {
  did: string
  /** As the DID document claimed it when the account was last looked up. */
  handle: string | null
  /** `pending` until it has been fetched, then `active`, or the status with which it has gone. */
  status: string
  /** `due` if it has to be asked about, which includes while a run does that. Otherwise `current` or `gone`. */
  state: 'due' | 'current' | 'gone'
  /** For one that is due, when a run that follows asks, in ISO 8601. A time in the past means as soon as it can. */
  dueAt: string | null
  rev: string | null
  records: number | null
  /** Why the last try failed, or what is wrong with its file. */
  error: string | null
}

/** A file that should be there. Its collections are undefined if the folder does not know them. */
export interface HeldFile extends JournaledFile {
  collections: string[] | undefined
  row: FileRow
}

/** A file to read for an account's records. */
export interface HeldPart extends Part, JournaledFile {
  /** Selections whose records are passed over, since another file has them at a later version. */
  except: string[][]
  /** The commit whose signature is known to hold, and the account's key as it was last seen, for any other. */
  signed: string | null
  key: string | null
}

export function unknownSelection(path: string): ArgumentError {
  return new ArgumentError(
    `the folder does not know which collections ${quote(path)} holds: give the same --collection flags that made it`,
  )
}

/** An account's files, as a ledger and the disk have them. */
export class Holdings {
  readonly #paths: Paths
  readonly #ledger: Ledger
  readonly #journal: JournalReader | undefined
  readonly #collections: Map<string, string[] | undefined>

  /** `named` are the collections that the user has given, which may be those of a selection that is not known. */
  constructor(paths: Paths, ledger: Ledger, named: string[], journal?: JournalReader) {
    this.#journal = journal
    this.#paths = paths
    this.#ledger = ledger
    this.#collections = new Map(ledger.selections().map(({ ending, collections }) => [ending, collections]))
    if (this.#collections.has(endingOf(named))) this.#collections.set(endingOf(named), named)
  }

  /** Whether a selection could hold records of the collection or prefix. */
  keeps(name: string): boolean {
    return [...this.#collections.values()].some((collections) => sharedCollections(collections ?? [], [name]))
  }

  /** The one that was brought up to date last comes first. */
  async filesOf(did: string): Promise<HeldFile[]> {
    const files = this.#ledger
      .files(did)
      .map((row) => ({
        did,
        row,
        ending: row.ending,
        journal: this.#journal,
        path: this.#paths.fileOf(did, row.ending),
        collections: this.#collections.get(row.ending),
      }))
      .filter(({ row, path }) => existsSync(path) || this.#wasSaved(row))
    if (files.length < 2) return files
    const revs = new Map<HeldFile, string | undefined>()
    for (const file of files) revs.set(file, (await headingOf(file.path))?.commit.rev)
    const followed = files.filter(({ ending }) => this.#journal?.pendingFor(did, ending))
    const serialOf = (file: (typeof files)[number]): number =>
      followed.includes(file) ? Number.MAX_VALUE : file.row.serial
    return files.sort((a, b) => serialOf(b) - serialOf(a) || compareRevs(revs.get(b), revs.get(a)))
  }

  /** A first version has its row while it still waits to become the file. */
  #wasSaved({ did, ending, cid, stamp }: FileRow): boolean {
    return stamp !== null || (cid !== null && !existsSync(this.#paths.nextOf(did, ending)))
  }

  /** What to read so as to meet each of the account's wanted records once, at its latest. */
  async partsOf(did: string, wanted: string[]): Promise<HeldPart[]> {
    const key = this.#ledger.account(did)?.key ?? null
    const parts: HeldPart[] = []
    const except: string[][] = []
    for (const { collections: held, row, ...file } of await this.filesOf(did)) {
      if (!held && wanted.length === 0) throw unknownSelection(file.path)
      const collections = sharedCollections(held ?? wanted, wanted)
      if (collections)
        parts.push({ ...file, collections, except: [...except], signed: row.signed, key: row.key ?? key })
      if (held?.length === 0) break
      except.push(held ?? wanted)
    }
    return parts
  }
}

/** The folder's state at one moment, in a private copy. It has to be closed. */
export class FolderView {
  readonly holdings: Holdings
  readonly ledger: Ledger
  readonly #database: Database
  readonly #journal: JournalReader | undefined

  private constructor(paths: Paths, database: Database, named: string[], hasJournal: boolean) {
    this.#journal = hasJournal ? new JournalReader(paths.database) : undefined
    this.#database = database
    this.ledger = new Ledger(database)
    this.holdings = new Holdings(paths, this.ledger, named, this.#journal)
  }

  /** Throws at a folder with no sign of `sync`, unless the caller knows better. */
  static async open(
    root: string,
    named: string[],
    warn?: (message: string) => void,
    mayBeEmpty = false,
  ): Promise<FolderView> {
    if (!statSync(root).isDirectory()) throw new ArgumentError(`${quote(root)} is not a folder`)
    const paths = new Paths(root)
    const hasDatabase = existsSync(paths.database)
    let database = new Database('')
    let hasJournal = false
    try {
      try {
        if (hasDatabase) ({ hasJournal } = database.copyStateOf(paths.database))
      } catch (error) {
        if (!(error instanceof DatabaseError && error.isDamage)) throw error
        warn?.(`${error.message}. The files are read as they are, so those of inactive accounts are too`)
        database.close()
        database = new Database('')
      }
      const ledger = new Ledger(database)
      await takeIn({ paths, ledger, told: new Told(database) }, true)
      if (!hasDatabase && ledger.selections().length === 0 && !mayBeEmpty)
        throw new Error(`${quote(root)} is a folder that sync has not filled: name the files in it`)
      return new FolderView(paths, database, named, hasJournal)
    } catch (error) {
      database.close()
      throw error
    }
  }

  *activeAccounts(): Generator<AccountRow, void> {
    for (const account of this.ledger.accounts()) if (!hasGone(account)) yield account
  }

  /** Only a file that has changed since a run last saw it is read. */
  async describe(row: AccountRow, options: ReadOptions): Promise<FolderAccount> {
    const { did, handle, status, error } = row
    const [file] = await this.holdings.filesOf(did)
    const facts = file ? await factsOf(file, options) : { rev: null, records: 0, error: null }
    return {
      did,
      handle,
      status,
      ...stateOf(row),
      rev: facts.rev,
      records: facts.records,
      error: facts.error ?? error,
    }
  }

  async *describeAll(options: ReadOptions): AsyncGenerator<FolderAccount, void> {
    for (const row of this.ledger.accounts()) yield await this.describe(row, options)
  }

  /** Lets go of the folder's own database until it is next needed. An open one keeps a run from tidying its log away. */
  detach(): void {
    this.#journal?.close()
  }

  close(): void {
    this.#journal?.close()
    this.#database.close()
  }
}

/**
 * As of when the account's file is known to be current: the last check that was answered. Of an account that has gone, or
 * whose row has no such time, that is when a run wrote the file. With no note of that either, only its rev shows a time.
 */
export async function savedAtOf(
  row: AccountRow | undefined,
  file: HeldFile | undefined,
): Promise<number | undefined> {
  if (!file) return undefined
  const checkedAt = row && !hasGone(row) ? row.checkedAt : null
  const writtenAt = file.row.signed === null ? undefined : modifiedAtIn(file.row.stamp) || undefined
  return checkedAt ?? writtenAt ?? timeOfRev((await headingOf(file.path))?.commit.rev)
}

/** Whether the file holds an earlier version than the last run saved. Both are signed, so only its row can show that. */
export function isSwapped({ stamp, rev: saved }: FileRow, rev: string | undefined): boolean {
  // A row with no stamp may be that of a version which has yet to take the file's place.
  return stamp !== null && saved !== null && compareRevs(rev, saved) < 0
}

export function stateOf(row: AccountRow): Pick<FolderAccount, 'state' | 'dueAt'> {
  // No one has been asked about an account that is known only from a file.
  if (row.dueAt === null && (hasGone(row) || row.key !== null))
    return { state: hasGone(row) ? 'gone' : 'current', dueAt: null }
  return {
    state: 'due',
    dueAt: new Date((row.dueAt ?? 0) > 0 ? (row.dueAt ?? 0) : systemClock.wall()).toISOString(),
  }
}

type Facts = Pick<FolderAccount, 'rev' | 'records' | 'error'>

async function factsOf(file: HeldFile, options: ReadOptions): Promise<Facts> {
  const pending = file.journal?.pendingFor(file.did, file.ending)
  const { rev, records, stamp } = pending ?? file.row
  if (stamp === stampOf(file.path) && (!pending || records !== null)) return { rev, records, error: null }
  const workspace = workspaceFor(NODE, options)
  try {
    // The journal has to be read before the file is.
    const withJournal = stampOf(file.path) === undefined ? undefined : await factsWithJournal(file, workspace)
    const own = await factsInFile(file, workspace)
    return (own.error === null && withJournal) || own
  } finally {
    workspace.close()
  }
}

async function factsWithJournal(file: HeldFile, workspace: Workspace): Promise<Facts | undefined> {
  const selection = Selection.ofCollections(file.collections)
  try {
    const archive = await openCaughtUp(file, selection, workspace)
    if (!archive) return undefined
    const { records } = await tallyOf(archive.entries(selection))
    return { rev: archive.commit?.rev ?? null, records, error: null }
  } catch (error) {
    if (!(error instanceof FormatError)) throw error
    return { rev: null, records: null, error: 'its live commits cannot be applied to its file' }
  }
}

async function factsInFile({ did, path, collections = [] }: HeldFile, workspace: Workspace): Promise<Facts> {
  const found = await examine({ path, collections }, workspace, (chunks) => chunks)
  if (found.is === 'sound' && found.contents.commit?.did === did)
    return { rev: found.contents.commit.rev ?? null, records: found.contents.records, error: null }
  const error = {
    absent: 'its file is missing',
    foreign: 'its file is no archive',
    damaged: 'its file is damaged',
    sound: "its file holds another account's repo",
  }[found.is]
  return { rev: null, records: null, error }
}
