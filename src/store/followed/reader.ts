// The queries. Whatever they give has passed its checksum, or is checked by whoever takes it.
import type { DatabaseSync, StatementSync } from 'node:sqlite'
import { DatabaseError } from '../sqlite.ts'
import { decodeEntry } from './encoding.ts'
import type { Entry, JournalCommit } from './entry.ts'
import { commitChecksum, faultOf, noteChecksum } from './schema.ts'

/** A commit of a journal, without its blocks. It has not been checked. */
export type Link = Omit<JournalCommit, 'blocks'> & { bytes: number }

export interface Due {
  key: string
  at: number
}

/** Each method throws a `DatabaseError` if the database, or an account's own row, is damaged. */
export class Reader {
  readonly #sqlite: DatabaseSync
  readonly #path: string
  readonly #statements = new Map<string, StatementSync>()

  constructor(sqlite: DatabaseSync, path: string) {
    this.#sqlite = sqlite
    this.#path = path
  }

  entry(key: string): Entry | undefined {
    const [cells] = this.rows('SELECT key, dueAt, data FROM accounts WHERE key = ?', key)
    return cells && this.#entryIn(cells)
  }

  entriesAfter(key: string, limit: number): [key: string, entry: Entry][] {
    const rows = this.rows(
      'SELECT key, dueAt, data FROM accounts WHERE key > ? ORDER BY key LIMIT ?',
      key,
      limit,
    )
    const keys = this.#inOrder(key, rows)
    return rows.map((cells, index) => [keys[index], this.#entryIn(cells)])
  }

  keysDueAfter(key: string, limit: number): string[] {
    const sql =
      'SELECT key FROM accounts INDEXED BY accountsDue WHERE dueAt IS NOT NULL AND key > ? ORDER BY key LIMIT ?'
    return this.#inOrder(key, this.rows(sql, key, limit))
  }

  /** A damaged row could pass for the first of another collection, and so end the list early. So that one is checked too. */
  membersAfter(collection: number, key: string, limit: number): string[] {
    const sql =
      'SELECT key, collection FROM members WHERE (collection, key) > (?, ?) ORDER BY collection, key LIMIT ?'
    const rows = this.rows(sql, collection, key, limit)
    const end = rows.findIndex(([, each]) => each !== collection)
    if (end >= 0) this.requireMember(Number(rows[end][1]), String(rows[end][0]))
    return this.#inOrder(key, end < 0 ? rows : rows.slice(0, end))
  }

  /** A row that has only just been dropped is no damage, so the table is asked again. */
  requireMember(collection: number, key: string): void {
    const sql =
      'SELECT key, dueAt, data FROM members LEFT JOIN accounts USING (key) WHERE collection = ? AND key = ?'
    const [cells] = this.rows(sql, collection, key)
    if (cells && !this.#entryIn(cells).collections?.has(collection))
      throw this.#damage('the index of collections is wrong')
  }

  nextDue(areHeld: boolean, limit: number): Due[] {
    const sql = 'SELECT key, dueAt FROM accounts WHERE isHeld = ? AND dueAt >= 0 ORDER BY dueAt LIMIT ?'
    return this.rows(sql, Number(areHeld), limit).map(([key, at]) => ({ key: String(key), at: Number(at) }))
  }

  nextUpkeep(limit: number): Due[] {
    const sql = 'SELECT key, upkeepAt FROM accounts WHERE upkeepAt IS NOT NULL ORDER BY upkeepAt LIMIT ?'
    return this.rows(sql, limit).map(([key, at]) => ({ key: String(key), at: Number(at) }))
  }

  /** Its entry has its checksum. */
  body(id: number): Uint8Array | undefined {
    const bytes = this.rows('SELECT bytes FROM bodies WHERE id = ?', id).at(0)?.[0]
    return bytes instanceof Uint8Array ? bytes : undefined
  }

  link(id: number): Link | undefined {
    const [cells] = this.rows('SELECT previous, since, length(blocks) FROM commits WHERE id = ?', id)
    return cells && { id, previous: Number(cells[0]), since: String(cells[1]), bytes: Number(cells[2]) }
  }

  /** Undefined if it is missing or damaged. */
  commit(id: number): JournalCommit | undefined {
    const [previous, since, checksum, blocks] =
      this.rows('SELECT previous, since, checksum, blocks FROM commits WHERE id = ?', id).at(0) ?? []
    if (!(blocks instanceof Uint8Array)) return undefined
    const commit = { id, previous: Number(previous), since: String(since), blocks }
    return commitChecksum(commit) === checksum ? commit : undefined
  }

  note(name: string): string | undefined {
    const [cells] = this.rows('SELECT value, checksum FROM notes WHERE name = ?', name)
    if (!cells) return undefined
    const [value, checksum] = cells
    if (typeof value !== 'string' || noteChecksum(name, value) !== checksum)
      throw this.#damage('a note fails its checksum')
    return value
  }

  noteNames(prefix: string): string[] {
    const sql = 'SELECT name FROM notes WHERE name > ? AND name < ?'
    return this.rows(sql, prefix, `${prefix}~`).map(([name]) => String(name))
  }

  rows(sql: string, ...values: (string | number)[]): unknown[][] {
    try {
      let statement = this.#statements.get(sql)
      if (!statement) {
        this.#statements.set(sql, (statement = this.#sqlite.prepare(sql)))
        statement.setReturnArrays(true)
      }
      return statement.all(...values) as unknown as unknown[][]
    } catch (error) {
      throw faultOf(this.#path, error)
    }
  }

  #entryIn([key, dueAt, data]: unknown[]): Entry {
    const entry = decodeEntry(key, dueAt, data)
    if (!entry) throw this.#damage("an account's row fails its checksum")
    return entry
  }

  /** The first cell of each row. */
  #inOrder(after: string, rows: unknown[][]): string[] {
    return rows.map(([key]) => {
      if (typeof key !== 'string' || key <= after) throw this.#damage('its keys are out of order')
      return (after = key)
    })
  }

  #damage(what: string): DatabaseError {
    return new DatabaseError(this.#path, what, true)
  }
}
