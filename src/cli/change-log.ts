// Where `sync --changes` writes.
import { createWriteStream, statSync } from 'node:fs'
import { type FileHandle, open } from 'node:fs/promises'
import { devNull } from 'node:os'
import { dirname } from 'node:path'
import { quote } from '../format/bytes/text.ts'
import { ArgumentError } from '../format/errors.ts'
import { syncDirectory } from '../runtime/files/durable.ts'
import type { LineSink } from '../sync/deliver.ts'
import { STANDARD_STREAM } from './io.ts'
import { PipeLog } from './pipe-log.ts'

const NEWLINE = 0x0a
const LINE_START = '{"action":"'

/** Drops the half of a line that a killed run left. Anything else that lacks its newline gets one. */
async function mendEnd(handle: FileHandle): Promise<void> {
  const { size } = await handle.stat()
  const block = Buffer.alloc(64 << 10)
  let start = 0
  for (let end = size; end > 0 && start === 0; end -= block.length) {
    const from = Math.max(end - block.length, 0)
    await handle.read(block, 0, end - from, from)
    const at = block.subarray(0, end - from).lastIndexOf(NEWLINE)
    if (at >= 0) start = from + at + 1
  }
  if (start === size) return
  const { bytesRead } = await handle.read(block, 0, LINE_START.length, start)
  if (LINE_START.startsWith(block.toString('latin1', 0, bytesRead))) await handle.truncate(start)
  else await handle.writeFile('\n')
}

/** Appends to a file. Lines are kept once they are on the disk. */
class FileLog implements ChangeLog {
  readonly #path: string
  #handle: Promise<FileHandle> | undefined
  #writing: Promise<void> = Promise.resolve()
  /** Those whose lines have been written, and wait for the next sync to the disk. */
  #unkept: (() => void)[] = []
  #syncing: Promise<void> = Promise.resolve()

  constructor(path: string) {
    this.#path = path
  }

  async isEmpty(): Promise<boolean> {
    return (await (await this.#opened()).stat()).size === 0
  }

  async write(lines: Uint8Array, onKept: () => void): Promise<void> {
    const handle = await this.#opened()
    // After a failed write nothing more is added, so half a line can stand only at the end.
    await (this.#writing = this.#writing.then(() => handle.writeFile(lines)))
    // All who come while one sync runs share the next.
    if (this.#unkept.push(onKept) > 1) return
    this.#syncing = this.#syncing.then(async () => {
      const written = this.#unkept.splice(0)
      await handle.datasync()
      for (const each of written) each()
    })
    this.#syncing.catch((error: Error) => void (this.#writing = Promise.reject(error)).catch(() => undefined))
  }

  async flush(): Promise<void> {
    await this.#syncing
  }

  async close(): Promise<void> {
    const handle = await this.#handle?.catch(() => undefined)
    if (!handle) return
    const last = this.#writing.catch(() => mendEnd(handle))
    this.#writing = last.then(() => Promise.reject(new Error('the changes are closed')))
    this.#writing.catch(() => undefined)
    await Promise.allSettled([this.#syncing])
    await last.finally(() => handle.close())
  }

  /** Not before the folder is locked: another run may be writing to it. */
  #opened(): Promise<FileHandle> {
    return (this.#handle ??= open(this.#path, 'a+').then(async (handle) => {
      await mendEnd(handle)
      await syncDirectory(dirname(this.#path))
      return handle
    }))
  }
}

export interface ChangeLog extends LineSink {
  close(): Promise<void>
}

const DRAIN: ChangeLog = {
  role: 'drain',
  write: (_lines, onKept) => Promise.resolve(onKept()),
  close: () => Promise.resolve(),
}

/** In a run that `isLive`, no line waits for the next. */
export function changeLogAt(path: string, isLive: boolean): ChangeLog {
  if (path === STANDARD_STREAM) return new PipeLog(process.stdout, isLive)
  if (path === devNull) return DRAIN
  const stats = statSync(path, { throwIfNoEntry: false })
  if (stats?.isDirectory()) throw new ArgumentError(`--changes takes a file, and ${quote(path)} is a folder`)
  if (stats?.isFIFO()) return new PipeLog(path, isLive)
  return stats?.isFile() === false
    ? new PipeLog(createWriteStream(path, { flags: 'a' }), isLive)
    : new FileLog(path)
}

/** Standard output, for a replay that names nowhere else. */
export function onlookerLog(): ChangeLog {
  return Object.assign(new PipeLog(process.stdout, false), { role: 'onlooker' as const })
}
