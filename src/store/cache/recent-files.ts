import { type Stats, utimesSync } from 'node:fs'
import { LRUCache } from 'lru-cache'
import { systemClock } from '../../runtime/clock.ts'
import { asDiskError } from '../../runtime/errors.ts'
import { RECENT_FILES } from '../../runtime/memory/plan.ts'
import type { Entry } from './catalog.ts'
import type { CacheFolder } from './folder.ts'
import type { FileName } from './names.ts'
import { isLost, type FileOwner, readTrailer, StoredFile } from './stored-file.ts'
import type { Trailer } from './trailer.ts'

/** Uses are written to the files only so that their order outlives the catalog, so once in a while is enough. */
const NOTE_USE_EVERY = 60_000

/** A repo has one snapshot, which is asked for before its commit is known. */
function slotOf({ repo, name, isSnapshot }: FileName): string {
  return isSnapshot ? repo : name
}

/** The files whose trailers, and perhaps bodies, are in memory. A hit on one of them does not touch the catalog. */
export class RecentFiles {
  readonly #folder: CacheFolder
  readonly #owner: FileOwner
  readonly #files = new LRUCache<string, StoredFile>({
    max: RECENT_FILES,
    dispose: (file) => this.#owner.hot.delete(file),
  })

  /** `remove` deletes a file that is damaged or gone. */
  constructor(folder: CacheFolder, hotBytes: number, remove: (entry: Entry) => void) {
    this.#folder = folder
    this.#owner = {
      hot: new LRUCache({ maxSize: hotBytes, sizeCalculation: (bytes) => bytes.length + 1024 }),
      discard: (entry) => {
        // The same name may have been stored again since.
        const current = this.get(entry)
        if (!current || current.entry === entry) remove(entry)
        return Promise.resolve()
      },
    }
  }

  snapshotOf(repo: string): StoredFile | undefined {
    return this.#unchanged(repo)
  }

  get(name: FileName): StoredFile | undefined {
    const file = this.#unchanged(slotOf(name))
    return file?.entry.name === name.name ? file : undefined
  }

  /** Takes in a file that has just been written. */
  add(entry: Entry, trailer: Trailer, stats: Stats, body: Uint8Array | undefined): StoredFile {
    const file = new StoredFile(entry, this.#folder.pathOf(entry), trailer, stats, this.#owner)
    file.notedAt = systemClock.now()
    this.#files.set(slotOf(entry), file)
    if (body) this.#owner.hot.set(file, body)
    return file
  }

  /** Reads the file's trailer, unless it is here. A file that is damaged is deleted. */
  async load(entry: Entry): Promise<StoredFile | undefined> {
    const path = this.#folder.pathOf(entry)
    try {
      const known = this.get(entry)
      if (known) return known
      const { trailer, stats } = await readTrailer(path, entry.name)
      // Requests that came together share the file that the first of them read.
      const file = this.get(entry) ?? new StoredFile(entry, path, trailer, stats, this.#owner)
      if (!file.isUnchanged()) return undefined
      this.#files.set(slotOf(entry), file)
      return file
    } catch (error) {
      if (!isLost(error)) throw asDiskError(error)
      await this.#owner.discard(entry)
      return this.get(entry)
    }
  }

  forget(name: FileName): void {
    if (this.#peek(name)) this.#files.delete(slotOf(name))
  }

  noteUse(file: StoredFile): void {
    if (systemClock.now() - file.notedAt > NOTE_USE_EVERY) this.#writeTimes(file)
  }

  confirm(snapshot: StoredFile, checkedAt: number): void {
    const current = this.#peek(snapshot.entry) ?? snapshot
    snapshot.checkedAt = current.checkedAt = checkedAt
    this.#writeTimes(current)
  }

  #peek(name: FileName): StoredFile | undefined {
    const file = this.#files.peek(slotOf(name))
    return file?.entry.name === name.name ? file : undefined
  }

  #unchanged(slot: string): StoredFile | undefined {
    const file = this.#files.get(slot)
    try {
      return file?.isUnchanged() ? file : undefined
    } catch {
      // Reading it again finds out what is wrong.
      return undefined
    }
  }

  #writeTimes(file: StoredFile): void {
    file.notedAt = systemClock.now()
    try {
      if (!file.isUnchanged()) return
      utimesSync(file.path, systemClock.wall() / 1000, file.checkedAt / 1000)
      file.restat()
    } catch {
      // The times only spare some work after a restart.
    }
  }
}
