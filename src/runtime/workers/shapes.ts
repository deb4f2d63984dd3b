// V8 forgets a class's shape at a full collection that finds no object of it, and with the shape all code that was
// compiled for it. Jobs come and go, so the hot loops would be compiled again and again. One idle object of each class
// that they touch prevents that.
import { decompress } from '../compression/decompress.ts'
import { spanOf } from '../../format/bytes/buffers.ts'
import { Input } from '../../format/bytes/input.ts'
import { PatchedSource, ShallowSource } from '../../format/changes/patch.ts'
import { baseOf } from '../../format/changes/read.ts'
import { CarSource } from '../../format/codecs/car/reader.ts'
import { CarWriter } from '../../format/codecs/car/writer.ts'
import { starLiteHeader } from '../../format/codecs/star-lite/writer.ts'
import { MstBuilder } from '../../format/mst/builder.ts'
import { MstNode } from '../../format/mst/node.ts'
import { rebuildTree } from '../../format/mst/rebuilt.ts'
import { Walker } from '../../format/mst/walker.ts'
import { EntryCursor, EntryWriter } from '../../format/repo/entries.ts'
import { Selection } from '../../format/repo/selection.ts'
import { Cutter } from '../../format/segments/cutter.ts'
import { IndexedRepo } from '../../format/segments/indexed-repo.ts'
import { SEGMENT_SIZE, type SegmentFile } from '../../format/segments/segment.ts'
import { SegmentBase, SegmentSource } from '../../format/segments/source.ts'
import { Survivors } from '../../format/segments/survivors.ts'
import { Scratch } from '../../format/spill/scratch.ts'
import { Workspace } from '../../format/spill/workspace.ts'

const NOTHING = new Uint8Array(0)
const kept: object[] = []

function emptyFile(root: string): SegmentFile {
  return {
    index: { recipe: '', head: '', segments: [] },
    head: starLiteHeader(root, undefined),
    isSound: () => Promise.resolve(true),
    blocks: () => NOTHING,
    decode: () => new Input([]).rest(),
  }
}

/** Makes those objects, for an empty repo, and keeps them for as long as the thread lives. */
export async function keepShapes(): Promise<void> {
  // No budget gives the smallest pages.
  const workspace = new Workspace(new Scratch(0))
  const selection = Selection.between(undefined)
  // A range has another shape once it has met a key.
  selection.contains(spanOf(Uint8Array.of(0)))
  const tree = await rebuildTree(new Input([]).rest(), selection, workspace)
  const repo = await IndexedRepo.open(emptyFile(tree.root), workspace)
  const car = new CarSource(new Input([]), workspace)
  const base = baseOf([], workspace, decompress)
  kept.push(
    new Walker(
      { source: tree.source(), root: tree.root, selection, limits: workspace.limits },
      new CarWriter(),
    ),
    new MstNode(0),
    new MstBuilder(),
    new EntryCursor(NOTHING),
    new EntryWriter(),
    new Cutter(SEGMENT_SIZE, undefined),
    new SegmentSource(repo, selection),
    new SegmentBase(repo),
    new PatchedSource(car, base, undefined),
    new ShallowSource(car, base, undefined, new Survivors(repo)),
    tree,
  )
}
