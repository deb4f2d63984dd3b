// `/repos.tar`: every active repo, under the names of a synced folder. It is made as it is sent, so that deletes reach it.
import type { Readable } from 'node:stream'
import { setImmediate } from 'node:timers/promises'
import { hostOf } from '../../format/account/did-document.ts'
import { concat } from '../../format/bytes/buffers.ts'
import { encodeText, parseJson } from '../../format/bytes/text.ts'
import { TAR_END, TarHeaders, tarPadding } from '../../format/codecs/tar.ts'
import { sharedCollections } from '../../format/repo/selection.ts'
import type { Spool } from '../../format/spill/spool.ts'
import { Workspace } from '../../format/spill/workspace.ts'
import { systemClock } from '../../runtime/clock.ts'
import { GatewayError, overloaded } from '../../runtime/errors.ts'
import { spillingScratch } from '../../runtime/files/spill.ts'
import { discarded } from '../../runtime/memory/tuning.ts'
import type { Summary, View } from '../../runtime/workers/task.ts'
import { type Body, chunksOfBody, Vanished } from '../../store/cache/body.ts'
import type { Store } from '../../store/cache/store.ts'
import { endingOf, stemOf, PENDING } from '../../store/folder/names.ts'
import { collectionId, type Entry } from '../../store/followed/entry.ts'
import type { Following } from '../following/following.ts'
import type { Variants } from '../variants.ts'
import type { MirrorRun } from './filling.ts'
import type { Held, MirrorRepos } from './repos.ts'
import type { Standing } from './standing.ts'

/** Small repos are sent in pieces of this size, or of what so many milliseconds have given. Other clients get their turn between two. */
const PIECE = { size: 256 << 10, time: 5 }
const PENDING_MEMORY = 1 << 20

export interface TarParts {
  following: Following<MirrorRun>
  repos: MirrorRepos
  standing: Standing
  variants: Variants
  cache: Store
}

export interface TarRequest {
  after: string | undefined
  /** With any, each file is a signed slice, and an account that has no such record is left out. */
  collections: string[]
}

/** A file whose bytes are ready to be read. */
interface Content {
  length: number
  bytes: Uint8Array | Readable
}

/** One request's archive. */
export class Tar {
  readonly #parts: TarParts
  readonly #request: TarRequest
  /** Undefined if a collection is a prefix, which the index of collections cannot answer. */
  readonly #ids: number[] | undefined
  readonly #ending: string
  readonly #headers = new TarHeaders(systemClock.wall())
  #piece: Uint8Array[] = []
  #pieceSize = 0

  constructor(parts: TarParts, request: TarRequest) {
    const { collections } = request
    this.#parts = parts
    this.#request = request
    this.#ids = collections.some((each) => each.endsWith('*')) ? undefined : collections.map(collectionId)
    this.#ending = endingOf(collections)
  }

  /** Throws, and never just ends, if the archive cannot be finished. */
  async *chunks(): AsyncGenerator<Uint8Array, void> {
    const { following, standing, repos, cache } = this.#parts
    const { run } = following
    const isWhole = this.#request.collections.length === 0
    const workspace = new Workspace(spillingScratch(cache.temporaryDirectory, PENDING_MEMORY))
    try {
      const pending = workspace.spool()
      let pieceEnd = 0
      for (const entry of this.#entries()) {
        const { did } = entry.row
        const isActive = standing.inactiveStatusOf(entry) === undefined
        let isInDoubt = isActive
          ? !standing.isRightAtCursor(entry) || !standing.hasServableCopy(entry)
          : this.#mayHaveReturned(entry)
        if (isActive && standing.hasServableCopy(entry) && this.#mayHaveRecords(entry)) {
          const bytes = isWhole ? repos.openAtOnce(entry)?.body.bytes : undefined
          const content = bytes ? { length: bytes.length, bytes } : await this.#contentOf(did)
          if (content === 'lost') isInDoubt = true
          else if (content?.bytes instanceof Uint8Array) this.#add(stemOf(did) + this.#ending, content.bytes)
          else if (content) yield* this.#stream(stemOf(did) + this.#ending, content.length, content.bytes)
        }
        if (isInDoubt) pending.append(encodeText(`${did}\n`))
        if (this.#pieceSize < PIECE.size && systemClock.now() < pieceEnd) continue
        yield this.#take()
        await setImmediate()
        // A store that has been rebuilt may lack accounts.
        if (following.run !== run) throw overloaded("the mirror's store is being rebuilt")
        pieceEnd = systemClock.now() + PIECE.time
      }
      if (pending.length > 0) yield* this.#stream(PENDING, pending.length, chunksOfSpool(pending))
      this.#piece.push(TAR_END)
      yield this.#take(0)
    } finally {
      workspace.close()
    }
  }

  /** An account that is in doubt may have the collections by now. Unless all of those are due, every account is looked at. */
  #entries(): Iterable<Entry> {
    const { store, run } = this.#parts.following
    const { after, collections } = this.#request
    const usesIndex =
      this.#ids !== undefined && collections.length > 0 && run?.crawl.hasCheckedAll && !run.sweeps.isBroken
    return usesIndex ? store.membersAfter(after, collections, true) : store.entriesAfter(after)
  }

