import { type Span, spanOf } from '../bytes/buffers.ts'
import type { Digest } from '../bytes/digest.ts'
import { FormatError } from '../errors.ts'
import { MstBuilder } from '../mst/builder.ts'
import { keyLayer } from '../mst/key.ts'
import { cutOf, type SegmentIndex } from './segment.ts'

/** The top of a tree, as an index gives it. */
export interface Top {
  readonly root: Digest
  readonly nodes: ReadonlyMap<Digest, Uint8Array>
  /** The subtrees that hang from it: each one's layer, and the place of its segment. */
  readonly subtrees: ReadonlyMap<Digest, { layer: number; place: number }>
  /** The key that ends each segment but the last. */
  readonly cuts: readonly Span[]
}

const built = new WeakMap<SegmentIndex, Top>()

/** A subtree's top node is one layer below the lower of the keys on its two sides. */
function buildTop({ segments }: SegmentIndex): Top {
  const nodes = new Map<Digest, Uint8Array>()
  const subtrees = new Map<Digest, { layer: number; place: number }>()
  const builder = new MstBuilder((_layer, digest, block) => nodes.set(digest, block.slice()))
  let lastLayer = Infinity
  const addSubtree = (digest: Digest | undefined, place: number, nextLayer: number): void => {
    if (digest === undefined) return
    const layer = Math.min(lastLayer, nextLayer) - 1
    if (layer < 0 || layer === Infinity) {
      throw new FormatError('NonCanonicalTree', 'the index of segments has a subtree where none can be')
    }
    builder.addSubtree(digest, layer)
    subtrees.set(digest, { layer, place })
  }
  for (const [place, { keys, after }] of segments.entries()) {
    for (const { before, key, value } of keys) {
      const span = spanOf(key)
      const layer = keyLayer(span)
      addSubtree(before, place, layer)
      builder.add(span, value, layer)
      lastLayer = layer
    }
    addSubtree(after, place, Infinity)
  }
  const cuts = segments.slice(0, -1).map((segment) => spanOf(cutOf(segment).key))
  return { root: builder.finish(), nodes, subtrees, cuts }
}

/** It is built once for as long as the index is in memory. */
export function topOf(index: SegmentIndex): Top {
  const top = built.get(index) ?? buildTop(index)
  built.set(index, top)
  return top
}
