import { BATCH_SIZE, type ByteWriter, Span } from '../bytes/buffers.ts'
import { formatCid } from '../bytes/cid.ts'
import { type Digest, DIGEST_SIZE, digestAt, digestBytes } from '../bytes/digest.ts'
import { FormatError } from '../errors.ts'
import { type Limits, MAX_NODE_SIZE, nodeTooLarge, recordTooLarge } from '../repo/limits.ts'
import type { Selection } from '../repo/selection.ts'
import { quoteKey } from './key.ts'
import { MstNode, NO_LINK } from './node.ts'

export const FOUND = 0
/** The block may yet come: `more` has to be awaited. */
export const PENDING = 1
export const ABSENT = 2
/** The block was too large to keep. */
export const OVERSIZED = 3
export type Lookup = typeof FOUND | typeof PENDING | typeof ABSENT | typeof OVERSIZED

/** Where a walk gets its blocks. A source hands over only bytes that hash to the digest asked for. */
export interface TreeSource {
  /** Blocks come strictly in preorder, so even those outside the selection have to be walked. */
  readonly sequential: boolean
  /** The tree was just built from its keys, so their layers need no second hash. */
  readonly rebuilt: boolean
  /** Points `out` at the block with the digest `digest[at..]`, linked from `slot` of `parent`. */
  fetch(digest: Uint8Array, at: number, parent: MstNode | undefined, slot: number, out: Span): Lookup
  /** A hint that the node's links are about to be fetched. */
  expect?(node: MstNode): void
  more(): Promise<void>
  /** Reads and checks whatever input is left once the walk is over. */
  finish(): Promise<void>
}

/** Told of a selected block that the source lacks: the root, if there is no node. That is an error unless this returns true. */
export type AcceptGap = (node: MstNode | undefined, slot: number) => boolean

/** Receives the selected blocks in preorder. The walk pauses whenever `out` holds a batch. */
export interface TreeVisitor {
  readonly out: ByteWriter
  node(node: MstNode): void
  record(node: MstNode, entry: number, data: Span): void
  absent?: AcceptGap
}

export interface Walk {
  source: TreeSource
  root: Digest
  selection: Selection
  limits: Limits
  /** Told of each selected record. */
  tally?: { count(key: Span, size: number): void }
}

/** Walks a tree in key order and checks that it is canonical. It does no I/O: it pauses for a block instead. */
export class Walker {
  readonly #source: TreeSource
  readonly #root: Uint8Array
  readonly #selection: Selection
  readonly #limits: Limits
  readonly #visitor: TreeVisitor
  readonly #tally: Walk['tally']
  readonly #stack: MstNode[] = []
  readonly #block = new Span()
  #depth = -1
  #started = false

  constructor({ source, root, selection, limits, tally }: Walk, visitor: TreeVisitor) {
    this.#tally = tally
    this.#source = source
    this.#root = digestBytes(root)
    this.#selection = selection
    this.#limits = limits
    this.#visitor = visitor
  }

  run(): 'pending' | 'full' | 'done' {
    if (!this.#started && !this.#visit(this.#root, 0, undefined, 0, true)) return 'pending'
    this.#started = true
    const { out } = this.#visitor
    const { sequential } = this.#source
    while (this.#depth >= 0) {
      const node = this.#stack[this.#depth]
      const slot = node.cursor
      if (slot > 2 * node.count) {
        this.#depth--
        continue
      }
      const link = node.links[slot]
      if (link !== NO_LINK) {
        if (out.length >= BATCH_SIZE) return 'full'
        const wanted = node.isWanted(slot)
        if ((wanted || sequential) && !this.#visit(node.block.bytes, link, node, slot, wanted))
          return 'pending'
      }
      node.cursor++
    }
    return 'done'
  }

  /** Returns false if the block has yet to arrive. */
  #visit(
    digest: Uint8Array,
    at: number,
    parent: MstNode | undefined,
    slot: number,
    wanted: boolean,
  ): boolean {
    const block = this.#block
    const lookup = this.#source.fetch(digest, at, parent, slot, block)
    if (lookup === PENDING) return false
    if (lookup === ABSENT) {
      if (wanted && !this.#visitor.absent?.(parent, slot)) {
        throw this.#missing(describeBlock(digest, at, parent, slot))
      }
    } else if (parent && slot & 1) {
      if (lookup === OVERSIZED || block.length > this.#limits.maxRecordSize) {
        throw recordTooLarge(describeBlock(digest, at, parent, slot), this.#limits)
      }
      if (!wanted) return true
      this.#tally?.count(parent.key(slot >> 1), block.length)
      this.#visitor.record(parent, slot >> 1, block)
    } else {
      if (lookup === OVERSIZED || block.length > MAX_NODE_SIZE) {
        throw nodeTooLarge(describeBlock(digest, at, parent, slot))
      }
      const node = this.#open(digest, at, parent, slot)
      if (wanted) this.#visitor.node(node)
    }
    return true
  }

  #open(digest: Uint8Array, at: number, parent: MstNode | undefined, slot: number): MstNode {
    const depth = ++this.#depth
    const node = (this.#stack[depth] ??= new MstNode(depth))
    node.digest.set(digest, at, at + DIGEST_SIZE)
    if (parent) {
      node.layer = parent.layer - 1
      node.after = parent.keyBelow(slot)
      node.before = parent.keyAbove(slot)
    }
    node.load(this.#block)
    this.#source.expect?.(node)
    node.checkPlace(!this.#source.rebuilt)

    const selection = this.#selection
    node.inside = parent?.inside || selection.covers(node.after, node.before)
    for (let link = 0; !node.inside && link <= 2 * node.count; link++) {
      const wanted =
        link & 1
          ? selection.contains(node.key(link >> 1))
          : selection.overlaps(node.keyBelow(link), node.keyAbove(link))
      node.wanted[link] = wanted ? 1 : 0
    }
    return node
  }

  #missing(block: string): FormatError {
    const meaning = this.#selection.all
      ? this.#source.sequential
        ? 'the archive is a slice, and the whole repo is needed'
        : 'the whole repo is needed, but this is a slice (of collections, or from the firehose), a diff or a partial download'
      : `the archive does not hold all of ${this.#selection.label}`
    return new FormatError('MissingBlock', `${block} is missing: ${meaning}`)
  }
}

export function describeBlock(
  digest: Uint8Array,
  at: number,
  parent: MstNode | undefined,
  slot: number,
): string {
  const cid = formatCid(digestAt(digest, at))
  return parent && slot & 1 ? `record ${quoteKey(parent.key(slot >> 1))} (${cid})` : `MST node ${cid}`
}

/** Runs a walk to the end of its input, and yields what the visitor writes as soon as it is written. */
export async function* walkTree(walk: Walk, visitor: TreeVisitor): AsyncGenerator<Uint8Array, void> {
  const walker = new Walker(walk, visitor)
  for (;;) {
    const state = walker.run()
    if (visitor.out.length > 0) yield visitor.out.take()
    if (state === 'done') return walk.source.finish()
    if (state === 'pending') await walk.source.more()
  }
}
