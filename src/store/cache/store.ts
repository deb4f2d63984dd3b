import { existsSync } from 'node:fs'
import { rethrowAsDiskError } from '../../runtime/errors.ts'
import { concat } from '../../format/bytes/buffers.ts'
import type { Log } from '../../runtime/log.ts'
import type { Packed } from '../../runtime/compression/packer.ts'
import { etagOf, Vanished, type Version } from './body.ts'
import { Catalog, type Entry, type Usage } from './catalog.ts'
import { Draft } from './draft.ts'
import { Evictor } from './evictor.ts'
import { CacheFolder, removeFile } from './folder.ts'
import { Inventory } from './inventory.ts'
import { type FileName, keyOf, nameOf, shardOf, SHARDS, SNAPSHOT } from './names.ts'
import { Pace } from './pace.ts'
import { RecentFiles } from './recent-files.ts'
import { Scanner } from './scanner.ts'
import type { StoredFile } from './stored-file.ts'
import { Checksums, encodeTrailer, type Trailer } from './trailer.ts'

/** What shares the cache's disk: the journals of a gateway that follows, and a mirror's copies. */
export interface Neighbour {
  /** These count towards the capacity. */
  bytes(): number
  /** Whether it has that version, so that files which are derived from it may be kept. */
  holds(version: Version): boolean
}

export interface PutOptions extends Partial<Packed> {
  /** No one has asked for it, so it takes the last snapshot's place in the order of eviction. */
  isUnasked?: boolean
}

const LISTED_AT_ONCE = 64

/** The disk cache: a snapshot for each repo, and beside it what was derived from it. */
export class Store {
  neighbour: Neighbour | undefined
  readonly #folder: CacheFolder
  readonly #catalog: Catalog
  readonly #inventory: Inventory
  readonly #scanner: Scanner
  readonly #evictor: Evictor
  readonly #recent: RecentFiles
  readonly #pins = new Map<string, number>()

  constructor(directory: string, capacity: number, hotBytes: number) {
    const isBusy = (): boolean => this.#pins.size > 0
    this.#folder = new CacheFolder(directory)
    this.#catalog = new Catalog(this.#folder.catalogPath, capacity)
    this.#inventory = new Inventory(this.#catalog, this.#folder)
    this.#recent = new RecentFiles(this.#folder, hotBytes, (entry) => this.#remove(entry))
    this.#scanner = new Scanner(this.#catalog, this.#inventory, new Pace(isBusy), () => this.#evictor.run())
    this.#evictor = new Evictor(this.#catalog, capacity, new Pace(isBusy), {
      excess: () => this.#catalog.usage.bytes + (this.neighbour?.bytes() ?? 0) - capacity,
      isPinned: (repo) => this.#pins.has(repo),
      evict: (entry) =>
        entry.isSnapshot ? this.#removeAll(this.#catalog.ofRepo(entry.repo)) : this.#remove(entry),
    })
  }

  get temporaryDirectory(): string {
    return this.#folder.temporaryDirectory
  }

  /** Where a gateway that follows keeps its database. */
  get followingPath(): string {
    return this.#folder.followingPath
  }

  get usage(): Usage {
    const { bytes, files } = this.#catalog.usage
    return { bytes: bytes + (this.neighbour?.bytes() ?? 0), files }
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
    { index, fingerprint, isUnasked }: PutOptions = {},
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
    return this.#moveIn(path, name, trailer, checkedAt, whole, isUnasked)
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
    isUnasked = false,
  ): Promise<StoredFile> {
    const snapshot = nameOf(trailer, SNAPSHOT)
    const moveIn = (others: Entry[]): StoredFile => {
      // The account's files may have been deleted, or its snapshot replaced, while this one was being made.
      if (!name.isSnapshot && !existsSync(this.#folder.pathOf(snapshot)) && !this.neighbour?.holds(trailer))
        throw new Vanished(`the snapshot of ${trailer.did} is gone`)
      const last = isUnasked ? others.find(({ isSnapshot }) => isSnapshot) : undefined
      const { entry, stats } = this.#inventory.add(
        path,
        name,
        checkedAt,
        last && this.#catalog.lastUseOf(last),
      )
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

  /** The version of each snapshot, once the folder has been scanned. Files may come and go meanwhile. */
  async *versions(): AsyncGenerator<Version, void> {
    await this.allListed()
    for (const shard of SHARDS) {
      for (
        let page: Entry[] = [];
        (page = this.#catalog.inShard(shard, page.at(-1), LISTED_AT_ONCE)).length > 0;
      ) {
        for (const entry of page.filter(({ isSnapshot }) => isSnapshot)) {
          const file = await this.#recent.load(entry)
          if (file) yield file.trailer
        }
      }
    }
  }

  /** For a neighbour that has grown. */
  makeRoom(): void {
    this.#evictor.run()
  }

  /** Deletes every file of the account. */
  async purge(did: string): Promise<void> {
    await this.#withFilesOf(keyOf(did), (entries) => this.#removeAll(entries))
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

  #removeAll(entries: Entry[]): void {
    for (const entry of entries) this.#remove(entry)
  }

  #remove(entry: Entry): void {
    this.#recent.forget(entry)
    this.#inventory.remove(entry)
  }
}
