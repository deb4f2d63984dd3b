// Parsing a large index takes longer than reading a record by it, and a server meets the same one again and again.
import type { Digest } from '../bytes/digest.ts'
import type { SegmentIndex } from './segment.ts'

/** By the SHA-256 of their bodies, with the least recently used first. */
const recent = new Map<Digest, { index: SegmentIndex; size: number }>()
/** The bytes of index bodies that may be kept, and that may yet be added. */
let capacity = 0
let room = 0

/** From now on this thread keeps the last indexes that it has read or written, up to this size of their bodies. */
export function keepRecentIndexes(size: number): void {
  recent.clear()
  capacity = room = size
}

/** The index whose body has this digest. */
export function recallIndex(digest: Digest): SegmentIndex | undefined {
  const found = recent.get(digest)
  if (!found) return undefined
  recent.delete(digest)
  recent.set(digest, found)
  return found.index
}

/** The index must not be changed afterwards. */
export function noteIndex(digest: Digest, index: SegmentIndex, size: number): void {
  if (size > capacity || recallIndex(digest)) return
  recent.set(digest, { index, size })
  room -= size
  for (const [oldest, entry] of recent) {
    if (room >= 0) break
    recent.delete(oldest)
    room += entry.size
  }
}
