import { ByteWriter, type Span } from '../../bytes/buffers.ts'
import { CID_PREFIX, CID_SIZE } from '../../bytes/cid.ts'
import { type Digest, DIGEST_SIZE, digestBytes } from '../../bytes/digest.ts'
import type { MstNode } from '../../mst/node.ts'
import { type AcceptGap, type TreeVisitor, walkTree } from '../../mst/walker.ts'
import type { Archive } from '../../repo/archive.ts'
import { requireCommit } from '../../repo/commit.ts'
import type { Selection } from '../../repo/selection.ts'
import { carHeader } from './header.ts'

/** Writes each block that it is shown as a CAR block. */
export class CarWriter implements TreeVisitor {
  readonly out = new ByteWriter()
  absent?: AcceptGap

  node({ digest, block }: MstNode): void {
    this.#frame(digest.bytes, digest.start, block.bytes, 0, block.length)
  }

  record(node: MstNode, entry: number, data: Span): void {
    this.#frame(node.block.bytes, node.links[2 * entry + 1], data.bytes, data.start, data.end)
  }

  block(digest: Digest, bytes: Uint8Array): void {
    this.#frame(digestBytes(digest), 0, bytes, 0, bytes.length)
  }

  #frame(digest: Uint8Array, at: number, bytes: Uint8Array, start: number, end: number): void {
    const { out } = this
    out.varint(CID_SIZE + end - start)
    out.copy(CID_PREFIX, 0, CID_PREFIX.length)
    out.copy(digest, at, at + DIGEST_SIZE)
    out.copy(bytes, start, end)
  }
}

/** The commit, then the selected records and the nodes that prove them complete, in preorder. */
export async function* writeCar(
  archive: Archive,
  selection: Selection,
  acceptGap?: AcceptGap,
): AsyncGenerator<Uint8Array, void> {
  const commit = requireCommit(archive.commit, 'a CAR')
  const walk = await archive.tree(selection)
  const writer = new CarWriter()
  writer.absent = acceptGap
  writer.out.write(carHeader([commit.digest]))
  writer.block(commit.digest, commit.bytes)
  yield* walkTree(walk(), writer)
}
