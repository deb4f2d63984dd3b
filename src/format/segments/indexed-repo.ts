import { compare, type Span, spanOf } from '../bytes/buffers.ts'
import type { Digest } from '../bytes/digest.ts'
import { Input } from '../bytes/input.ts'
import { checkRoot, frameEntries, openStarLite } from '../codecs/star-lite/reader.ts'
import { MstBuilder } from '../mst/builder.ts'
import type { Commit } from '../repo/commit.ts'
import { addEntries, EntryCursor, type OnBlock } from '../repo/entries.ts'
import { recordTooLarge, repoTooLarge } from '../repo/limits.ts'
import { Selection } from '../repo/selection.ts'
import { Tally } from '../repo/tally.ts'
import type { Workspace } from '../spill/workspace.ts'
import { cutOf, type Segment, type SegmentFile } from './segment.ts'
import { type Top, topOf } from './top.ts'

/** Builds on the batch's entries that are in the range, and tells of the records of those that are also selected. */
function addRange(
  builder: MstBuilder,
  batch: Uint8Array,
  range: Selection,
  selection: Selection,
  onRecord: OnBlock,
): void {
  const entry = new EntryCursor(batch)
  const nextUse = (): 'none' | 'hash' | 'keep' | 'end' =>
    !entry.next()
      ? 'end'
      : !range.contains(entry.key)
        ? 'none'
        : selection.contains(entry.key)
          ? 'keep'
          : 'hash'
  for (let next = nextUse(); next !== 'end';) {
    const [use, start] = [next, entry.start]
    while (next === use) next = nextUse()
    if (use !== 'none')
      addEntries(builder, batch.subarray(start, entry.start), use === 'keep' ? onRecord : undefined)
  }
}

/** A segmented archive, the top of whose tree has been rebuilt from its index and has given its root. */
export class IndexedRepo {
  readonly file: SegmentFile
  readonly workspace: Workspace
  readonly root: Digest
  readonly commit: Commit | undefined
  readonly top: Top['nodes']
  readonly subtrees: Top['subtrees']
  readonly cuts: Top['cuts']

  /** Throws a `FormatError` if the index is not true of the file's root, or the repo is over a limit. */
  static async open(file: SegmentFile, workspace: Workspace): Promise<IndexedRepo> {
    const { root, commit } = await openStarLite(new Input(file.head), workspace)
    return new IndexedRepo(file, workspace, root, commit)
  }

  private constructor(file: SegmentFile, workspace: Workspace, root: Digest, commit: Commit | undefined) {
    this.file = file
    this.workspace = workspace
    this.root = root
    this.commit = commit
    this.#checkLimits()
    const top = topOf(file.index)
    checkRoot(top.root, root)
    this.top = top.nodes
    this.subtrees = top.subtrees
    this.cuts = top.cuts
  }

  get segments(): Segment[] {
    return this.file.index.segments
  }

  /** The index's counts. Unlike its keys and links, they rest on its checksum alone. */
  get tally(): Tally {
    const tally = new Tally()
    for (const { collections } of this.segments) tally.merge(collections)
    return tally
  }

  /** The key after which the segment at `place` begins. */
  startOf(place: number): Uint8Array | undefined {
    return place === 0 ? undefined : this.cuts[place - 1].bytes
  }

  /** The place of the segment that holds the key, or would. */
  placeOf(key: Span): number {
    let [low, high] = [0, this.cuts.length]
    while (low < high) {
      const middle = (low + high) >> 1
      if (compare(this.cuts[middle], key) < 0) low = middle + 1
      else high = middle
    }
    return low
  }

  /** The place of the first segment that could hold a key above this one. */
  placeAbove(key: Span): number {
    const place = this.placeOf(key)
    return place < this.cuts.length && compare(this.cuts[place], key) === 0 ? place + 1 : place
  }

  /** The segments that could hold a selected key. */
  segmentsIn(selection: Selection): Segment[] {
    const cuts: readonly (Span | undefined)[] = this.cuts
    return this.segments.filter((_segment, place) => {
      const cut = cuts[place]
      return selection.overlaps(cuts[place - 1], cut) || (cut !== undefined && selection.contains(cut))
    })
  }

  /**
   * Reads a segment, and tells of its selected records and of the nodes of its subtrees, each under its own hash. Subtrees before
   * the selection's first key and after its last are passed over.
   */
  async rebuild(place: number, selection: Selection, onBlock: OnBlock): Promise<void> {
    const segment = this.segments[place]
    const bounds = [place > 0 ? cutOf(this.segments[place - 1]) : undefined, ...segment.keys, undefined]
    const isWanted = (_bound: unknown, at: number): boolean => {
      const [below, above] = [bounds[at], bounds[at + 1]].map((bound) => bound && spanOf(bound.key))
      return selection.overlaps(below, above) || (above !== undefined && selection.contains(above))
    }
    const gaps = bounds.slice(0, -1)
    const [start, end] = [bounds[gaps.findIndex(isWanted)], bounds[gaps.findLastIndex(isWanted) + 1]]
    const range = selection.all ? selection : Selection.between(start?.key, end?.key)

    const builder = new MstBuilder((_layer, digest, block) => onBlock(digest, block))
    // The key before a subtree decides how many layers it has.
    if (start) builder.add(spanOf(start.key), start.value)
    for await (const batch of frameEntries(new Input(this.file.decode(segment)), this.workspace.limits)) {
      if (selection.all) addEntries(builder, batch, onBlock)
      else addRange(builder, batch, range, selection, onBlock)
    }
    builder.finish()
  }

  #checkLimits(): void {
    const { limits } = this.workspace
    const size = this.segments.reduce((total, segment) => total + segment.size, this.file.head.length)
    if (size > limits.maxRepoSize) throw repoTooLarge('the input', limits)
    if (this.segments.some(({ largestRecord }) => largestRecord > limits.maxRecordSize)) {
      throw recordTooLarge('a record', limits)
    }
  }
}