  /** For an inactive account. A break may have hidden its return, until it has been checked or its host's list has been read. */
  #mayHaveReturned(entry: Entry): boolean {
    const { following, standing } = this.#parts
    const { did, pds, asks, era } = entry.row
    const { run } = following
    if (standing.barredAs(entry) !== undefined) return false
    const isListRead =
      run && !run.sweeps.isBroken && run.crawl.hasRead(hostOf({ did, pds: pds ?? undefined }))
    return asks !== 0 || !(following.hasNoBreakSince(era) || isListRead)
  }

  #mayHaveRecords({ collections }: Entry): boolean {
    const ids = this.#ids
    return !ids || ids.length === 0 || ids.some((id) => collections?.has(id))
  }

  /** Undefined if it has nothing for this archive. `lost` if it has, and that cannot be given now. */
  async #contentOf(did: string): Promise<Content | 'lost' | undefined> {
    const { following, repos, standing, cache } = this.#parts
    const open = async (): Promise<Content | 'lost' | undefined> => {
      const held = await repos.open(did, true)
      const body = held && (await this.#partOf(held))
      if (!held || !body) return held ? undefined : 'lost'
      const bytes = await body.read()
      const entry = following.store.get(did)
      if (entry && standing.isServable(entry, held.version) && standing.inactiveStatusOf(entry) === undefined)
        return { length: body.length ?? 0, bytes }
      if (!(bytes instanceof Uint8Array)) bytes.destroy()
      return 'lost'
    }
    return cache.pinned(did, open).catch((error: unknown) => {
      if (error instanceof Vanished || error instanceof GatewayError) return 'lost'
      throw error
    })
  }

  async #partOf(held: Held): Promise<Body | undefined> {
    const { collections } = this.#request
    if (collections.length === 0) return held.body
    const derive = (view: View, coding: 'zstd' | 'identity'): Promise<Body> =>
      this.#parts.variants.get(held, { view, coding }, true)
    if (!this.#ids) {
      const counts = await derive({ kind: 'summary', withSizes: false }, 'identity')
      const names = Object.keys(
        (parseJson(concat(await Array.fromAsync(chunksOfBody(counts)))) as Summary).collections,
      )
      if (!names.some((name) => sharedCollections([name], collections))) return undefined
    }
    return derive({ kind: 'archive', format: 'star-l0', collections }, 'zstd')
  }

  #add(name: string, bytes: Uint8Array): void {
    this.#piece.push(
      ...this.#headers.of(name, bytes.length),
      bytes,
      TAR_END.subarray(0, tarPadding(bytes.length)),
    )
    this.#pieceSize += bytes.length + TAR_END.length
  }

  async *#stream(
    name: string,
    length: number,
    chunks: Readable | Iterable<Uint8Array>,
  ): AsyncGenerator<Uint8Array, void> {
    try {
      this.#piece.push(...this.#headers.of(name, length))
      yield this.#take(0)
      yield* chunks
      this.#piece.push(TAR_END.subarray(0, tarPadding(length)))
    } finally {
      if ('destroy' in chunks) chunks.destroy()
    }
  }

  /** `tar` takes an archive that is cut between two files for a whole one, so a piece's last byte goes with the next. */
  #take(heldBack = 1): Uint8Array {
    const piece = concat(this.#piece)
    // The rows' bytes are garbage now, and the piece will be once it is sent.
    discarded(2 * piece.length)
    const end = Math.max(piece.length - heldBack, 0)
    this.#piece = [piece.slice(end)]
    this.#pieceSize = 0
    return piece.subarray(0, end)
  }
}

function* chunksOfSpool(spool: Spool): Generator<Uint8Array, void> {
  for (let at = 0; at < spool.length; at += PIECE.size) {
    const chunk = new Uint8Array(Math.min(PIECE.size, spool.length - at))
    spool.copyTo(chunk, at, chunk.length)
    yield chunk
  }
}
