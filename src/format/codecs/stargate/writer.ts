import { BATCH_SIZE, ByteWriter, type Span } from '../../bytes/buffers.ts'
import { sha256 } from '../../bytes/digest.ts'
import { drain } from '../../bytes/input.ts'
import type { MstNode } from '../../mst/node.ts'
import { type TreeVisitor, walkTree } from '../../mst/walker.ts'
import type { Archive } from '../../repo/archive.ts'
import { type Commit, requireCommit } from '../../repo/commit.ts'
import { Selection } from '../../repo/selection.ts'
import { carHeader } from '../car/header.ts'
import { CarWriter } from '../car/writer.ts'
import { encodeMessage, type Listing, PRESENT, type StarGateRequest } from './message.ts'
import { Traversal } from './traversal.ts'

const MAX_LISTED = 1024

/** Gathers blocks, and writes them behind the message that lists them. */
class MessageWriter implements TreeVisitor {
  readonly #car = new CarWriter()
  readonly out = this.#car.out
  readonly #traversal: Traversal
  readonly #withMessages: boolean
  readonly #blocks = new CarWriter()
  #listed: Listing[] = []

  constructor(commit: Commit, traversal: Traversal, withMessages: boolean) {
    this.#traversal = traversal
    this.#withMessages = withMessages
    this.out.write(carHeader([commit.digest]))
    this.#listed.push([commit.digest, PRESENT])
    this.#blocks.block(commit.digest, commit.bytes)
  }

  add(node: MstNode): void {
    this.#listed.push(this.#traversal.node(node))
    this.#blocks.node(node)
  }

  node(node: MstNode): void {
    if (!node.inside) return
    this.#flushIfFull()
    this.add(node)
  }

  record(node: MstNode, entry: number, data: Span): void {
    this.#flushIfFull()
    const listing = this.#traversal.record(node, entry)
    this.#listed.push(listing)
    if (listing[1] === PRESENT) this.#blocks.record(node, entry, data)
  }

  flush(segments?: string[]): void {
    if (this.#withMessages) {
      const message = encodeMessage({ segments, blocks: this.#listed })
      this.#car.block(sha256(message), message)
    }
    this.out.write(this.#blocks.out.view())
    this.#blocks.out.length = 0
    this.#listed = []
  }

  #flushIfFull(): void {
    if (this.#listed.length >= MAX_LISTED || this.#blocks.out.length >= BATCH_SIZE) this.flush()
  }
}

/**
 * A Path message holds the commit and the nodes that straddle an end of the path's key range. DAG messages hold
 * all that lies inside it. With a path this takes two walks, so `archive` has to be STAR-lite.
 */
export async function* writeStarGate(
  archive: Archive,
  { path, noLeaves }: StarGateRequest,
  withMessages: boolean,
): AsyncGenerator<Uint8Array, void> {
  const commit = requireCommit(archive.commit, 'StarGate')
  const walk = await archive.tree(Selection.ofPath(path))
  const writer = new MessageWriter(commit, new Traversal(noLeaves, archive.workspace), withMessages)
  if (path.length > 0) {
    const proof: TreeVisitor = {
      out: new ByteWriter(),
      node: (node) => (node.inside ? undefined : writer.add(node)),
      record: () => undefined,
    }
    await drain(walkTree(walk(), proof))
    writer.flush([...path])
  }
  yield* walkTree(walk(), writer)
  writer.flush()
  yield writer.out.take()
}
