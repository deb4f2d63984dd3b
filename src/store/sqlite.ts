// Opening SQLite files on any kind of volume, and SQLite's errors.
import { copyFileSync, chmodSync, existsSync, mkdtempSync, rmSync, statfsSync, statSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import type { DatabaseSync } from 'node:sqlite'
import { pathToFileURL } from 'node:url'
import { quote } from '../format/bytes/text.ts'
import { messageOf } from '../format/errors.ts'

const SQLITE = { busy: 5, corrupt: 11, full: 13, notADatabase: 26, writeFailed: 778 }
/** Linux's numbers for file systems whose files are all on this machine. */
const LOCAL_FILE_SYSTEMS = Object.values({
  bcachefs: 0xca451a4e,
  btrfs: 0x9123683e,
  ext: 0xef53,
  f2fs: 0xf2f52010,
  overlay: 0x794c7630,
  tmpfs: 0x01021994,
  xfs: 0x58465342,
  zfs: 0x2fc12fc1,
})
/** The endings of the files that can hold a database's pages. */
export const PAGE_FILES = ['', '-wal', '-journal']
const COPY_TRIES = 5

/** A fault of a database. `code` is the system's name for it, where there is one. */
export class DatabaseError extends Error {
  readonly code: string | undefined
  readonly isDamage: boolean
  readonly isBusy: boolean

  constructor(path: string, cause: unknown, isDamage = false) {
    super(`the database ${quote(path)} cannot be used: ${messageOf(cause)}`, { cause })
    const result = (cause as { errcode?: number }).errcode ?? 0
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

/**
 * The lock is SQLite's own, on an empty file, and is held until the connection is closed. The system frees it however the
 * process ends, and it holds between containers, and between machines where the file system has locks. Undefined if
 * someone else has it.
 */
export function takeLock(path: string): DatabaseSync | undefined {
  let holder: DatabaseSync | undefined
  try {
    holder = connect(path)
    holder.exec('PRAGMA busy_timeout = 100; PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE')
    return holder
  } catch (cause) {
    holder?.close()
    const error = new DatabaseError(path, cause)
    if (error.isBusy) return undefined
    if (!error.isDamage) throw error
    // No one can hold a lock on a file that SQLite cannot read.
    rmSync(path)
    return takeLock(path)
  }
}

/** A write-ahead log needs memory that all of its users share, so it is safe only on such a volume. */
export function isOnLocalVolume(path: string): boolean {
  return process.platform === 'linux' && LOCAL_FILE_SYSTEMS.includes(statfsSync(dirname(path)).type)
}

/**
 * Attaches another database as `live`, without changing it. Where SQLite cannot read it in place, a temporary copy is
 * attached: on a read-only volume after a kill, or on a network volume with a write-ahead log. Returns what deletes that.
 */
export function attachReadOnly(sqlite: DatabaseSync, path: string): () => void {
  const attach = sqlite.prepare('ATTACH ? AS live')
  try {
    if (isOnLocalVolume(path) || !existsSync(`${path}-wal`)) {
      attach.run(`${pathToFileURL(path).href}?mode=ro`)
      return () => undefined
    }
  } catch (cause) {
    const error = new DatabaseError(path, cause)
    if (error.isDamage || error.isBusy) throw error
  }
  const folder = mkdtempSync(join(tmpdir(), 'star-lite-'))
  const remove = (): void => rmSync(folder, { recursive: true, force: true })
  try {
    attach.run(copyInto(folder, path))
    return remove
  } catch (error) {
    remove()
    throw error
  }
}

/** The copies fit each other only if no run has written to the main file meanwhile. */
function copyInto(folder: string, path: string): string {
  for (let attempt = 1; attempt <= COPY_TRIES; attempt++) {
    const copy = join(folder, String(attempt))
    const { mtimeMs } = statSync(path)
    for (const ending of PAGE_FILES.filter((each) => existsSync(path + each))) {
      copyFileSync(path + ending, copy + ending)
      chmodSync(copy + ending, 0o600)
    }
    if (statSync(path).mtimeMs === mtimeMs) return copy
  }
  throw new Error('a run on another machine keeps changing it, so read it there')
}
