import { existsSync } from 'node:fs'
import { rethrowAsDiskError } from '../../runtime/errors.ts'
import { concat } from '../../format/bytes/buffers.ts'
import type { Log } from '../../runtime/log.ts'
import type { Packed } from '../../runtime/compression/packer.ts'
import { etagOf, Vanished, type Version } from './body.ts'
import { Catalog, type Entry, entryOf, type Usage } from './catalog.ts'
import { Draft } from './draft.ts'
import { Evictor } from './evictor.ts'
import { CacheFolder, removeFile } from './folder.ts'
import { Inventory } from './inventory.ts'
import { CacheJournal } from './journal.ts'
import { JournalFiles } from './journal-files.ts'
import { type FileName, keyOf, nameOf, newJournalName, shardOf, SNAPSHOT } from './names.ts'
import { Pace } from './pace.ts'
import { RecentFiles } from './recent-files.ts'
import { Scanner } from './scanner.ts'
import type { StoredFile } from './stored-file.ts'
import { Checksums, encodeTrailer, type Trailer } from './trailer.ts'

/** The disk cache: a snapshot for each repo, and beside it what was derived from it. */
export class Store {
  readonly #capacity: number
  readonly #folder: CacheFolder
  readonly #catalog: Catalog
  readonly #inventory: Inventory
  readonly #scanner: Scanner
  readonly #evictor: Evictor
  readonly #recent: RecentFiles
  readonly #journals: JournalFiles
  readonly #pins = new Map<string, number>()

