import {
  close,
  mkdirSync,
  openSync,
  renameSync,
  statSync,
  unlinkSync,
  utimesSync,
  writeFileSync,
} from 'node:fs'
import {
  appendFile,
  copyFile,
  type FileHandle,
  mkdir,
  open,
  opendir,
  truncate,
  unlink,
  writeFile,
} from 'node:fs/promises'
import { dirname, join, resolve, sep } from 'node:path'
import { systemClock } from '../../runtime/clock.ts'
import { codeOf } from '../../runtime/errors.ts'
import { isTemporaryName, temporaryName } from '../../runtime/files/spill.ts'
import type { Entry } from './catalog.ts'
import { type FileName, isJournal, shardOf } from './names.ts'

const FORMAT_FOLDER = 'v1'
/** A write of this size goes to the page cache in less time than three trips to another thread take. */
const INLINE_SIZE = 64 << 10
const NAMES_AT_ONCE = 512

function isMissing(error: unknown): boolean {
  return codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR'
}

/** Reads the directory a piece at a time, however many files it has. A missing one has none. */
async function eachFile(directory: string, visit: (name: string) => Promise<void> | void): Promise<void> {
  try {
    for await (const entry of await opendir(directory, { bufferSize: NAMES_AT_ONCE })) {
      const visiting = entry.isFile() ? visit(entry.name) : undefined
      if (visiting) await visiting
    }
  } catch (error) {
    if (!isMissing(error)) throw error
  }
}

/** Runs the step, and again with the directory made if that was missing. */
async function within<T>(directory: string, step: () => T | Promise<T>): Promise<T> {
  try {
    return await step()
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') throw error
    await mkdir(directory, { recursive: true })
    return step()
  }
}

function orUndefined<T>(step: () => T): T | undefined {
  try {
    return step()
  } catch {
    return undefined
  }
}

export async function removeFile(path: string): Promise<void> {
  await unlink(path).catch(() => undefined)
}

export interface TemporaryFile {
  path: string
  handle: FileHandle
}

/** Where the cache's files lie, and how they get there. */
export class CacheFolder {
  readonly temporaryDirectory: string
  readonly catalogPath: string
  readonly followingPath: string
  readonly #journalDirectory: string
  readonly #root: string

  constructor(cacheDir: string) {
    this.#root = resolve(cacheDir, FORMAT_FOLDER)
    this.temporaryDirectory = join(this.#root, 'tmp')
    this.catalogPath = join(this.#root, 'catalog.sqlite')
    this.followingPath = join(this.#root, 'following.sqlite')
    this.#journalDirectory = join(this.#root, 'journals')
  }

  /** Clears what the last process left half-written, and the journals that an earlier release kept as files. */
  async prepare(): Promise<void> {
    await mkdir(this.temporaryDirectory, { recursive: true })
    for (const directory of [this.temporaryDirectory, this.#journalDirectory]) {
      await eachFile(directory, async (name) => {
        if (isTemporaryName(name) || isJournal(name)) await removeFile(join(directory, name))
      })
    }
  }

  pathOf({ repo, name }: FileName): string {
    return this.#root + sep + shardOf(repo) + sep + name
  }

  /** A number that changes whenever a file enters or leaves the shard. It is 0 while the shard has no folder. */
  stampOf(shard: string): number {
    try {
      return statSync(`${this.#root}/${shard}`, { throwIfNoEntry: false })?.ctimeMs ?? 0
    } catch (error) {
      return isMissing(error) ? 0 : NaN
    }
  }

  /** A file that has gone is older than any other. */
  modifiedAt(file: FileName): number {
    return orUndefined(() => statSync(this.pathOf(file)).mtimeMs) ?? -1
  }

  /** Visits the name of each file in the shard, whether it is ours or not. */
  list(shard: string, visit: (name: string) => Promise<void> | void): Promise<void> {
    return eachFile(join(this.#root, shard), visit)
  }

  removeFromShard(shard: string, name: string): void {
    orUndefined(() => unlinkSync(join(this.#root, shard, name)))
  }

  async createTemporary(): Promise<TemporaryFile> {
    const path = this.#temporaryPath()
    return { path, handle: await within(this.temporaryDirectory, () => open(path, 'wx+')) }
  }

  /** Resolves to the path of a temporary file with these bytes. */
  async writeTemporary(parts: Uint8Array[]): Promise<string> {
    const path = this.#temporaryPath()
    const write = (): Promise<void> | void =>
      parts[0].length <= INLINE_SIZE
        ? writeFileSync(path, Buffer.concat(parts), { flag: 'wx' })
        : writeFile(path, parts, { flag: 'wx' })
    try {
      await within(this.temporaryDirectory, write)
      return path
    } catch (error) {
      await removeFile(path)
      throw error
    }
  }

  /** Resolves to the path of a temporary file with the first `length` bytes of this one, and then the tail. */
  async copyToTemporary(file: FileName, length: number, tail: Uint8Array): Promise<string> {
    const path = this.#temporaryPath()
    try {
      await within(this.temporaryDirectory, () => copyFile(this.pathOf(file), path))
      await truncate(path, length)
      await appendFile(path, tail)
      return path
    } catch (error) {
      await removeFile(path)
      throw error
    }
  }

  /** Gives a finished temporary file its name. */
  moveIn(path: string, file: FileName, modifiedAt: number): void {
    const target = this.pathOf(file)
    utimesSync(path, systemClock.wall() / 1000, modifiedAt / 1000)
    try {
      renameSync(path, target)
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw error
      mkdirSync(dirname(target), { recursive: true })
      renameSync(path, target)
    }
  }

  /** The name goes at once. Freeing a large file's blocks takes long, so a last `close` does it on another thread. */
  remove(entry: Entry): void {
    const path = this.pathOf(entry)
    const held = entry.size > INLINE_SIZE ? orUndefined(() => openSync(path, 'r')) : undefined
    orUndefined(() => unlinkSync(path))
    if (held !== undefined) close(held, () => undefined)
  }

  #temporaryPath(): string {
    return this.temporaryDirectory + sep + temporaryName()
  }
}
