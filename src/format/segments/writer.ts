import { starLiteHeader } from '../codecs/star-lite/writer.ts'
import { measureTree } from '../mst/measure.ts'
import type { Archive } from '../repo/archive.ts'
import { Selection } from '../repo/selection.ts'
import type { Tally } from '../repo/tally.ts'
import { cutSegments } from './cutter.ts'
import type { Copy, Head, Piece } from './segment.ts'
import type { Survivors } from './survivors.ts'

export type Layout = Pick<Head, 'segmentSize' | 'recipe'>

/** A version of a repo that may share segments with an earlier one. */
export interface Successor extends Archive {
  survivors?(): Promise<Survivors | undefined>
}

function copyAfter(key: Uint8Array | undefined, survivors: Survivors | undefined): Copy | undefined {
  const place = survivors?.placeAfter(key)
  if (!survivors || place === undefined) return undefined
  const { file, segments } = survivors.repo
  const segment = segments[place]
  return segment.flushed ? undefined : { kind: 'copy', length: segment.size, file, segment }
}

/**
 * A whole repo as STAR-lite in segments. Where a cut falls depends only on the records since the cut before. So if an
 * earlier version's segment begins where a new one would, and its records have not changed, it is that new one.
 */
export async function* writeSegments(
  archive: Successor,
  layout: Layout,
  tally?: Tally,
): AsyncGenerator<Piece, void> {
  const earlier = await archive.survivors?.()
  const survivors = earlier?.repo.file.index.recipe === layout.recipe ? earlier : undefined
  const walk = await archive.tree(Selection.ALL)
  const head = starLiteHeader(archive.root, archive.commit)
  yield { kind: 'head', length: head.length, bytes: head, ...layout }

  // A record may stand under any number of keys, and each segment has to hold it anew. So a small input can ask for
  // gigabytes. Once more has been written than was read, the total is found first, while a refusal can still be clean.
  const inEarlier = earlier?.repo.segments.reduce((total, { size }) => total + size, 0) ?? 0
  let written = 0
  let isMeasured = false
  async function* guardSize(): AsyncGenerator<Piece, void> {
    if (isMeasured || written <= archive.workspace.spooled + inEarlier + layout.segmentSize) return
    isMeasured = true
    const ahead = walk()
    if (ahead.source.sequential) return
    for (const steps = measureTree(ahead); !(await steps.next()).done;) yield new Uint8Array(0)
  }

  let start: Uint8Array | undefined
  for (let more = true; more;) {
    const copy = copyAfter(start, survivors)
    if (copy) {
      tally?.merge(copy.segment.collections)
      yield copy
      start = copy.segment.keys.at(-1)?.key
      more = copy.segment !== survivors?.repo.segments.at(-1)
      continue
    }
    const selection = start ? Selection.between(start) : Selection.ALL
    more = false
    for await (const piece of cutSegments({ ...walk(), selection }, layout.segmentSize, start)) {
      written += piece.length
      yield piece
      if (piece instanceof Uint8Array) continue
      yield* guardSize()
      const { keys, after, collections } = piece.outline
      tally?.merge(collections)
      start = keys.at(-1)?.key
      more = after === undefined && copyAfter(start, survivors) !== undefined
      if (more) break
    }
  }
}
