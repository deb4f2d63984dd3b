// Undoes a commit's operations on the part of its tree that came with it.
import { ByteWriter, compare, type Span, spanOf } from '../bytes/buffers.ts'
import { type Digest, digestAt } from '../bytes/digest.ts'
import { FormatError } from '../errors.ts'
import { badKeyLength, DEFAULT_LIMITS, MAX_KEY_SIZE } from '../repo/limits.ts'
import { Selection } from '../repo/selection.ts'
import { MstBuilder } from './builder.ts'
import { quoteKey } from './key.ts'
import type { MstNode } from './node.ts'
import { ABSENT, FOUND, type TreeSource, type TreeVisitor, Walker } from './walker.ts'

/** What became of one key. A create has nothing `before`, and a delete nothing `after`. */
export interface Operation {
  key: Uint8Array
  before: Digest | undefined
  after: Digest | undefined
}

/** Blocks by the digests of their bytes. */
export type Blocks = ReadonlyMap<Digest, Uint8Array>

function wrong(key: Span, reason: string): FormatError {
  return new FormatError('Malformed', `the operation on ${quoteKey(key)} ${reason}`)
}

function tooFewNodes(key: Span): FormatError {
  return new FormatError('MissingBlock', `the nodes around ${quoteKey(key)} are missing`)
}

/** Every record counts as absent, so that a walk reports each key and each unopened subtree in the same way. */
function nodesOf(blocks: Blocks): TreeSource {
  return {
    sequential: false,
    rebuilt: false,
    fetch(digest, at, parent, slot, out) {
      const block = parent && slot & 1 ? undefined : blocks.get(digestAt(digest, at))
      if (block) out.set(block, 0, block.length)
      return block ? FOUND : ABSENT
    },
    more: () => Promise.resolve(),
    finish: () => Promise.resolve(),
  }
}

/**
 * Gives the builder the later tree's keys and unopened subtrees, with each operation taken back on the way. A key that
 * comes or goes needs both of its neighbours opened, as nothing else shows that it stands in its right place.
 */
class Undoer implements TreeVisitor {
  readonly out = new ByteWriter()
  readonly #builder = new MstBuilder()
  /** The next one last. */
  readonly #left: (Omit<Operation, 'key'> & { key: Span })[]
  #isAfterSubtree = false
  #created: Span | undefined

  constructor(operations: readonly Operation[]) {
    this.#left = operations
      .map(({ key, before, after }) => ({ key: spanOf(key), before, after }))
      .sort((a, b) => compare(b.key, a.key))
    this.#left.forEach(({ key }, index, all) => {
      if (key.length === 0 || key.length > MAX_KEY_SIZE) throw badKeyLength(key.length)
      if (index > 0 && compare(all[index - 1].key, key) === 0) throw wrong(key, 'is not its only one')
    })
  }

  node(): void {}

  record(): void {}

  absent(node: MstNode | undefined, slot: number): boolean {
    if (!node) return false
    const digest = digestAt(node.block.bytes, node.links[slot])
    if (slot & 1) this.#passKey(node.key(slot >> 1), digest, node.layer)
    else this.#passSubtree(digest, node.layer - 1)
    return true
  }

  finish(): Digest {
    this.#restoreUpTo(undefined)
    return this.#builder.finish()
  }

  #passSubtree(digest: Digest, layer: number): void {
    if (this.#created) throw tooFewNodes(this.#created)
    this.#builder.addSubtree(digest, layer)
    this.#isAfterSubtree = true
  }

  #passKey(key: Span, value: Digest, layer: number): void {
    this.#restoreUpTo(key)
    const next = this.#left.at(-1)
    const operation = next && compare(next.key, key) === 0 ? this.#left.pop() : undefined
    if (operation && operation.after !== value) throw wrong(key, 'is not what the tree shows')
    const before = operation ? operation.before : value
    if (before !== undefined) this.#builder.add(key, before, layer)
    else if (this.#isAfterSubtree) throw tooFewNodes(key)
    this.#created = before === undefined ? operation?.key : undefined
    this.#isAfterSubtree = false
  }

  /** The operations that sort before the key have to be deletes. */
  #restoreUpTo(end: Span | undefined): void {
    for (let next; (next = this.#left.at(-1)) && (!end || compare(next.key, end) < 0); this.#left.pop()) {
      if (this.#isAfterSubtree) throw tooFewNodes(next.key)
      if (next.after !== undefined || next.before === undefined)
        throw wrong(next.key, 'is not what the tree shows')
      this.#builder.add(next.key, next.before)
    }
  }
}

/**
 * The root that the tree had before the operations. If that is the root of a canonical tree which the caller holds, then
 * the later tree is canonical too, and the operations are exactly what differs. Throws a `FormatError` if they do not
 * fit the tree, or the blocks are too few to tell.
 */
export function undoOperations(root: Digest, blocks: Blocks, operations: readonly Operation[]): Digest {
  if (operations.length === 0) return root
  const undoer = new Undoer(operations)
  new Walker(
    { source: nodesOf(blocks), root, selection: Selection.ALL, limits: DEFAULT_LIMITS },
    undoer,
  ).run()
  return undoer.finish()
}
