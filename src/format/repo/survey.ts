import { collectionOf } from '../mst/key.ts'
import type { Archive } from './archive.ts'
import { Selection } from './selection.ts'
import { MAX_TALLIED, type Tally, tallyOf } from './tally.ts'

/** What an archive holds, though it may be only part of a repo. */
export interface Survey {
  tally: Tally
  /** Whether blocks are absent, as in a slice, a diff or a download that was cut between two blocks. */
  partial: boolean
  /** The collections that have records, and that the tree shows to lack none. */
  complete: string[]
}

/** Reads all of an archive that can be reached from its root, and checks it as far as it goes. */
export async function survey(archive: Archive): Promise<Survey> {
  // A gap lies between two keys, and so could hold more of the collection of either. It costs no memory past a limit.
  const torn = new Set<string>()
  let partial = false
  const tally = await tallyOf(
    archive.entries(Selection.ALL, (node, slot) => {
      const keys = !node ? [] : slot & 1 ? [node.key(slot >> 1)] : [node.keyBelow(slot), node.keyAbove(slot)]
      for (const key of keys) if (key && torn.size <= MAX_TALLIED) torn.add(collectionOf(key))
      return (partial = true)
    }),
  )
  const known = archive.commit !== undefined && torn.size <= MAX_TALLIED
  return {
    tally,
    partial,
    complete: known ? Object.keys(tally.collections).filter((name) => !torn.has(name)) : [],
  }
}
