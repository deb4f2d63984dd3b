// Reads a folder's journal from outside the run that writes it, so that a reader shows every change that was delivered.
import type { DatabaseSync } from 'node:sqlite'
import type { Workspace } from '../../format/spill/workspace.ts'
import { Shelf } from '../../format/spill/spool.ts'
import { diffHeaderOf, type Head } from './journal.ts'
import { attachReadOnly, connect, DatabaseError } from '../sqlite.ts'

/** What the journal adds to one file. */
export interface Pending extends Pick<Head, 'cid' | 'rev'> {
  /** How many records that gives, if the file still has this stamp. Null if only reading it can tell. */
  records: number | null
  stamp: string | null
}

/** With several files, or a row that has caught up already, the journal's count of records is not this file's. */
const PENDING = `SELECT heads.cid, heads.rev, stamp, iif(endings = ending AND files.cid != heads.cid,
    records + (SELECT total(gained) FROM live.commits WHERE did = :did), NULL) AS records
  FROM live.heads JOIN live.files USING (did)
  WHERE did = :did AND ending = :ending AND instr(' ' || endings || ' ', ' ' || ending || ' ')`

/**
 * Each call reads the journal as it is then, and holds no lock after it. A file is replaced before its commits leave the
 * journal, so a file that is opened after a call has all that the call did not give.
 */
export class JournalReader {
  readonly #path: string
  #connection: { sqlite: DatabaseSync; cleanUp: () => void } | undefined

  /** `path` is the database's. It is opened at the first call, and again at any that follows `close`. */
  constructor(path: string) {
    this.#path = path
  }

  /** Undefined if the file lacks nothing. */
  pendingFor(did: string, ending: string): Pending | undefined {
    return this.#reading(() => this.#pendingFor(did, ending))
  }

  /** The same, with the commits as a diff. That lasts as long as the workspace. */
  diffFor(
    did: string,
    ending: string,
    workspace: Workspace,
  ): (Pending & { diff: Iterable<Uint8Array> }) | undefined {
    return this.#reading(() => {
      const pending = this.#pendingFor(did, ending)
      if (!pending) return undefined
      const shelf = new Shelf(workspace.spool())
      const rows = this.#sqlite.prepare('SELECT blocks FROM live.commits WHERE did = ? ORDER BY id DESC')
      shelf.add(diffHeaderOf(pending))
      for (const { blocks } of rows.iterate(did)) shelf.add(blocks as Uint8Array)
      return { ...pending, diff: shelf.copies() }
    })
  }

  close(): void {
    this.#connection?.sqlite.close()
    this.#connection?.cleanUp()
    this.#connection = undefined
  }

  get #sqlite(): DatabaseSync {
    if (this.#connection) return this.#connection.sqlite
    const sqlite = connect('')
    try {
      sqlite.exec('PRAGMA busy_timeout = 60000')
      this.#connection = { sqlite, cleanUp: attachReadOnly(sqlite, this.#path) }
      return sqlite
    } catch (cause) {
      sqlite.close()
      throw cause instanceof DatabaseError ? cause : new DatabaseError(this.#path, cause)
    }
  }

  #pendingFor(did: string, ending: string): Pending | undefined {
    return this.#sqlite.prepare(PENDING).get({ did, ending }) as Pending | undefined
  }

  #reading<T>(read: () => T): T {
    const sqlite = this.#sqlite
    try {
      sqlite.exec('BEGIN')
      return read()
    } catch (cause) {
      throw cause instanceof Error && 'errcode' in cause ? new DatabaseError(this.#path, cause) : cause
    } finally {
      if (sqlite.isTransaction) sqlite.exec('ROLLBACK')
    }
  }
}
