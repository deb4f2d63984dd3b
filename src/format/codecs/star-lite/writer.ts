import { ByteWriter, spanOf } from '../../bytes/buffers.ts'
import { cidBytes } from '../../bytes/cid.ts'
import type { Digest } from '../../bytes/digest.ts'
import { MstBuilder } from '../../mst/builder.ts'
import type { AcceptGap } from '../../mst/walker.ts'
import type { Archive } from '../../repo/archive.ts'
import type { Commit } from '../../repo/commit.ts'
import { addEntries, type Entries } from '../../repo/entries.ts'
import type { Selection } from '../../repo/selection.ts'
import { Shelf } from '../../spill/spool.ts'
import { STAR_LITE_MAGIC } from './reader.ts'

export function starLiteHeader(root: Digest, commit: Commit | undefined): Uint8Array {
  const out = new ByteWriter()
  out.write(STAR_LITE_MAGIC)
  out.write(cidBytes(root))
  out.prefixed(spanOf(commit?.partial ?? new Uint8Array(0)))
  return out.take()
}

/** The selected records, each one proven before it is yielded. Those of STAR-lite have to wait for its end. */
export async function* provenEntries(archive: Archive, selection: Selection, acceptGap?: AcceptGap): Entries {
  if (archive.provenAsRead) return yield* archive.entries(selection, acceptGap)
  const held = new Shelf(archive.workspace.spool())
  for await (const batch of archive.entries(selection, acceptGap)) held.add(batch)
  yield* held.copies()
}

export async function* writeStarLite(
  archive: Archive,
  selection: Selection,
): AsyncGenerator<Uint8Array, void> {
  if (selection.all) {
    // The header waits with the records: on its own it would start a response that has nothing to stream.
    const entries = provenEntries(archive, selection)
    const first = archive.provenAsRead ? undefined : await entries.next()
    yield starLiteHeader(archive.root, archive.commit)
    if (first?.value) yield first.value
    return yield* entries
  }
  // A slice has no commit, and a root of its own that is known only after its last record.
  const held = new Shelf(archive.workspace.spool())
  const builder = new MstBuilder()
  for await (const batch of archive.entries(selection)) {
    addEntries(builder, batch)
    held.add(batch)
  }
  yield starLiteHeader(builder.finish(), undefined)
  yield* held.copies()
}
