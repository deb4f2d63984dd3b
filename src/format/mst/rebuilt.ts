import { ByteWriter, type Span } from '../bytes/buffers.ts'
import { type Digest, DIGEST_SIZE, putDigest, sameDigest } from '../bytes/digest.ts'
import { readVarint, varintSize } from '../bytes/varint.ts'
import { addEntries, EntryCursor, selectEntries } from '../repo/entries.ts'
import type { Selection } from '../repo/selection.ts'
import { Shelf, type Spool } from '../spill/spool.ts'
import type { Workspace } from '../spill/workspace.ts'
import { MstBuilder } from './builder.ts'
import type { MstNode } from './node.ts'
import { ABSENT, FOUND, type Lookup, type TreeSource } from './walker.ts'

const NODE_BATCH_SIZE = 64 << 10

/** The nodes of one layer from left to right, each as `[len digest block]`. */
class LayerLog {
  readonly shelf: Shelf
  readonly #out = new ByteWriter()

  constructor(spool: Spool) {
    this.shelf = new Shelf(spool)
  }

  add(digest: Digest, block: Uint8Array): void {
    const out = this.#out
    out.varint(block.length)
    out.reserve(DIGEST_SIZE)
    putDigest(digest, out.bytes, out.length)
    out.length += DIGEST_SIZE
    out.write(block)
    if (out.length >= NODE_BATCH_SIZE) this.flush()
  }

  flush(): void {
    this.shelf.add(this.#out.view())
    this.#out.length = 0
  }
}

class LayerReader {
  readonly #batches: Iterator<Uint8Array, void>
  #batch: Uint8Array = new Uint8Array(0)
  #at = 0

  constructor(log: LayerLog) {
    this.#batches = log.shelf.borrow()
  }

  /** Skips forward to the node. */
  find(digest: Uint8Array, at: number, out: Span): Lookup {
    for (;;) {
      if (this.#at === this.#batch.length) {
        const next = this.#batches.next()
        if (next.done) return ABSENT
        this.#batch = next.value
        this.#at = 0
      }
      const length = readVarint(this.#batch, this.#at, this.#batch.length)
      const start = this.#at + varintSize(length) + DIGEST_SIZE
      this.#at = start + length
      if (sameDigest(digest, at, this.#batch, start - DIGEST_SIZE)) {
        out.set(this.#batch, start, this.#at)
        return FOUND
      }
    }
  }
}

class RebuiltSource implements TreeSource {
  readonly sequential = false
  readonly rebuilt = true
  readonly #layers: LayerReader[]
  readonly #records: Iterator<Uint8Array, void>
  #entry = new EntryCursor(new Uint8Array(0))

  constructor(layers: LayerLog[], records: Shelf) {
    this.#layers = layers.map((log) => new LayerReader(log))
    this.#records = records.borrow()
  }

  fetch(digest: Uint8Array, at: number, parent: MstNode | undefined, slot: number, out: Span): Lookup {
    if ((slot & 1) === 0)
      return this.#layers[(parent?.layer ?? this.#layers.length) - 1].find(digest, at, out)
    // Only the selected records were kept, so the walk asks for exactly these, in this order.
    while (!this.#entry.next()) {
      const next = this.#records.next()
      if (next.done) return ABSENT
      this.#entry = new EntryCursor(next.value)
    }
    const { data } = this.#entry
    out.set(data.bytes, data.start, data.end)
    return FOUND
  }

  async more(): Promise<void> {}
  async finish(): Promise<void> {}
}

export interface RebuiltTree {
  root: Digest
  /** A source for one walk, which must have the selection that the tree was rebuilt with. */
  source(): TreeSource
}

/**
 * Builds the tree over all of a repo's entries so that it can be walked. Children are finished before their
 * parents, yet a preorder walk meets the nodes of any one layer in the order in which they were finished. So a log
 * for each layer is enough, and every read is sequential.
 */
export async function rebuildTree(
  entries: AsyncIterable<Uint8Array>,
  selection: Selection,
  workspace: Workspace,
): Promise<RebuiltTree> {
  const records = new Shelf(workspace.spool())
  const nodes = workspace.spool()
  const layers: LayerLog[] = []
  const builder = new MstBuilder((layer, digest, block) => {
    while (layers.length <= layer) layers.push(new LayerLog(nodes))
    layers[layer].add(digest, block)
  })
  for await (const batch of entries) {
    addEntries(builder, batch)
    records.add(selectEntries(batch, selection))
  }
  const root = builder.finish()
  for (const log of layers) log.flush()
  return { root, source: () => new RebuiltSource(layers, records) }
}
