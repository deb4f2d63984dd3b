import type { Span } from '../bytes/buffers.ts'
import { digestAt } from '../bytes/digest.ts'
import type { MstNode } from '../mst/node.ts'
import { ABSENT, FOUND, type Lookup, PENDING, type TreeSource } from '../mst/walker.ts'
import { Selection } from '../repo/selection.ts'
import { BlockStore } from '../spill/block-store.ts'
import type { IndexedRepo } from './indexed-repo.ts'

/** The blocks of a segmented archive for walks of a selection of its own tree, which needs one segment at a time. */
export class SegmentSource implements TreeSource {
  readonly sequential = false
  readonly rebuilt = true
  readonly #repo: IndexedRepo
  readonly #selection: Selection
  #blocks: BlockStore | undefined
  #opened = -1
  #wanted = -1

  constructor(repo: IndexedRepo, selection: Selection) {
    this.#repo = repo
    this.#selection = selection
  }

  fetch(digest: Uint8Array, at: number, parent: MstNode | undefined, slot: number, out: Span): Lookup {
    if (this.#blocks?.find(digest, at, out) || findInTop(this.#repo, digest, at, out)) return FOUND
    const place = firstPlaceOf(this.#repo, parent, slot)
    if (place === this.#opened) return ABSENT
    this.#wanted = place
    return PENDING
  }

  async more(): Promise<void> {
    this.close()
    const blocks = (this.#blocks = new BlockStore(this.#repo.workspace))
    await this.#repo.rebuild(this.#wanted, this.#selection, (digest, block) => blocks.add(digest, block))
    this.#opened = this.#wanted
  }

  async finish(): Promise<void> {}

  close(): void {
    this.#blocks?.close()
  }
}

/**
 * The blocks of a segmented archive for a walk of a later version. A block is looked for in the segments that its keys
 * lay in, and then in all the others: a new record's bytes may stand under any old key.
 */
export class SegmentBase {
  readonly #repo: IndexedRepo
  readonly #blocks: BlockStore
  readonly #unopened: Set<number>
  #wanted = -1

  constructor(repo: IndexedRepo) {
    this.#repo = repo
    this.#blocks = new BlockStore(repo.workspace)
    this.#unopened = new Set(repo.segments.keys())
  }

  fetch(digest: Uint8Array, at: number, parent: MstNode | undefined, slot: number, out: Span): Lookup {
    if (this.#blocks.find(digest, at, out) || findInTop(this.#repo, digest, at, out)) return FOUND
    if (this.#unopened.size === 0) return ABSENT
    const likeliest =
      this.#repo.subtrees.get(digestAt(digest, at))?.place ?? firstPlaceOf(this.#repo, parent, slot)
    const unopened = [...this.#unopened]
    this.#wanted = unopened.find((place) => place >= likeliest) ?? unopened[0]
    return PENDING
  }

  async more(): Promise<void> {
    await this.#repo.rebuild(this.#wanted, Selection.ALL, (digest, block) => this.#blocks.add(digest, block))
    this.#unopened.delete(this.#wanted)
  }
}

/** The first segment that could hold the keys under a link. */
function firstPlaceOf(repo: IndexedRepo, parent: MstNode | undefined, slot: number): number {
  if (parent && slot & 1) return repo.placeOf(parent.key(slot >> 1))
  const below = parent?.keyBelow(slot)
  return below ? repo.placeAbove(below) : 0
}

export function findInTop({ top }: IndexedRepo, digest: Uint8Array, at: number, out: Span): boolean {
  const node = top.get(digestAt(digest, at))
  if (node) out.set(node, 0, node.length)
  return node !== undefined
}
