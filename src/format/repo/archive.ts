import type { Digest } from '../bytes/digest.ts'
import { type AcceptGap, type TreeSource, type Walk, walkTree } from '../mst/walker.ts'
import type { Workspace } from '../spill/workspace.ts'
import type { Commit } from './commit.ts'
import { type Entries, EntryWriter, type OnBlock } from './entries.ts'
import type { Selection } from './selection.ts'

export type FormatName = 'star-lite' | 'car' | 'star-l0'

/** An archive whose header has been read. Its body is read once, through either `entries` or `tree`. */
export interface Archive {
  readonly format: FormatName
  readonly workspace: Workspace
  readonly commit: Commit | undefined
  readonly root: Digest
  /** Whether a batch from `entries` is proven when it is yielded, and not only once the last one has been. */
  readonly provenAsRead: boolean
  /**
   * The selected records. The generator throws unless the archive is sound and holds them all.
   * With `acceptGap`, a block that is absent can be let pass.
   */
  entries(selection: Selection, acceptGap?: AcceptGap, onBlock?: OnBlock): Entries
  /** Gives a function that starts a walk. Only a tree that had to be rebuilt can be walked more than once. */
  tree(selection: Selection): Promise<() => Walk>
}

/** An archive that holds its tree, so that each block is proven by the ones before it. */
export function treeArchive(
  header: Pick<Archive, 'format' | 'workspace' | 'commit' | 'root'>,
  source: TreeSource,
): Archive {
  const { root, workspace } = header
  const walk = (selection: Selection): Walk => ({ source, root, selection, limits: workspace.limits })
  return {
    ...header,
    provenAsRead: true,
    entries(selection, acceptGap, onBlock) {
      const writer = new EntryWriter()
      writer.absent = acceptGap
      writer.onBlock = onBlock
      return walkTree(walk(selection), writer)
    },
    tree: (selection) => Promise.resolve(() => walk(selection)),
  }
}
