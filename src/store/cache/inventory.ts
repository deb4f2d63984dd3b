import { existsSync, type Stats, statSync } from 'node:fs'
import { LRUCache } from 'lru-cache'
import { systemClock } from '../../runtime/clock.ts'
import { Semaphore } from '../../runtime/concurrency/semaphore.ts'
import { overloaded } from '../../runtime/errors.ts'
import { type Catalog, type Entry, entryOf } from './catalog.ts'
import type { CacheFolder } from './folder.ts'
import { type FileName, isJournal, parseName, shardOf, SHARDS, SNAPSHOT } from './names.ts'

/** Low, so that listings leave most of the I/O threads to files. */
const LISTINGS_AT_ONCE = 2
const SEARCH_TIMEOUT = 20_000
/** A request looks for its repo several times, and one listing does for all of them. */
const RECENT_LISTINGS = { max: 512, ttl: 10_000 }
const ROWS_AT_ONCE = 64
const STAMP_LIFETIME = 1000

/**
 * Keeps the catalog in step with the folder, whose files are the truth. A shard is _current_ while its folder has
 * the stamp that the catalog noted. Any other shard was changed by someone else, or by us just before a crash, so its
 * files are looked for in the folder until it has been scanned.
 */
export class Inventory {
  readonly #catalog: Catalog
  readonly #folder: CacheFolder
  readonly #repoSearches = new Semaphore(LISTINGS_AT_ONCE)
  readonly #commitSearches = new Semaphore(1)
  /** For each repo, the catalog's `losses` when its files were listed. The listing holds until that count changes. */
  readonly #listed = new LRUCache<string, number>(RECENT_LISTINGS)
  /** Each shard's stamp when it was last read. */
  readonly #seen = new Map<string, { stamp: number; at: number }>()
  /** The shard under scan, and the stamp that it has if nobody else has changed it since the scan began. */
  #scanning: { shard: string; stamp: number } | undefined

  constructor(catalog: Catalog, folder: CacheFolder) {
    this.#catalog = catalog
    this.#folder = folder
  }

  isCurrent(shard: string): boolean {
    const stamp = this.#folder.stampOf(shard)
    this.#seen.set(shard, { stamp, at: systemClock.now() })
    return this.#catalog.shard(shard).stamp === stamp
  }

