import type { Span } from '../bytes/buffers.ts'
import { drain } from '../bytes/input.ts'
import { provenEntries } from '../codecs/star-lite/writer.ts'
import { FormatError } from '../errors.ts'
import type { MstNode } from '../mst/node.ts'
import { ABSENT, type AcceptGap, FOUND, type Lookup, PENDING } from '../mst/walker.ts'
import type { Archive } from '../repo/archive.ts'
import type { Commit } from '../repo/commit.ts'
import { type Entries, type OnBlock, selectEntries } from '../repo/entries.ts'
import { repoTooLarge } from '../repo/limits.ts'
import { Selection } from '../repo/selection.ts'
import type { IndexedRepo } from '../segments/indexed-repo.ts'
import { SegmentBase } from '../segments/source.ts'
import { BlockStore } from '../spill/block-store.ts'
import { Shelf } from '../spill/spool.ts'
import type { Workspace } from '../spill/workspace.ts'

/** Whether an absent block could hold a selected record. */
export function isGapIn(selection: Selection, node: MstNode | undefined, slot: number): boolean {
  if (!node) return true
  return slot & 1
    ? selection.contains(node.key(slot >> 1))
    : selection.overlaps(node.keyBelow(slot), node.keyAbove(slot))
}

export interface BaseOptions {
  /** These records are kept for `entries`, and all of them have to be there. */
  compared?: Selection
  /** The same archive, opened by its index. */
  indexed?: IndexedRepo | undefined
  /** It has been verified, and no one has written to it since. So its checksums are enough to copy its segments by. */
  isVerified?: boolean | undefined
}

/**
 * An earlier version of a repo, as a store of the blocks that a diff leaves out. They are found by hash alone: an
 * unchanged subtree may no longer span the keys that it did, and a new record's bytes may stand under any old key.
 * So the base needs no trust, and it is read only if it is needed. With an index, only the segments that are needed
 * are rebuilt.
 */
export class Base {
  /** Whether its blocks can be looked up. */
  loaded = false
  /** Whether it lacks no block, so that any subtree found in it is whole. */
  whole = true
  /** The base by its index. That is given up if a segment turns out to be damaged. */
  indexed: IndexedRepo | undefined
  #segments: SegmentBase | undefined
  readonly #open: () => Promise<Archive>
  readonly #workspace: Workspace
  readonly #compared: Selection | undefined
  readonly #isVerified: boolean
  readonly #blocks: BlockStore
  readonly #entries: Shelf
  #archive: Promise<Archive> | undefined

  constructor(
    open: () => Promise<Archive>,
    workspace: Workspace,
    { compared, indexed, isVerified = false }: BaseOptions = {},
  ) {
    this.indexed = indexed
    this.#open = open
    this.#workspace = workspace
    this.#compared = compared
    this.#isVerified = isVerified
    this.#blocks = new BlockStore(workspace)
    this.#entries = new Shelf(workspace.spool())
  }

  /** Its commit, which has to be of the same account as `next`, if both have one. */
  async commit(next?: Commit): Promise<Commit | undefined> {
    const { commit } = this.indexed ?? (await this.#opened())
    if (commit && next && commit.did !== next.did) {
      throw new FormatError(
        'WrongAccount',
        `the base is a repo of ${commit.did}, and the new version is of ${next.did}`,
      )
    }
    return commit
  }

  /** Makes ready what a `fetch` was pending on. */
  async more(next: Commit | undefined): Promise<void> {
    if (this.#segments) return this.#segments.more().catch(blameBase)
    await this.commit(next)
    const { indexed } = this
    // Damage has to show now, while the whole repo can still be asked for instead.
    if (indexed && (await indexed.file.isSound(indexed.segments))) {
      // Whoever edits a segment can redo its checksum, and a patch would copy it unread.
      if (!this.#isVerified) await drain((await this.#opened()).entries(Selection.ALL)).catch(blameBase)
      this.#segments = new SegmentBase(indexed)
    } else {
      this.indexed = undefined
      await this.#load(await this.#opened())
    }
    this.loaded = true
  }

  fetch(digest: Uint8Array, at: number, parent: MstNode | undefined, slot: number, out: Span): Lookup {
    if (!this.loaded) return PENDING
    if (this.#segments) return this.#segments.fetch(digest, at, parent, slot, out)
    return this.#blocks.find(digest, at, out) ? FOUND : ABSENT
  }

  /** The compared records, each one proven. */
  async *entries(next: Commit | undefined): Entries {
    if (this.loaded && !this.#segments) return yield* this.#entries.copies()
    await this.commit(next)
    const archive = await this.#opened()
    try {
      yield* provenEntries(archive, this.#compared ?? Selection.ALL)
    } catch (error) {
      blameBase(error)
    }
  }

  #opened(): Promise<Archive> {
    return (this.#archive ??= this.#open().catch(blameBase))
  }

  async #load(archive: Archive): Promise<void> {
    const compared = this.#compared
    const acceptGap: AcceptGap = (node, slot) => {
      this.whole = false
      return !compared || !isGapIn(compared, node, slot)
    }
    const keep: OnBlock = (digest, block) => this.#blocks.add(digest, block)
    try {
      for await (const batch of archive.entries(Selection.ALL, acceptGap, keep)) {
        if (this.#blocks.size > 2 * this.#workspace.limits.maxRepoSize)
          throw repoTooLarge('it', this.#workspace.limits)
        if (compared) this.#entries.add(selectEntries(batch, compared))
      }
    } catch (error) {
      blameBase(error)
    }
  }
}

export function blameBase(error: unknown): never {
  throw error instanceof FormatError
    ? new FormatError(error.code, `in the base, ${error.message}`, { cause: error })
    : error
}
