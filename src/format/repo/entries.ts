import { ByteWriter, Span } from '../bytes/buffers.ts'
import { type Digest, digestAt, sha256 } from '../bytes/digest.ts'
import { readVarint, varintSize } from '../bytes/varint.ts'
import type { MstBuilder } from '../mst/builder.ts'
import { findLayers, LANES } from '../mst/layers.ts'
import type { MstNode } from '../mst/node.ts'
import type { AcceptGap, TreeVisitor } from '../mst/walker.ts'
import type { Selection } from './selection.ts'

/**
 * The shape in which all formats meet: records in key order, in batches of whole `[len key len record]` entries.
 * That is STAR-lite's own body, so writing STAR-lite costs nothing, and no object is made for a record.
 */
export type Entries = AsyncGenerator<Uint8Array, void>

/** Steps through a batch. */
export class EntryCursor {
  readonly key = new Span()
  readonly data = new Span()
  /** Where the current entry begins. It ends at `data.end`. */
  start = 0
  readonly #batch: Uint8Array

  constructor(batch: Uint8Array) {
    this.#batch = batch
  }

  next(): boolean {
    this.start = this.data.end
    if (this.start === this.#batch.length) return false
    this.#field(this.#field(this.start, this.key), this.data)
    return true
  }

  #field(at: number, out: Span): number {
    const length = readVarint(this.#batch, at, this.#batch.length)
    at += varintSize(length)
    return out.set(this.#batch, at, at + length).end
  }
}

/** Told of each node and record. The block is valid only during the call. */
export type OnBlock = (digest: Digest, block: Uint8Array) => void

/** Turns a walk into entries. */
export class EntryWriter implements TreeVisitor {
  readonly out = new ByteWriter()
  absent?: AcceptGap
  onBlock?: OnBlock

  node({ digest, block }: MstNode): void {
    this.onBlock?.(digestAt(digest.bytes, digest.start), block.view())
  }

  record(node: MstNode, entry: number, data: Span): void {
    this.onBlock?.(digestAt(node.block.bytes, node.links[2 * entry + 1]), data.view())
    this.out.prefixed(node.key(entry))
    this.out.prefixed(data)
  }
}

export function addEntries(builder: MstBuilder, batch: Uint8Array, onRecord?: OnBlock): void {
  const keys = Array.from({ length: LANES }, () => new Span())
  const values: Digest[] = []
  const layers = new Uint8Array(LANES)
  const entry = new EntryCursor(batch)
  for (let count = LANES; count === LANES;) {
    for (count = 0; count < LANES && entry.next(); count++) {
      keys[count].set(batch, entry.key.start, entry.key.end)
      const record = entry.data.view()
      values[count] = sha256(record)
      onRecord?.(values[count], record)
    }
    findLayers(keys, count, layers)
    for (let lane = 0; lane < count; lane++) builder.add(keys[lane], values[lane], layers[lane])
  }
}

export function filterEntries(batch: Uint8Array, keep: (key: Span) => boolean): Uint8Array {
  const out = new ByteWriter()
  for (const entry = new EntryCursor(batch); entry.next();) {
    if (keep(entry.key)) out.copy(batch, entry.start, entry.data.end)
  }
  return out.view()
}

export function selectEntries(batch: Uint8Array, selection: Selection): Uint8Array {
  return selection.all ? batch : filterEntries(batch, (key) => selection.contains(key))
}
