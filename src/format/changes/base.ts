import type { Span } from '../bytes/buffers.ts'
import { DIGEST_SIZE, putDigest } from '../bytes/digest.ts'
import { provenEntries } from '../codecs/star-lite/writer.ts'
import { FormatError } from '../errors.ts'
import type { MstNode } from '../mst/node.ts'
import type { AcceptGap } from '../mst/walker.ts'
import type { Archive } from '../repo/archive.ts'
import type { Commit } from '../repo/commit.ts'
import { type Entries, type OnBlock, selectEntries } from '../repo/entries.ts'
import { repoTooLarge } from '../repo/limits.ts'
import { Selection } from '../repo/selection.ts'
import { BlockIndex } from '../spill/block-index.ts'
import { Shelf, type Spool } from '../spill/spool.ts'
import type { Workspace } from '../spill/workspace.ts'

/** Whether an absent block could hold a selected record. */
export function isGapIn(selection: Selection, node: MstNode | undefined, slot: number): boolean {
  if (!node) return true
  return slot & 1
    ? selection.contains(node.key(slot >> 1))
    : selection.overlaps(node.keyBelow(slot), node.keyAbove(slot))
}

/**
 * An earlier version of a repo, as a store of the blocks that a diff leaves out. They are found by hash alone: an
 * unchanged subtree may no longer span the keys that it did, and a new record's bytes may stand under any old key.
 * So the base needs no trust, and it is read only if it is needed.
 */
export class Base {
  /** Whether its blocks can be looked up. */
  loaded = false
  /** Whether it lacks no block, so that any subtree found in it is whole. */
  whole = true
  readonly #open: () => Promise<Archive>
  readonly #workspace: Workspace
  readonly #compared: Selection | undefined
  readonly #blocks: Spool
  readonly #index: BlockIndex
  readonly #entries: Shelf
  #archive: Promise<Archive> | undefined

  /** With `compared`, those records are kept for `entries`, and all of them have to be there. */
  constructor(open: () => Promise<Archive>, workspace: Workspace, compared?: Selection) {
    this.#open = open
    this.#workspace = workspace
    this.#compared = compared
    this.#blocks = workspace.spool()
    this.#index = new BlockIndex(workspace)
    this.#entries = new Shelf(workspace.spool())
  }

  /** Its commit, which has to be of the same account as `next`, if both have one. */
  async commit(next?: Commit): Promise<Commit | undefined> {
    const { commit } = await (this.#archive ??= this.#open().catch(blameBase))
    if (commit && next && commit.did !== next.did) {
      throw new FormatError(
        'WrongAccount',
        `the base is a repo of ${commit.did}, and the new version is of ${next.did}`,
      )
    }
    return commit
  }

  async load(next: Commit): Promise<void> {
    await this.commit(next)
    const archive = (await this.#archive) as Archive
    const compared = this.#compared
    const digestBuffer = new Uint8Array(DIGEST_SIZE)
    const acceptGap: AcceptGap = (node, slot) => {
      this.whole = false
      return !compared || !isGapIn(compared, node, slot)
    }
    const keep: OnBlock = (digest, block) => {
      putDigest(digest, digestBuffer, 0)
      this.#index.add(digestBuffer, 0, this.#blocks.length, DIGEST_SIZE + block.length)
      this.#blocks.append(digestBuffer)
      this.#blocks.append(block)
    }
    try {
      for await (const batch of archive.entries(Selection.ALL, acceptGap, keep)) {
        if (this.#blocks.length > 2 * this.#workspace.limits.maxRepoSize)
          throw repoTooLarge('it', this.#workspace.limits)
        if (compared) this.#entries.add(selectEntries(batch, compared))
      }
    } catch (error) {
      blameBase(error)
    }
    this.loaded = true
  }

  find(digest: Uint8Array, at: number, out: Span): boolean {
    return this.#index.read(this.#blocks, digest, at, out)
  }

  /** The compared records, each one proven. */
  async *entries(next: Commit | undefined): Entries {
    if (this.loaded) return yield* this.#entries.copies()
    await this.commit(next)
    try {
      yield* provenEntries((await this.#archive) as Archive, this.#compared ?? Selection.ALL)
    } catch (error) {
      blameBase(error)
    }
  }
}

function blameBase(error: unknown): never {
  throw error instanceof FormatError
    ? new FormatError(error.code, `in the base, ${error.message}`, { cause: error })
    : error
}
