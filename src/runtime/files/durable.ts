// Writes that survive a power cut. A file's bytes are synced before it gets its name, and its directory after.
import {
  closeSync,
  existsSync,
  fdatasync,
  fsync,
  mkdirSync,
  openSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import type { Send } from '../compression/packer.ts'
import { endOfTurn } from '../concurrency/turn.ts'
import { codeOf } from '../errors.ts'
import { temporaryName } from './spill.ts'

/** A large file is synced in steps, since the database's commits would wait behind all of it at once. */
const SYNC_EVERY = 4 << 20
/** How Windows, some network volumes and a directory that may not be listed refuse to sync it. */
const CANNOT_SYNC = ['EACCES', 'EBADF', 'EINVAL', 'EISDIR', 'ENOSYS', 'ENOTSUP', 'EPERM']

async function syncDescriptor(descriptor: number, sync: typeof fsync | typeof fdatasync): Promise<void> {
  await new Promise<void>((resolve, reject) =>
    sync(descriptor, (error) => (error ? reject(error) : resolve())),
  )
  await endOfTurn()
}

async function syncPath(path: string, sync: typeof fsync | typeof fdatasync): Promise<void> {
  const descriptor = openSync(path, 'r')
  try {
    await syncDescriptor(descriptor, sync)
  } finally {
    closeSync(descriptor)
  }
}

/** For a file that something else has written, such as SQLite. */
export const syncFile = (path: string): Promise<void> => syncPath(path, fdatasync)

/** The last sync that has been asked for in each directory, until it ends. */
const directorySyncs = new Map<string, { hasBegun: boolean; done: Promise<void> }>()

/** Resolves once the directory's names are on the disk. All who call while one sync runs share the next. */
export function syncDirectory(path: string): Promise<void> {
  const last = directorySyncs.get(path)
  if (last && !last.hasBegun) return last.done
  const run = async (): Promise<void> => {
    await Promise.allSettled([last?.done])
    next.hasBegun = true
    try {
      await syncPath(path, fsync)
    } catch (error) {
      if (!CANNOT_SYNC.includes(codeOf(error) ?? '')) throw error
    } finally {
      if (directorySyncs.get(path) === next) directorySyncs.delete(path)
    }
  }
  const next = { hasBegun: false, done: run() }
  directorySyncs.set(path, next)
  return next.done
}

/** Makes the directory and any that are missing above it. */
export async function makeDirectory(path: string): Promise<void> {
  const top = resolve(mkdirSync(path, { recursive: true }) ?? path)
  for (let made = resolve(path); made.length > top.length; made = dirname(made))
    await syncDirectory(dirname(made))
  await syncDirectory(dirname(top))
}

/** The rename is made at once. Whatever depends on it, such as a row in the database, has to wait for the promise. */
export async function renameDurably(from: string, to: string): Promise<void> {
  renameSync(from, to)
  await syncDirectory(dirname(to))
}

/** Writes what `produce` sends to a file that `renameDurably` will put in place. The caller deletes it on a failure. */
export async function writeTemporary<T>(
  path: string,
  produce: (send: Send) => Promise<T>,
  { sync = true, mode }: { sync?: boolean; mode?: number } = {},
): Promise<T> {
  const descriptor = openSync(path, 'w', mode)
  let isOpen = true
  let syncing: Promise<void> | undefined
  try {
    let unsynced = 0
    const result = await produce(async (bytes) => {
      // The descriptor's number may be another file's by then.
      if (!isOpen) throw new Error('bytes were sent to a file that has been closed')
      writeFileSync(descriptor, bytes)
      if (!sync || (unsynced += bytes.length) < SYNC_EVERY) return
      unsynced = 0
      await (syncing = syncDescriptor(descriptor, fdatasync))
    })
    if (sync) await syncDescriptor(descriptor, fdatasync)
    return result
  } finally {
    isOpen = false
    if (syncing) await Promise.allSettled([syncing])
    closeSync(descriptor)
  }
}

const unfinished = new Set<string>()

function clearUnfinished(): void {
  for (const path of unfinished) rmSync(path, { force: true })
}

interface WriteOptions {
  /** Where the file is written first, on the same volume. By default that is beside it. */
  temporary?: string
  mode?: number
  /** Is given the finished temporary file. If it throws, nothing is replaced. */
  beforeReplacing?: (temporary: string) => Promise<void>
}

/** Writes the file whole or not at all: a failure leaves what was there alone. */
export async function writeDurably<T>(
  path: string,
  produce: (send: Send) => Promise<T>,
  { temporary = join(dirname(path), `.${temporaryName()}`), mode, beforeReplacing }: WriteOptions = {},
): Promise<T> {
  if (unfinished.add(temporary).size === 1) process.on('exit', clearUnfinished)
  try {
    const result = await writeTemporary(temporary, produce, { mode })
    await beforeReplacing?.(temporary)
    await renameDurably(temporary, path)
    return result
  } catch (error) {
    // The user has never heard of the temporary file.
    if (error instanceof Error && error.message.includes(temporary))
      error.message = error.message.replace(temporary, () => path)
    if (existsSync(temporary)) rmSync(temporary)
    throw error
  } finally {
    unfinished.delete(temporary)
    if (unfinished.size === 0) process.off('exit', clearUnfinished)
  }
}
