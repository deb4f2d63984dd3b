import { ByteWriter, copyBytes, Span, spanOf } from '../../bytes/buffers.ts'
import { ARRAY, MAP, putHead, TRUE } from '../../bytes/cbor.ts'
import { LINK_PREFIX, LINK_SIZE } from '../../bytes/cid.ts'
import { E, EMPTY_ROOT, L, putField, putKey, T, V } from '../../mst/layout.ts'
import { type MstNode, NO_LINK } from '../../mst/node.ts'
import { type TreeVisitor, walkTree } from '../../mst/walker.ts'
import type { Archive } from '../../repo/archive.ts'
import { requireCommit } from '../../repo/commit.ts'
import type { Selection } from '../../repo/selection.ts'
import { LEFT_FOLLOWS, RECORD_FOLLOWS, STAR_L0_MAGIC, SUBTREE_FOLLOWS } from './layout.ts'

function putFlag(bytes: Uint8Array, at: number, letter: number): number {
  at = putField(bytes, at, letter)
  bytes[at] = TRUE
  return at + 1
}

function putLink(bytes: Uint8Array, at: number, letter: number, node: MstNode, slot: number): number {
  const link = node.links[slot] - LINK_PREFIX.length
  copyBytes(node.block.bytes, link, link + LINK_SIZE, bytes, putField(bytes, at, letter))
  return at + 2 + LINK_SIZE
}

class StarL0Writer implements TreeVisitor {
  readonly out = new ByteWriter()
  readonly #node = new ByteWriter()
  readonly #span = new Span()

  node(node: MstNode): void {
    const hasLeft = node.links[0] !== NO_LINK
    if (node.count === 0 && !hasLeft) return
    this.#node.reserve(node.block.length + 6 * node.count + 3)
    const { bytes } = this.#node
    const leftFollows = hasLeft && node.isWanted(0)
    bytes[0] = MAP | (1 + Number(hasLeft) + Number(leftFollows))
    let at = leftFollows ? putFlag(bytes, 1, LEFT_FOLLOWS) : 1
    at = putHead(bytes, putField(bytes, at, E), ARRAY, node.count)
    for (let entry = 0; entry < node.count; entry++) {
      const record = 2 * entry + 1
      const hasSubtree = node.links[record + 1] !== NO_LINK
      const subtreeFollows = hasSubtree && node.isWanted(record + 1)
      const flagRecord = node.layer > 0 && node.isWanted(record)
      const linkRecord = node.layer > 0 || !node.isWanted(record)
      bytes[at++] =
        MAP | (2 + Number(hasSubtree) + Number(subtreeFollows) + Number(flagRecord) + Number(linkRecord))
      if (subtreeFollows) at = putFlag(bytes, at, SUBTREE_FOLLOWS)
      if (flagRecord) at = putFlag(bytes, at, RECORD_FOLLOWS)
      at = putKey(bytes, at, node.key(entry), node.shared[entry])
      if (hasSubtree) at = putLink(bytes, at, T, node, record + 1)
      if (linkRecord) at = putLink(bytes, at, V, node, record)
    }
    if (hasLeft) at = putLink(bytes, at, L, node, 0)
    this.out.prefixed(this.#span.set(bytes, 0, at))
  }

  record(_node: MstNode, _entry: number, data: Span): void {
    this.out.prefixed(data)
  }
}

export async function* writeStarL0(archive: Archive, selection: Selection): AsyncGenerator<Uint8Array, void> {
  const commit = requireCommit(archive.commit, 'STAR-L0')
  const walk = await archive.tree(selection)
  const writer = new StarL0Writer()
  writer.out.write(STAR_L0_MAGIC)
  writer.out.prefixed(spanOf(commit.root === EMPTY_ROOT ? commit.partial : commit.bytes))
  yield* walkTree(walk(), writer)
}
