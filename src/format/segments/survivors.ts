import { compare, spanOf } from '../bytes/buffers.ts'
import { type Digest, digestAt, isDigestAt } from '../bytes/digest.ts'
import { decodeText } from '../bytes/text.ts'
import type { MstNode } from '../mst/node.ts'
import type { IndexedRepo } from './indexed-repo.ts'
import type { Segment, TopKey } from './segment.ts'

/** A top key or a subtree. */
type Step = TopKey | Digest

function stepsOf({ keys, after }: Segment): Step[] {
  const steps = keys.flatMap((key): Step[] => (key.before === undefined ? [key] : [key.before, key]))
  return after === undefined ? steps : [...steps, after]
}

/**
 * Finds the segments of an earlier version that a new one holds unchanged. It is told, in order, of all that a walk of
 * the new tree passes. A segment survives if the cut before it and then its own top keys and subtrees come with
 * nothing between them, and the last segment only if nothing follows it.
 */
export class Survivors {
  readonly repo: IndexedRepo
  /** The places of the surviving segments, by the key after which each begins. No key is empty, so that is the first's. */
  readonly #places = new Map<string, number>()
  readonly #topValues = new Set<Digest>()
  /** The segment that is being matched, and what it still has to show, last first. Undefined once that has failed. */
  #place = 0
  #expected: Step[] | undefined
  /** The first of the earlier cuts that the walk has not passed. */
  #nextCut = 0

  constructor(repo: IndexedRepo) {
    this.repo = repo
    for (const { keys } of repo.segments) for (const { value } of keys) this.#topValues.add(value)
    if (repo.segments.length > 0) this.#begin(0)
  }

  /** The surviving segment that begins after this key, or at the start. */
  placeAfter(key: Uint8Array | undefined): number | undefined {
    return this.#places.get(key ? decodeText(key) : '')
  }

  /** Whether the index shows that the earlier version holds this block whole: as a record, or as a subtree of this layer. */
  isListed(digest: Digest, parent: MstNode, slot: number): boolean {
    return slot & 1 ? this.#topValues.has(digest) : this.repo.subtrees.get(digest)?.layer === parent.layer - 1
  }

  /** Told of each record, and of each subtree that the walk does not enter. */
  pass(node: MstNode, slot: number): void {
    const { bytes } = node.block
    const link = node.links[slot]
    const step = this.#expected?.pop()
    if ((slot & 1) === 0) {
      const digest = digestAt(bytes, link)
      if (step !== digest || !this.isListed(digest, node, slot)) this.#expected = undefined
      return
    }
    const key = node.key(slot >> 1)
    if (
      typeof step !== 'object' ||
      compare(spanOf(step.key), key) !== 0 ||
      !isDigestAt(step.value, bytes, link)
    ) {
      this.#expected = undefined
    }
    const { cuts } = this.repo
    while (this.#nextCut < cuts.length && compare(cuts[this.#nextCut], key) <= 0) {
      if (compare(cuts[this.#nextCut++], key) !== 0) continue
      this.end()
      this.#begin(this.#nextCut)
    }
  }

  /** Told that the walk is over. */
  end(): void {
    if (this.#expected?.length !== 0) return
    this.#places.set(decodeText(this.repo.startOf(this.#place) ?? new Uint8Array(0)), this.#place)
  }

  #begin(place: number): void {
    this.#place = place
    this.#expected = stepsOf(this.repo.segments[place]).reverse()
  }
}