  /** For a caller that asks thousands of times a second. It may miss for a moment what someone else has just added. */
  wasJustCurrent(shard: string): boolean {
    const seen = this.#seen.get(shard)
    const isRecent = seen !== undefined && systemClock.now() - seen.at < STAMP_LIFETIME
    return (isRecent && seen.stamp === this.#catalog.shard(shard).stamp) || this.isCurrent(shard)
  }

  staleShards(): string[] {
    return SHARDS.filter((shard) => !this.isCurrent(shard))
  }

  /** Hands the repo's files to `use`. No other call comes between their look-up and `use`. */
  async withFilesOf<T>(repo: string, use: (entries: Entry[]) => T): Promise<T> {
    const shard = shardOf(repo)
    const recorded = this.#catalog.ofRepo(repo)
    if (this.isCurrent(shard) || this.#listed.get(repo) === this.#catalog.losses) return use(recorded)
    const { losses } = this.#catalog
    const found = await this.#search(this.#repoSearches, () =>
      this.#find(shard, (name) => name.startsWith(repo)),
    )
    this.#listed.set(repo, losses)
    // The catalog may have had no room for what was found, and the listing may lack what was stored meanwhile.
    const byName = new Map([...found, ...this.#catalog.ofRepo(repo)].map((entry) => [entry.name, entry]))
    return use([...byName.values()])
  }

  async snapshotWith(commit: string): Promise<Entry | undefined> {
    const recorded = this.#catalog.snapshotWith(commit)
    if (recorded) return recorded
    const stale = this.staleShards()
    if (stale.length === 0) return undefined
    const ending = `-${commit}-${SNAPSHOT}`
    return this.#search(this.#commitSearches, async (deadline) => {
      // From the end, as the scan works from the start.
      for (const shard of stale.reverse()) {
        deadline.throwIfAborted()
        if (!this.isCurrent(shard)) {
          const [found] = await this.#find(shard, (name) => name.endsWith(ending))
          if (found) return found
        }
        const scanned = this.#catalog.snapshotWith(commit)
        if (scanned) return scanned
      }
      return undefined
    })
  }

  /** Moves a finished temporary file into the cache. */
  add(path: string, file: FileName, modifiedAt: number, usedAt?: number): { entry: Entry; stats: Stats } {
    this.#change(shardOf(file.repo), () => this.#folder.moveIn(path, file, modifiedAt))
    const stats = statSync(this.#folder.pathOf(file))
    const entry = entryOf(file, stats.size)
    this.#catalog.add(entry, usedAt)
    return { entry, stats }
  }

  remove(entry: Entry): void {
    this.#change(shardOf(entry.repo), () => this.#folder.remove(entry))
    this.#catalog.remove(entry)
  }

  /** Makes the catalog match the shard, one at a time. Returns false if the catalog has lost some of that work. */
  async scan(shard: string, pause: () => Promise<void> | undefined): Promise<boolean> {
    const { losses } = this.#catalog
    const scanning = (this.#scanning = { shard, stamp: this.#folder.stampOf(shard) })
    const wasCurrent = this.isCurrent(shard)
    let files = 0
    await this.#folder.list(shard, (name) => {
      if (this.#catalog.losses !== losses) return undefined
      const file = parseName(name)
      if (file && shardOf(file.repo) === shard) {
        if (this.#catalog.has(file) || this.#adopt(file)) files++
      } else if (isJournal(name)) {
        // An earlier release has left it.
        this.#change(shard, () => this.#folder.removeFromShard(shard, name))
      }
      return pause()
    })
    this.#catalog.recount(shard)
    if (files !== this.#catalog.shard(shard).files) await this.#forgetMissing(shard, pause)
    if (this.#catalog.losses === losses && !wasCurrent) this.#catalog.stamp(shard, scanning.stamp)
    return this.#catalog.losses === losses
  }

  async #forgetMissing(shard: string, pause: () => Promise<void> | undefined): Promise<void> {
    let entries: Entry[] = []
    do {
      await pause()
      entries = this.#catalog.inShard(shard, entries.at(-1), ROWS_AT_ONCE)
      for (const entry of entries) if (!existsSync(this.#folder.pathOf(entry))) this.#catalog.remove(entry)
    } while (entries.length > 0)
  }

  /** Adds a file that was found in the folder, unless it has gone since. Its access time is its last use. */
  #adopt(file: FileName): Entry | undefined {
    const stats = statSync(this.#folder.pathOf(file), { throwIfNoEntry: false })
    if (!stats) return undefined
    const entry = entryOf(file, stats.size)
    if (!this.#catalog.has(entry)) this.#catalog.add(entry, stats.atimeMs)
    return entry
  }

  async #find(shard: string, matches: (name: string) => boolean): Promise<Entry[]> {
    const files: FileName[] = []
    await this.#folder.list(shard, (name) => {
      const file = matches(name) ? parseName(name) : undefined
      if (file && shardOf(file.repo) === shard) files.push(file)
    })
    return files.flatMap((file) => this.#adopt(file) ?? [])
  }

  async #search<T>(semaphore: Semaphore, search: (deadline: AbortSignal) => Promise<T>): Promise<T> {
    const deadline = new AbortController()
    const cancelTimer = systemClock.after(SEARCH_TIMEOUT, () =>
      deadline.abort(overloaded("the cache's catalog is being built")),
    )
    try {
      await semaphore.acquire(deadline.signal)
      return await search(deadline.signal).finally(() => semaphore.release())
    } finally {
      cancelTimer()
    }
  }

  /**
   * Changes the shard's folder, and moves its stamp along if it was current. The caller then changes the row, so
   * that a stamp is never committed without it.
   */
  #change(shard: string, step: () => void): void {
    const before = this.#folder.stampOf(shard)
    step()
    const after = this.#folder.stampOf(shard)
    if (after === before) return
    if (this.#catalog.shard(shard).stamp === before) this.#catalog.stamp(shard, after)
    if (this.#scanning?.shard === shard && this.#scanning.stamp === before) this.#scanning.stamp = after
  }
}
