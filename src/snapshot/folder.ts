import { renameSync, utimesSync, writeFileSync } from 'node:fs'
import { type FileHandle, mkdir, open, readdir, stat, unlink, writeFile } from 'node:fs/promises'
import { join, resolve } from 'node:path'
import { codeOf } from '../errors.ts'
import { isTemporaryName, temporaryName } from '../files/spill.ts'
import type { Catalog, Entry } from './catalog.ts'
import { type FileName, isJournal, isShard, parseName, shardOf } from './names.ts'

const FORMAT_FOLDER = 'v1'
/** Low, so that the scan leaves most of the I/O threads to requests. */
const STATS_AT_ONCE = 2
/** A write of this size goes to the page cache in less time than three trips to another thread take. */
const INLINE_SIZE = 64 << 10

async function filesIn(directory: string): Promise<string[]> {
  try {
    const entries = await readdir(directory, { withFileTypes: true })
    return entries.filter((entry) => entry.isFile()).map(({ name }) => name)
  } catch (error) {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return []
    throw error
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

export async function removeFile(path: string): Promise<void> {
  await unlink(path).catch(() => undefined)
}

export interface TemporaryFile {
  path: string
  handle: FileHandle
}

/** The cache folder, read into the catalog piece by piece: a request waits only for the shard that it needs. */
export class Folder {
  readonly temporaryDirectory: string
  readonly #root: string
  readonly #catalog: Catalog
  readonly #listings = new Map<string, Promise<void>>()
  #shards: string[] = []

  constructor(cacheDir: string, catalog: Catalog) {
    this.#root = resolve(cacheDir, FORMAT_FOLDER)
    this.temporaryDirectory = join(this.#root, 'tmp')
    this.#catalog = catalog
  }

  /** Clears what a killed process left half-written. */
  async prepare(): Promise<void> {
    await mkdir(this.temporaryDirectory, { recursive: true })
    for (const name of await filesIn(this.temporaryDirectory)) {
      if (isTemporaryName(name)) await removeFile(join(this.temporaryDirectory, name))
    }
    this.#shards = (await readdir(this.#root)).filter(isShard)
  }

  pathOf({ repo, name }: FileName): string {
    return join(this.#root, shardOf(repo), name)
  }

  async createTemporary(): Promise<TemporaryFile> {
    const path = this.#temporaryPath()
    return { path, handle: await within(this.temporaryDirectory, () => open(path, 'wx+')) }
  }

  /** Writes a whole file, atomically. */
  async write(parts: Uint8Array[], file: FileName, modifiedAt: number): Promise<void> {
    const path = this.#temporaryPath()
    const write = (): Promise<void> | void =>
      parts[0].length <= INLINE_SIZE
        ? writeFileSync(path, Buffer.concat(parts), { flag: 'wx' })
        : writeFile(path, parts, { flag: 'wx' })
    try {
      await within(this.temporaryDirectory, write)
      await this.moveIn(path, file, modifiedAt)
    } catch (error) {
      await removeFile(path)
      throw error
    }
  }

  /** Resolves once the catalog has the names of the repo's files. */
  listed(repo: string): Promise<void> {
    const shard = shardOf(repo)
    let listing = this.#listings.get(shard)
    if (!listing) {
      listing = this.#list(shard)
      listing.catch(() => this.#listings.delete(shard))
      this.#listings.set(shard, listing)
    }
    return listing
  }

  async allListed(): Promise<void> {
    for (const shard of this.#shards) await this.listed(shard)
  }

  /** Learns the size of every file, and puts those from earlier runs in the order of their last use. */
  async scan(signal: AbortSignal): Promise<void> {
    await this.allListed()
    const waiting = [...this.#catalog.oldestFirst()]
    const found: { entry: Entry; usedAt: number }[] = []
    const work = async (): Promise<void> => {
      for (let entry = waiting.pop(); entry && !signal.aborted; entry = waiting.pop()) {
        const stats = await stat(this.pathOf(entry)).catch(() => undefined)
        if (!stats || !this.#catalog.has(entry)) continue
        this.#catalog.resize(entry, stats.size)
        found.push({ entry, usedAt: stats.atimeMs })
      }
    }
    await Promise.all(Array.from({ length: STATS_AT_ONCE }, work))
    for (const { entry } of found.sort((a, b) => b.usedAt - a.usedAt)) {
      if (!entry.used && this.#catalog.has(entry)) this.#catalog.makeOldest(entry)
    }
  }

  #temporaryPath(): string {
    return join(this.temporaryDirectory, temporaryName())
  }

  /** Gives a finished temporary file its name. */
  async moveIn(path: string, file: FileName, modifiedAt: number): Promise<void> {
    utimesSync(path, Date.now() / 1000, modifiedAt / 1000)
    await within(join(this.#root, shardOf(file.repo)), () => renameSync(path, this.pathOf(file)))
  }

  async #list(shard: string): Promise<void> {
    if (!this.#shards.includes(shard)) return
    for (const name of await filesIn(join(this.#root, shard))) {
      const file = parseName(name)
      if (file && shardOf(file.repo) === shard) this.#catalog.add(file, 0)
      else if (isJournal(name)) await removeFile(join(this.#root, shard, name))
    }
  }
}