  constructor(directory: string, capacity: number, hotBytes: number) {
    const isBusy = (): boolean => this.#pins.size > 0
    this.#capacity = capacity
    this.#folder = new CacheFolder(directory)
    this.#catalog = new Catalog(this.#folder.catalogPath, capacity)
    this.#inventory = new Inventory(this.#catalog, this.#folder)
    this.#recent = new RecentFiles(this.#folder, hotBytes, (entry) => this.#remove(entry))
    this.#journals = new JournalFiles(this.#folder)
    this.#scanner = new Scanner(this.#catalog, this.#inventory, new Pace(isBusy), () => this.#evictor.run())
    this.#evictor = new Evictor(this.#catalog, capacity, new Pace(isBusy), {
      excess: () => this.#catalog.usage.bytes + this.#journals.usage.bytes - capacity,
      isPinned: (repo) => this.#pins.has(repo),
      evict: (entry) =>
        entry.isSnapshot
          ? this.#removeRepo(entry.repo, this.#catalog.ofRepo(entry.repo))
          : this.#remove(entry),
    })
  }

  get temporaryDirectory(): string {
    return this.#folder.temporaryDirectory
  }

  /** Where the gateway notes how far it has read the directory's stream. */
  get directoryCursorPath(): string {
    return this.#folder.directoryCursorPath
  }

  get usage(): Usage {
    const [stored, journals] = [this.#catalog.usage, this.#journals.usage]
    return { bytes: stored.bytes + journals.bytes, files: stored.files + journals.files }
  }

  /** The store serves all that it holds as soon as this resolves, even if its catalog has yet to be built. */
  async open(log: Log): Promise<void> {
    await this.#folder.prepare()
    this.#scanner.start(log)
  }

  close(): void {
    this.#scanner.close()
    this.#catalog.close()
  }

  async snapshot(did: string, isUse = true): Promise<StoredFile | undefined> {
    const repo = keyOf(did)
    const file = this.#recent.snapshotOf(repo) ?? (await this.#readSnapshot(repo))
    if (file && isUse) this.#use(file)
    return file
  }

  /** The snapshot, without counting this as a use of it. */
  peek(did: string): Promise<StoredFile | undefined> {
    return this.snapshot(did, false)
  }

  async derived(version: Version, variant: string): Promise<StoredFile | undefined> {
    const name = nameOf(version, variant)
    const file = this.#recent.get(name) ?? (await this.#readNamed(name))
    if (file) this.#use(file)
    // A snapshot is always the more recently used, so that it outlives what was made from it.
    this.#catalog.use(nameOf(version, SNAPSHOT))
    return file
  }

  /** The account whose snapshot has this commit. */
  async ownerOf(commit: string): Promise<string | undefined> {
    const entry = await this.#inventory.snapshotWith(keyOf(commit)).catch(rethrowAsDiskError)
    return entry && (await this.#recent.load(entry))?.trailer.did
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
    { index, fingerprint }: Partial<Packed> = {},
  ): Promise<StoredFile> {
    const name = nameOf(version, variant)
    const whole = content instanceof Draft ? undefined : content
    const { values, length } = content instanceof Draft ? content.checksums : new Checksums().add(content)
    const source = fingerprint ?? content
    const etag = source instanceof Draft ? source.etag : etagOf(source)
    const draftEtag = content instanceof Draft && content.etag !== etag ? content.etag : undefined
    const indexLength = index?.length
    const trailer = { ...version, name: name.name, etag, draftEtag, length, indexLength, checksums: values }
    const tail = encodeTrailer(trailer)
    const path = await this.#finish(content, index ? concat([index, tail]) : tail).catch(rethrowAsDiskError)
    return this.#moveIn(path, name, trailer, checkedAt, whole)
  }

  /** Stores the snapshot again, under the name of another PDS. Its body, and so its ETag, stays the same. */
  async replaceSource(snapshot: StoredFile, pds: string): Promise<StoredFile> {
    const trailer = { ...snapshot.trailer, pds }
    const end = snapshot.indexEnd ?? snapshot.length
    const path = await this.#folder.copyToTemporary(snapshot.entry, end, encodeTrailer(trailer))
    return this.#moveIn(path, nameOf(trailer, SNAPSHOT), trailer, snapshot.checkedAt)
  }

  async #moveIn(
    path: string,
    name: FileName,
    trailer: Trailer,
    checkedAt: number,
    whole?: Uint8Array,
  ): Promise<StoredFile> {
    const snapshot = nameOf(trailer, SNAPSHOT)
    const moveIn = (others: Entry[]): StoredFile => {
      // The account's files may have been deleted, or its snapshot replaced, while this one was being made.
      if (!name.isSnapshot && !existsSync(this.#folder.pathOf(snapshot)))
        throw new Vanished(`the snapshot of ${trailer.did} is gone`)
      const { entry, stats } = this.#inventory.add(path, name, checkedAt)
      const file = this.#recent.add(entry, trailer, stats, whole)
      if (name.isSnapshot) this.#removeOtherVersions(name, others)
      else this.#catalog.use(snapshot)
      this.#evictor.run()
      return file
    }
    try {
      return await this.#withFilesOf(name.repo, moveIn)
    } catch (error) {
      await removeFile(path)
      throw error
    }
  }

  /** Notes that the PDS confirmed the snapshot at this time. */
  confirm(snapshot: StoredFile, checkedAt: number): void {
    this.#recent.confirm(snapshot, checkedAt)
  }

  /** Whether some of the folder has yet to be read into the catalog. */
  get isScanning(): boolean {
    return this.#scanner.isBehind
  }

  /** Resolves once every shard has been scanned. Before that, `holds` is true for many repos that are not held. */
  allListed(): Promise<void> {
    return this.#scanner.caughtUp
  }

  /** Never false for a repo that is held. It is true for any repo in a shard that is waiting for a scan. */
  holds(did: string): boolean {
    const repo = keyOf(did)
    return this.#catalog.holds(repo) || !this.#inventory.wasJustCurrent(shardOf(repo))
  }

  startJournal(base: Version): CacheJournal {
    const entry = entryOf(newJournalName(base.did), 0)
    return new CacheJournal(entry, this.#journals.add(entry), base)
  }

  /** Counts a journal's size towards the capacity. It goes when its snapshot does. */
  journalGrew({ entry, size }: CacheJournal): Promise<void> {
    if (size > this.#capacity) this.#journals.remove(entry)
    else this.#journals.resize(entry, size)
    this.#evictor.run()
    return Promise.resolve()
  }

  has({ entry }: CacheJournal): boolean {
    return this.#journals.has(entry)
  }

  discard({ entry }: CacheJournal): Promise<void> {
    this.#journals.remove(entry)
    return Promise.resolve()
  }

  /** Deletes every file of the account. */
  async purge(did: string): Promise<void> {
    const repo = keyOf(did)
    await this.#withFilesOf(repo, (entries) => this.#removeRepo(repo, entries))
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
      this.#evictor.run()
    }
  }

  #withFilesOf<T>(repo: string, use: (entries: Entry[]) => T): Promise<T> {
    return this.#inventory.withFilesOf(repo, use).catch(rethrowAsDiskError)
  }

  /** Resolves to the path of a temporary file that has the content and the tail. */
  async #finish(content: Uint8Array | Draft, tail: Uint8Array): Promise<string> {
    if (!(content instanceof Draft)) return this.#folder.writeTemporary([content, tail])
    await content.file.handle.writeFile(tail)
    return content.file.path
  }

  async #readSnapshot(repo: string): Promise<StoredFile | undefined> {
    const entry = await this.#withFilesOf(repo, (entries) => {
      const snapshots = entries.filter((each) => each.isSnapshot)
      if (snapshots.length <= 1) return snapshots.at(0)
      // A process was killed between storing a snapshot and deleting the one before it.
      const [latest] = snapshots.sort((a, b) => this.#folder.modifiedAt(b) - this.#folder.modifiedAt(a))
      this.#removeOtherVersions(latest, entries)
      return latest
    })
    // If it has just been replaced, its successor is among the recent files.
    return entry && ((await this.#recent.load(entry)) ?? this.#recent.snapshotOf(repo))
  }

  async #readNamed({ repo, name }: FileName): Promise<StoredFile | undefined> {
    const entry = await this.#withFilesOf(repo, (entries) => entries.find((each) => each.name === name))
    return entry && this.#recent.load(entry)
  }

  #use(file: StoredFile): void {
    this.#catalog.use(file.entry)
    this.#recent.noteUse(file)
  }

  #removeOtherVersions(snapshot: FileName, entries: Entry[]): void {
    for (const entry of entries) if (entry.commit !== snapshot.commit) this.#remove(entry)
  }

  #removeRepo(repo: string, entries: Entry[]): void {
    for (const entry of entries) this.#remove(entry)
    this.#journals.removeAllOf(repo)
  }

  #remove(entry: Entry): void {
    this.#recent.forget(entry)
    this.#inventory.remove(entry)
  }
}
