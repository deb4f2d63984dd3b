// The database of a server that follows: its tables, its format, and what one transaction writes to it.
import { crc32 } from 'node:zlib'
import { DatabaseError } from '../sqlite.ts'
import { encodeEntry } from './encoding.ts'
import type { Entry, JournalCommit } from './entry.ts'

export const FORMAT = 1

/**
 * `members` has a row for each collection of each account that has a copy. The other columns of `accounts` repeat parts of
 * `data` for the indexes' sake, except for `dueAt`. As in the engine, `isHeld` is any status but `pending`.
 */
export const TABLES = `
  CREATE TABLE accounts (
    key TEXT PRIMARY KEY, isHeld INTEGER NOT NULL, dueAt INTEGER, upkeepAt INTEGER, data BLOB NOT NULL
  ) WITHOUT ROWID;
  CREATE INDEX accountsByTime ON accounts (isHeld, dueAt) WHERE dueAt IS NOT NULL;
  CREATE INDEX accountsDue ON accounts (key) WHERE dueAt IS NOT NULL;
  CREATE INDEX accountsByUpkeep ON accounts (upkeepAt) WHERE upkeepAt IS NOT NULL;
  CREATE TABLE bodies (id INTEGER PRIMARY KEY, bytes BLOB NOT NULL);
  CREATE TABLE commits (
    id INTEGER PRIMARY KEY, previous INTEGER NOT NULL, since TEXT NOT NULL, checksum INTEGER NOT NULL, blocks BLOB NOT NULL
  );
  CREATE TABLE members (collection INTEGER, key TEXT, PRIMARY KEY (collection, key)) WITHOUT ROWID;
  CREATE TABLE notes (name TEXT PRIMARY KEY, checksum INTEGER NOT NULL, value TEXT NOT NULL) WITHOUT ROWID;
  PRAGMA user_version = ${FORMAT}`

export const WRITES = {
  putAccount: `INSERT INTO accounts VALUES (?, ?, ?, ?, ?) ON CONFLICT (key) DO UPDATE
    SET isHeld = excluded.isHeld, dueAt = excluded.dueAt, upkeepAt = excluded.upkeepAt, data = excluded.data`,
  /** For an account whose indexed columns have not changed, which spares their indexes. */
  updateAccount: 'UPDATE accounts SET data = ? WHERE key = ?',
  dropAccount: 'DELETE FROM accounts WHERE key = ?',
  putBody: 'REPLACE INTO bodies VALUES (?, ?)',
  dropBody: 'DELETE FROM bodies WHERE id = ?',
  putCommit: 'REPLACE INTO commits VALUES (?, ?, ?, ?, ?)',
  dropCommit: 'DELETE FROM commits WHERE id = ?',
  putMember: 'INSERT OR IGNORE INTO members VALUES (?, ?)',
  dropMember: 'DELETE FROM members WHERE collection = ? AND key = ?',
  putNote: 'REPLACE INTO notes VALUES (?, ?, ?)',
  dropNote: 'DELETE FROM notes WHERE name = ?',
  /** What a run had in hand, or has put off beyond that time by a clock that was wrong, is due at once. */
  wake: 'UPDATE accounts SET dueAt = 0 WHERE isHeld IN (0, 1) AND dueAt < 0',
  hasten: 'UPDATE accounts SET dueAt = 0 WHERE isHeld IN (0, 1) AND dueAt > ?',
}

export type Cell = string | number | null | Uint8Array
/** One statement of `WRITES`, with its values. */
export type Write = [statement: keyof typeof WRITES, ...values: Cell[]]

export function indexedColumnsOf({
  row,
  upkeepAt,
}: Entry): [isHeld: number, dueAt: number | null, upkeepAt: number | null] {
  return [Number(row.status !== 'pending'), row.dueAt, upkeepAt ?? null]
}

export function accountWrite(key: string, entry: Entry): Write {
  return ['putAccount', key, ...indexedColumnsOf(entry), encodeEntry(key, entry)]
}

export function noteChecksum(name: string, value: string): number {
  return crc32(value, crc32(name))
}

export function noteWrite(name: string, value: string | undefined): Write {
  return value === undefined ? ['dropNote', name] : ['putNote', name, noteChecksum(name, value), value]
}

export function commitChecksum({ id, previous, since, blocks }: JournalCommit): number {
  return crc32(blocks, crc32(`${id} ${previous} ${since}`))
}

/** SQLite's plain error, as for a table that is missing, and its code for a value of the wrong type. */
const SIGNS_OF_DAMAGE = [1, 20]

/** Our statements are fixed, so one that SQLite cannot make sense of shows damage too. */
export function faultOf(path: string, cause: unknown): DatabaseError {
  if (cause instanceof DatabaseError) return cause
  const { errcode = 0, code } = cause as { errcode?: number; code?: string }
  return new DatabaseError(
    path,
    cause,
    SIGNS_OF_DAMAGE.includes(errcode & 0xff) || code === 'ERR_OUT_OF_RANGE',
  )
}
