import { layoutOf } from '../compression/segment-encoder.ts'
import { writeArchive } from '../../format/codecs/formats.ts'
import { withinRepoSize } from '../../format/repo/limits.ts'
import type { Selection } from '../../format/repo/selection.ts'
import { counting, type Tally } from '../../format/repo/tally.ts'
import type { Piece } from '../../format/segments/segment.ts'
import { type Successor, writeSegments } from '../../format/segments/writer.ts'
import type { Target } from './output-file.ts'

/** Whether the output is a whole repo as zstd STAR-lite. After its head, the bytes among its pieces are batches of entries. */
export function isSegmented({ format, coding }: Target, selection: Selection): boolean {
  return format === 'star-lite' && coding === 'zstd' && selection.all
}

/** What the packer is given to make the target. */
export function writePieces(
  archive: Successor,
  target: Target,
  selection: Selection,
  tally?: Tally,
): AsyncGenerator<Piece, void> {
  const { format, zstdLevel } = target
  if (!isSegmented(target, selection)) {
    return writeArchive(tally ? counting(archive, tally) : archive, format, selection)
  }
  const { limits, signal } = archive.workspace
  return withinRepoSize(writeSegments(archive, layoutOf(zstdLevel), tally), 'the output', limits, signal)
}
