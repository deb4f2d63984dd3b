import { digestAt } from '../../bytes/digest.ts'
import type { MstNode } from '../../mst/node.ts'
import { BlockIndex } from '../../spill/block-index.ts'
import type { Workspace } from '../../spill/workspace.ts'
import { DUPLICATE, type Listing, NOT_SENT, PRESENT } from './message.ts'

/** Gives each block of a walk its true status. The writer lists these, and the reader expects them. */
export class Traversal {
  readonly #seen: BlockIndex | undefined

  constructor(noLeaves: boolean, workspace: Workspace) {
    this.#seen = noLeaves ? undefined : new BlockIndex(workspace)
  }

  node({ digest }: MstNode): Listing {
    return [digestAt(digest.bytes, digest.start), PRESENT]
  }

  record(node: MstNode, entry: number): Listing {
    const { bytes } = node.block
    const at = node.links[2 * entry + 1]
    const status = !this.#seen ? NOT_SENT : this.#seen.find(bytes, at) ? DUPLICATE : PRESENT
    if (status === PRESENT) this.#seen?.add(bytes, at, 0, 0)
    return [digestAt(bytes, at), status]
  }
}
