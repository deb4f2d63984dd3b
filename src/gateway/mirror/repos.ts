// A mirror's repos: gives each at the version that its journal leads to, and takes new versions.
import { drainInto } from '../../engine/client/download.ts'
import { FormatError } from '../../format/errors.ts'
import { compareRevs } from '../../format/repo/rev.ts'
import { Coalescer } from '../../runtime/concurrency/coalescer.ts'
import type { Config } from '../../runtime/config/settings.ts'
import { asDiskError, overloaded } from '../../runtime/errors.ts'
import type { Pool } from '../../runtime/workers/pool.ts'
import type { Author, Saved, SavedBase, Task } from '../../runtime/workers/task.ts'
import { MemoryBody, Vanished, type Version } from '../../store/cache/body.ts'
import type { Store } from '../../store/cache/store.ts'
import type { StoredFile } from '../../store/cache/stored-file.ts'
import type { Copy, Entry } from '../../store/followed/entry.ts'
import type { FollowedStore } from '../../store/followed/store.ts'
import { MirrorCopies, NewCopy } from '../../store/mirror/copies.ts'
import type { Following } from '../following/following.ts'
import { diffIn } from '../following/journal.ts'
import type { Gates } from './gate.ts'

export interface Held {
  version: Version
  body: MemoryBody | StoredFile
}

export interface MirrorReposParts {
  config: Config
  following: Following
  /** Has the temporary files, and whatever is derived from a large copy. */
  cache: Store
  pool: Pool
  gates: Gates
  /** Where the large copies are. */
  folder: string
}

export function versionOf({ row, tip }: Entry, copy: Pick<Copy, 'cid' | 'rev' | 'pds'>): Version {
  return { did: row.did, commit: copy.cid, rev: copy.rev, signingKey: tip?.key ?? '', pds: copy.pds }
}

export function baseOf(body: Held['body']): SavedBase {
  if (body instanceof MemoryBody) return { bytes: body.bytes }
  return { path: body.path, length: body.length, indexEnd: body.indexEnd, isVerified: true }
}

export class MirrorRepos {
  readonly copies: MirrorCopies
  readonly #parts: MirrorReposParts
  readonly #store: FollowedStore
  readonly #folds = new Coalescer<Held | undefined>()

  constructor(parts: MirrorReposParts) {
    this.#parts = parts
    this.#store = parts.following.store
    this.copies = new MirrorCopies(this.#store, parts.folder, (did) => this.lose(did))
  }

  /** Like `open`, for a small copy that lacks no commit, which most are. Undefined for any other. */
  openAtOnce(entry: Entry): (Held & { body: MemoryBody }) | undefined {
    const { row, copy, tip } = entry
    const body = copy && !copy.isFile && copy.cid === tip?.cid ? this.copies.packed(row.did, copy) : undefined
    return copy && body && { version: versionOf(entry, copy), body }
  }

  /** The account's repo with every commit that it has now. Undefined if it has no copy, or that is damaged. */
  async open(did: string, isAwaited: boolean): Promise<Held | undefined> {
    const wanted = this.#store.get(did)?.tip?.rev
    for (;;) {
      const entry = this.#store.get(did)
      const copy = entry?.copy
      if (!copy) return undefined
      if (copy.cid === entry.tip?.cid || compareRevs(copy.rev, wanted) >= 0) {
        const body = await this.copies.open(did, copy)
        if (body) return { version: versionOf(entry, copy), body }
      } else {
        const folded = await this.#folds.run(did, () => this.#fold(entry, copy, isAwaited))
        if (folded && compareRevs(folded.version.rev, wanted) >= 0) return folded
        // It has joined a fold that began before the last commit.
        if (folded) continue
      }
      if (this.#store.get(did)?.copy?.id === copy.id) return undefined
    }
  }

  newCopy(): NewCopy {
    return new NewCopy(() => this.#parts.cache.draft())
  }

  /** Checks a repo that is at hand, or a diff over `base`, and writes it out. */
  async convert(
    author: Author,
    input: AsyncIterable<Uint8Array>,
    made: NewCopy,
    more: { base?: SavedBase; isAwaited: boolean },
  ): Promise<Saved> {
    const { pool, gates, config } = this.#parts
    const task: Task = {
      work: { kind: 'save', author, format: 'star-lite', collections: [], base: more.base },
      inputCoding: 'identity',
      output: { coding: 'zstd', zstdLevel: config.zstdLevel, hold: Infinity },
      limits: { maxRepoSize: config.maxRepoSize, maxRecordSize: config.maxRecordSize },
    }
    const run = pool.start(task, input, gates.for(task, more.isAwaited))
    try {
      const first = await run.next()
      if (first instanceof Uint8Array || first.type !== 'commit' || first.commit.unproven)
        throw new FormatError('InvalidSignature', 'its commit is under another key')
      return await drainInto(run, made.send, undefined, made.sendIndex)
    } finally {
      run.close()
    }
  }

  /** Changes the entry, and deletes what the cache has of a version that it no longer holds. */
  update(did: string, changes: Partial<Entry>): void {
    this.copies.update(did, changes)
    this.purgeCache(did)
  }

  purgeCache(did: string): void {
    const { cache } = this.#parts
    if (cache.holds(did)) cache.purge(did).catch(() => undefined)
  }

  /** For a copy that is damaged or may not be served. The engine has the repo fetched again. */
  lose(did: string): void {
    const { run } = this.#parts.following
    // A store that is being rebuilt finds the damage for itself.
    if (!run) return
    // Loaded first, the account still has the tip that the next copy has to reach.
    run.engine.account(did)
    this.update(did, { copy: undefined, journal: undefined, upkeepAt: undefined })
    run.engine.reload(did)
  }

  /** Undefined if the copy was lost or replaced. A small result is given even if the store cannot take it now. */
  async #fold(entry: Entry, copy: Copy, isAwaited: boolean): Promise<Held | undefined> {
    const store = this.#store
    const { tip } = entry
    const { did } = entry.row
    const isStillHeld = (): boolean => store.get(did)?.copy?.id === copy.id
    const old = await this.copies.open(did, copy)
    if (!old || !tip) return undefined
    const version = versionOf(entry, { ...tip, pds: copy.pds })
    const made = this.newCopy()
    try {
      const diff = diffIn(store, entry, copy.rev, tip)
      if (!diff) throw new Vanished('its journal is cut short')
      await this.convert({ did, signingKey: null }, diff.chunks(), made, { base: baseOf(old), isAwaited })
      await made.finish(version)
      if (!isStillHeld()) return undefined
      const { bytes } = made
      if (!this.#parts.following.run || store.isOverloaded) {
        if (!bytes) throw overloaded("the mirror's store cannot be written now")
        return { version, body: new MemoryBody(bytes) }
      }
      const folded = { ...copy, ...this.copies.place(did, made), cid: tip.cid, rev: tip.rev }
      this.update(did, { copy: folded })
      const body = await this.copies.open(did, folded)
      return body && { version, body }
    } catch (error) {
      if (!(error instanceof FormatError || error instanceof Vanished)) throw asDiskError(error)
      if (isStillHeld()) this.lose(did)
      return undefined
    } finally {
      await made.close()
    }
  }
}
