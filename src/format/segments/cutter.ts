import { ByteWriter, compare, type Span, spanOf } from '../bytes/buffers.ts'
import { type Digest, digestAt } from '../bytes/digest.ts'
import { type MstNode, NO_LINK } from '../mst/node.ts'
import { type TreeVisitor, type Walk, Walker } from '../mst/walker.ts'
import { Tally } from '../repo/tally.ts'
import type { Cut, TopKey } from './segment.ts'

/**
 * For a key of each layer, the eighths of the segment size from which a segment is cut after it. High keys are rare and
 * cut early, so two versions of a repo soon agree on their cuts again after a write. Low keys cut in the end, and none
 * cuts at once, so a segment's size is bounded however its keys were mined.
 */
const CUT_FROM = [16, 16, 15, 14, 13, 12, 8]

function linkIn({ block, links }: MstNode, slot: number): Digest | undefined {
  return links[slot] === NO_LINK ? undefined : digestAt(block.bytes, links[slot])
}

/** Turns a walk into entries, and cuts them into segments. The walk gives the layers and links, so nothing is hashed. */
export class Cutter implements TreeVisitor {
  readonly out = new ByteWriter()
  /** Finished output, which comes before what `out` holds. */
  readonly pieces: (Uint8Array | Cut)[] = []
  readonly #cutFrom: number[]
  readonly #start: Span | undefined
  /** The nodes from the root down to where the walk is. The first `#topDepth` are known to be in the top. */
  readonly #path: MstNode[] = []
  #topDepth = 0
  /** The subtree that the walk has entered since the last top key. */
  #subtree: Digest | undefined
  #keys: TopKey[] = []
  #tally = new Tally()
  #size = 0
  #largestRecord = 0

  constructor(segmentSize: number, start: Uint8Array | undefined) {
    this.#cutFrom = CUT_FROM.map((eighths) => (eighths * segmentSize) / 8)
    this.#start = start && spanOf(start)
  }

  node(node: MstNode): void {
    const { depth, after, digest } = node
    this.#path[depth] = node
    if (depth > this.#topDepth) return
    const leadsToStart = this.#start !== undefined && (!after || compare(after, this.#start) < 0)
    if (depth === 0 || leadsToStart) {
      this.#topDepth = depth + 1
    } else {
      this.#topDepth = depth
      this.#subtree = digestAt(digest.bytes, digest.start)
    }
  }

  record(node: MstNode, entry: number, data: Span): void {
    const { out } = this
    const key = node.key(entry)
    const start = out.length
    out.prefixed(key)
    out.prefixed(data)
    this.#size += out.length - start
    this.#tally.count(key, data.length)
    if (data.length > this.#largestRecord) this.#largestRecord = data.length

    const isCut = this.#size >= this.#cutFrom[Math.min(node.layer, CUT_FROM.length - 1)]
    if (node.depth < this.#topDepth) this.#addTopKey(node, entry, this.#subtree)
    else if (isCut) this.#joinTop(node, entry)
    if (isCut) this.cut()
  }

  cut(): void {
    if (this.#size === 0) return
    const outline = {
      keys: this.#keys,
      after: this.#subtree,
      size: this.#size,
      largestRecord: this.#largestRecord,
      collections: this.#tally.list,
    }
    if (this.out.length > 0) this.pieces.push(this.out.take())
    this.pieces.push({ kind: 'cut', length: 0, outline })
    this.#keys = []
    this.#tally = new Tally()
    this.#size = 0
    this.#largestRecord = 0
  }

  /** The nodes that lead to a cut join the top, and so do those of their keys that the walk has passed. */
  #joinTop(cutNode: MstNode, cutEntry: number): void {
    for (const node of this.#path.slice(this.#topDepth, cutNode.depth + 1)) {
      const passed = node === cutNode ? cutEntry + 1 : node.cursor >> 1
      for (let entry = 0; entry < passed; entry++) this.#addTopKey(node, entry, linkIn(node, 2 * entry))
    }
    this.#topDepth = cutNode.depth + 1
  }

  #addTopKey(node: MstNode, entry: number, before: Digest | undefined): void {
    const value = digestAt(node.block.bytes, node.links[2 * entry + 1])
    this.#keys.push({ before, key: node.key(entry).view().slice(), value })
    this.#subtree = undefined
  }
}

/** The walk's entries, with a `Cut` after each segment. A walk that begins after a cut has that key as its `start`. */
export async function* cutSegments(
  walk: Walk,
  segmentSize: number,
  start?: Uint8Array,
): AsyncGenerator<Uint8Array | Cut, void> {
  const cutter = new Cutter(segmentSize, start)
  const walker = new Walker(walk, cutter)
  for (;;) {
    const state = walker.run()
    if (state === 'done') cutter.cut()
    yield* cutter.pieces.splice(0)
    if (cutter.out.length > 0) yield cutter.out.take()
    if (state === 'done') return walk.source.finish()
    if (state === 'pending') await walk.source.more()
  }
}
