// A mirror's copies. A small one is a row of the database. A large one is a file of the cache's format, with its index.
import { mkdirSync, renameSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { LRUCache } from 'lru-cache'
import { concat } from '../../format/bytes/buffers.ts'
import type { Send } from '../../runtime/compression/packer.ts'
import { asDiskError, rethrowAsDiskError } from '../../runtime/errors.ts'
import { MemoryBody, type Version } from '../cache/body.ts'
import { entryOf } from '../cache/catalog.ts'
import type { Draft } from '../cache/draft.ts'
import { nameOf, SHARDS, SNAPSHOT } from '../cache/names.ts'
import { type FileOwner, isLost, readTrailer, StoredFile } from '../cache/stored-file.ts'
import { encodeTrailer } from '../cache/trailer.ts'
import { didOfStem, namesIn, stemOf } from '../folder/names.ts'
import type { Copy, Entry } from '../followed/entry.ts'
import type { FollowedStore } from '../followed/store.ts'

/** Rows are read on the main thread, so a copy of more than this is a file. That is about 4,000 records. */
export const MAX_PACKED = 256 << 10
const FILE_NAME = /^(did-[a-z0-9.-]+)@(\d+)$/

type Placed = Pick<Copy, 'id' | 'isFile' | 'length' | 'checksum'>

/** A job's output, on its way to being a copy. It has to be closed. */
export class NewCopy {
  readonly #newDraft: () => Promise<Draft>
  #parts: Uint8Array[] = []
  #size = 0
  #index: Uint8Array | undefined
  draft: Draft | undefined

  constructor(newDraft: () => Promise<Draft>) {
    this.#newDraft = newDraft
  }

  /** All of it, unless it is too large to be packed. */
  get bytes(): Uint8Array | undefined {
    return this.draft ? undefined : this.#parts.length === 1 ? this.#parts[0] : concat(this.#parts)
  }

  readonly send: Send = async (bytes) => {
    this.#parts.push(bytes)
    if ((this.#size += bytes.length) <= MAX_PACKED) return
    this.draft ??= await this.#newDraft()
    for (const part of this.#parts.splice(0)) await this.draft.append(part)
  }

  /** A packed copy is read whole, so it does without its index. */
  readonly sendIndex: Send = (index) => Promise.resolve(void (this.#index = index))

  /** Ends a file with its index and its trailer. */
  async finish(version: Version): Promise<void> {
    if (!this.draft) return
    const { checksums, etag, file } = this.draft
    const { name } = nameOf(version, SNAPSHOT)
    const index = this.#index
    const tail = encodeTrailer({
      ...version,
      name,
      etag,
      length: checksums.length,
      indexLength: index?.length,
      checksums: checksums.values,
    })
    await file.handle.writeFile(index ? concat([index, tail]) : tail).catch(rethrowAsDiskError)
  }

  async close(): Promise<void> {
    await this.draft?.settle({})
  }
}

export class MirrorCopies {
  readonly #store: FollowedStore
  readonly #root: string
  readonly #onLost: (did: string, copy: Copy) => void
  /** Each request opens its file afresh, so no body is worth keeping. */
  readonly #hot: FileOwner['hot'] = new LRUCache({ maxSize: 1, sizeCalculation: () => 2 })

  /** `onLost` is told of a copy that is damaged or gone, unless it has been replaced meanwhile. */
  constructor(store: FollowedStore, root: string, onLost: (did: string, copy: Copy) => void) {
    this.#store = store
    this.#root = root
    this.#onLost = (did, copy) => void (store.get(did)?.copy?.id === copy.id && onLost(did, copy))
  }

  /** Undefined if it is lost. */
  packed(did: string, copy: Copy): MemoryBody | undefined {
    const bytes = this.#store.body(copy)
    if (!bytes) return void this.#onLost(did, copy)
    return new MemoryBody(bytes, `"${copy.cid.slice(-24)}${copy.checksum.toString(16)}"`)
  }

  /** Undefined if it is lost, or has just been replaced. */
  async open(did: string, copy: Copy): Promise<MemoryBody | StoredFile | undefined> {
    if (!copy.isFile) return this.packed(did, copy)
    const [path, name] = [this.#pathOf(did, copy.id), nameOf({ did, commit: copy.cid }, SNAPSHOT)]
    const discard = (): Promise<void> => Promise.resolve(this.#onLost(did, copy))
    try {
      const { trailer, stats } = await readTrailer(path, name.name)
      return new StoredFile(entryOf(name, stats.size), path, trailer, stats, { hot: this.#hot, discard })
    } catch (error) {
      if (!isLost(error)) throw asDiskError(error)
      return void (await discard())
    }
  }

  /** The account's entry has to be given the copy in the same step. */
  place(did: string, { bytes, draft }: NewCopy): Placed {
    if (!draft) return this.#store.addBody(bytes as Uint8Array)
    const id = this.#store.newId()
    const path = this.#pathOf(did, id)
    try {
      mkdirSync(dirname(path), { recursive: true })
      renameSync(draft.file.path, path)
    } catch (error) {
      throw asDiskError(error)
    }
    return { id, isFile: true, length: draft.checksums.length, checksum: 0 }
  }

  /** Changes an entry. A file that it no longer has is deleted once that is saved, so a kill leaves no entry without its copy. */
  update(did: string, changes: Partial<Entry>): void {
    const old = this.#store.get(did)?.copy
    this.#store.update(did, changes)
    if (!old?.isFile || this.#store.get(did)?.copy?.id === old.id) return
    const remove = (): Promise<void> => rm(this.#pathOf(did, old.id), { force: true })
    Promise.resolve(this.#store.saved())
      .then(remove)
      .catch(() => undefined)
  }

  /** Deletes the files that a kill or damage has left without an entry. */
  async deleteStrays(signal: AbortSignal): Promise<void> {
    for (const shard of SHARDS) {
      for await (const name of namesIn(join(this.#root, shard))) {
        const [, stem, id] = FILE_NAME.exec(name) ?? []
        if (id === undefined) continue
        const path = join(this.#root, shard, name)
        const did = didOfStem(stem) ?? (await readTrailer(path).catch(() => undefined))?.trailer.did
        if (did !== undefined && this.#store.isUnsaved(did)) await this.#store.saved()
        signal.throwIfAborted()
        const isOwned =
          did !== undefined && (this.#store.get(did)?.copy?.id === Number(id) || this.#store.isUnsaved(did))
        if (!isOwned) await rm(path, { force: true })
      }
    }
  }

  #pathOf(did: string, id: number): string {
    return join(this.#root, SHARDS[id % SHARDS.length], `${stemOf(did)}@${id}`)
  }
}
