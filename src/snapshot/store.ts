import { hash } from 'node:crypto'
import { statSync, utimesSync } from 'node:fs'
import { LRUCache } from 'lru-cache'
import { asDiskError, rethrowAsDiskError } from '../errors.ts'
import type { Log } from '../log.ts'
import { Vanished, type Version } from './body.ts'
import { Catalog, type Entry } from './catalog.ts'
import { Draft } from './draft.ts'
import { Folder, removeFile } from './folder.ts'
import { Journal } from './journal.ts'
import { isJournal, keyOf, nameOf, newJournalName, SNAPSHOT } from './names.ts'
import { isLost, type Keeper, readTrailer, StoredFile } from './stored-file.ts'
import { Checksums, encodeTrailer } from './trailer.ts'

const OPEN_FILES = 4096
/** Uses are written to disk only so that their order outlives a restart, so once in a while is enough. */
const NOTE_USE_EVERY = 60_000

export function etagOf(bytes: Uint8Array): string {
  return `"${hash('sha256', bytes).slice(0, 32)}"`
}

/** The disk cache: a snapshot for each repo, and beside it what was derived from it. */
export class Store {
  readonly #catalog: Catalog
  readonly #folder: Folder
  readonly #pins = new Map<string, number>()
  readonly #closing = new AbortController()
  readonly #keeper: Keeper
  readonly #known = new LRUCache<Entry, StoredFile>({
    max: OPEN_FILES,
    dispose: (file) => this.#keeper.hot.delete(file),
  })
  #scanned = false

  constructor(directory: string, capacity: number, hotBytes: number) {
    this.#keeper = {
      hot: new LRUCache({ maxSize: hotBytes, sizeCalculation: (bytes) => bytes.length + 1024 }),
      discard: (entry) => this.#remove([entry]),
    }
    this.#catalog = new Catalog(capacity)
    this.#folder = new Folder(directory, this.#catalog)
  }

  get temporaryDirectory(): string {
    return this.#folder.temporaryDirectory
  }

  get usage(): { bytes: number; files: number } {
    return { bytes: this.#catalog.bytes, files: this.#catalog.files }
  }

  /** The store serves as soon as this resolves. Eviction waits for a scan that goes on in the background. */
  async open(log: Log): Promise<void> {
    await this.#folder.prepare()
    void this.#folder
      .scan(this.#closing.signal)
      .catch((err: unknown) => log.error({ err }, 'the cache folder could not be scanned'))
      .then(() => {
        this.#scanned = !this.#closing.signal.aborted
        return this.#evict()
      })
  }

  close(): void {
    this.#closing.abort()
  }

  async snapshot(did: string, isUse = true): Promise<StoredFile | undefined> {
    const repo = keyOf(did)
    await this.#listed(repo)
    const entries = this.#catalog.ofRepo(repo).filter((entry) => entry.isSnapshot)
    if (entries.length <= 1) return this.#load(entries[0], isUse)
    // A process was killed between storing a snapshot and deleting the one before it.
    const files = (await Promise.all(entries.map((entry) => this.#load(entry)))).filter(
      (file) => file !== undefined,
    )
    const [latest] = files.sort((a, b) => b.checkedAt - a.checkedAt)
    if (latest) await this.#removeOtherVersions(latest.entry)
    return latest
  }

  /** The snapshot, without counting this as a use of it. */
  peek(did: string): Promise<StoredFile | undefined> {
    return this.snapshot(did, false)
  }

  async derived(version: Version, variant: string): Promise<StoredFile | undefined> {
    const name = nameOf(version, variant)
    const file = await this.#load(this.#catalog.find(name))
    // A snapshot is always the more recently used, so that it outlives what was made from it.
    const snapshot = this.#catalog.snapshotWith(name.commit)
    if (snapshot) this.#catalog.use(snapshot)
    return file
  }

  /** The account whose snapshot has this commit. */
  async ownerOf(commit: string): Promise<string | undefined> {
    await this.#folder.allListed()
    return (await this.#load(this.#catalog.snapshotWith(keyOf(commit))))?.trailer.did
  }

  async draft(): Promise<Draft> {
    return new Draft(await this.#folder.createTemporary().catch(rethrowAsDiskError))
  }

  /** Stores the bytes atomically. A snapshot takes the place of every file of the repo's other versions. */
  async put(
    version: Version,
    variant: string,
    content: Uint8Array | Draft,
    checkedAt: number,
  ): Promise<StoredFile> {
    const name = nameOf(version, variant)
    await this.#listed(name.repo)
    const whole = content instanceof Draft ? undefined : content
    const { values, length } = content instanceof Draft ? content.checksums : new Checksums().add(content)
    const etag = content instanceof Draft ? content.etag : etagOf(content)
    const trailer = { ...version, name: name.name, etag, length, checksums: values }
    const tail = encodeTrailer(trailer)
    const path = this.#folder.pathOf(name)
    let file: StoredFile
    try {
      if (content instanceof Draft) {
        await content.file.handle.writeFile(tail)
        await this.#folder.moveIn(content.file.path, name, checkedAt)
      } else await this.#folder.write([content, tail], name, checkedAt)
      const stats = statSync(path)
      file = new StoredFile(this.#catalog.add(name, stats.size), path, trailer, stats, this.#keeper)
    } catch (error) {
      throw asDiskError(error)
    }
    file.notedAt = Date.now()
    this.#known.set(file.entry, file)
    if (whole) this.#keeper.hot.set(file, whole)
    this.#catalog.use(file.entry)

    const snapshot = this.#catalog.find(nameOf(version, SNAPSHOT))
    if (!snapshot) {
      // The account's files were deleted, or its snapshot replaced, while this one was being made.
      await this.#remove([file.entry])
      throw new Vanished(`the snapshot of ${version.did} is gone`)
    }
    this.#catalog.use(snapshot)
    if (name.isSnapshot) await this.#removeOtherVersions(snapshot)
    await this.#evict()
    return file
  }

  /** Notes that the PDS vouched for the snapshot at this time. */
  confirm(snapshot: StoredFile, checkedAt: number): void {
    snapshot.checkedAt = checkedAt
    const current = this.#known.peek(snapshot.entry) ?? snapshot
    current.checkedAt = checkedAt
    this.#note(current)
  }

  /** From then on `holds` can be asked. */
  allListed(): Promise<void> {
    return this.#folder.allListed()
  }

  holds(did: string): boolean {
    return this.#catalog.ofRepo(keyOf(did)).length > 0
  }

  startJournal(base: Version): Journal {
    const name = newJournalName(base.did)
    return new Journal(this.#catalog.add(name, 0), this.#folder.pathOf(name), base)
  }

  /** Counts a journal's size towards the capacity. It goes when its snapshot does. */
  journalGrew({ entry, size }: Journal): Promise<void> {
    this.#catalog.resize(entry, size)
    this.#catalog.use(entry)
    return this.#evict()
  }

  has({ entry }: Journal): boolean {
    return this.#catalog.has(entry)
  }

  discard({ entry }: Journal): Promise<void> {
    return this.#remove([entry])
  }

  /** Deletes every file of the account. */
  async purge(did: string): Promise<void> {
    const repo = keyOf(did)
    await this.#listed(repo)
    await this.#remove(this.#catalog.ofRepo(repo))
  }

  /** Keeps the account's files from eviction while `use` runs, even if they alone are over the capacity. */
  async pinned<T>(did: string, use: () => Promise<T>): Promise<T> {
    const repo = keyOf(did)
    this.#pins.set(repo, (this.#pins.get(repo) ?? 0) + 1)
    try {
      return await use()
    } finally {
      const left = (this.#pins.get(repo) ?? 1) - 1
      if (left > 0) this.#pins.set(repo, left)
      else this.#pins.delete(repo)
      await this.#evict()
    }
  }

  #listed(repo: string): Promise<void> {
    return this.#folder.listed(repo).catch(rethrowAsDiskError)
  }

  async #load(entry: Entry | undefined, isUse = true): Promise<StoredFile | undefined> {
    if (!entry) return undefined
    let file = this.#known.get(entry)
    try {
      if (!file?.isUnchanged()) {
        const path = this.#folder.pathOf(entry)
        const { trailer, stats } = await readTrailer(path, entry.name)
        if (!this.#catalog.has(entry)) return undefined
        // Requests that came together share the file that the first of them read.
        const shared = this.#known.get(entry)
        file = shared?.isUnchanged() ? shared : new StoredFile(entry, path, trailer, stats, this.#keeper)
        this.#known.set(entry, file)
      }
    } catch (error) {
      if (!isLost(error)) throw asDiskError(error)
      await this.#remove([entry])
      return undefined
    }
    if (!isUse) return file
    this.#catalog.use(entry)
    if (Date.now() - file.notedAt > NOTE_USE_EVERY) this.#note(file)
    return file
  }

  #note(file: StoredFile): void {
    file.notedAt = Date.now()
    try {
      if (!file.isUnchanged()) return
      utimesSync(file.path, file.notedAt / 1000, file.checkedAt / 1000)
      file.restat()
    } catch {
      // The times only spare some work after a restart.
    }
  }

  #removeOtherVersions(snapshot: Entry): Promise<void> {
    return this.#remove(
      this.#catalog
        .ofRepo(snapshot.repo)
        .filter(({ commit, name }) => commit !== snapshot.commit && !isJournal(name)),
    )
  }

  async #evict(): Promise<void> {
    if (!this.#scanned) return
    const victims = this.#catalog.victims((repo) => this.#pins.has(repo))
    if (victims.length > 0) await this.#remove(victims)
  }

  async #remove(entries: readonly Entry[]): Promise<void> {
    const deletions: Promise<void>[] = []
    for (const entry of entries) {
      if (!this.#catalog.has(entry)) continue
      this.#catalog.remove(entry)
      this.#known.delete(entry)
      deletions.push(removeFile(this.#folder.pathOf(entry)))
    }
    await Promise.all(deletions)
  }
}
