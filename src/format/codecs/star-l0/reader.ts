import type { Span } from '../../bytes/buffers.ts'
import { digestOfLink, formatCid } from '../../bytes/cid.ts'
import { digestAt, isDigestAt, putDigest, sha256 } from '../../bytes/digest.ts'
import type { Input } from '../../bytes/input.ts'
import { INCOMPLETE, readVarint, varintSize } from '../../bytes/varint.ts'
import { FormatError, truncated } from '../../errors.ts'
import { EMPTY_NODE, EMPTY_ROOT } from '../../mst/layout.ts'
import type { MstNode } from '../../mst/node.ts'
import { ABSENT, FOUND, type Lookup, OVERSIZED, PENDING, type TreeSource } from '../../mst/walker.ts'
import { type Archive, treeArchive } from '../../repo/archive.ts'
import { completeCommit, decodeCommit, MAX_FULL_COMMIT_SIZE, parseCommit } from '../../repo/commit.ts'
import { commitTooLarge, type Limits, MAX_NODE_SIZE, recordTooLarge } from '../../repo/limits.ts'
import type { Spool } from '../../spill/spool.ts'
import type { Workspace } from '../../spill/workspace.ts'
import { STAR_L0_MAGIC } from './layout.ts'
import { NodeExpander } from './node.ts'

/** The flags make a node a little larger than the MST node that it stands for. */
const MAX_L0_NODE_SIZE = MAX_NODE_SIZE + (MAX_NODE_SIZE >> 3)

function checkHash(block: Span, digest: Uint8Array, at: number): Lookup {
  if (isDigestAt(sha256(block.view()), digest, at)) return FOUND
  throw new FormatError('HashMismatch', `block ${formatCid(digestAt(digest, at))} does not hash to its CID`)
}

/** The records of a layer-0 node are part of its hash, so they are held back until the node is proven. */
class StarL0Source implements TreeSource {
  readonly sequential = true
  readonly rebuilt = false
  readonly #input: Input
  readonly #limits: Limits
  readonly #emptyTree: boolean
  readonly #expander = new NodeExpander()
  /** For each depth of the walk, which slots of its node have their block in the archive. */
  readonly #follows: boolean[][] = []
  readonly #held: Spool
  /** Where each held record begins, and where the last one ends. */
  readonly #heldAt = [0]
  #nextHeld = 0
  #expanding = false

  constructor(input: Input, workspace: Workspace, emptyTree: boolean) {
    this.#input = input
    this.#limits = workspace.limits
    this.#held = workspace.spool()
    this.#emptyTree = emptyTree
  }

  fetch(digest: Uint8Array, at: number, parent: MstNode | undefined, slot: number, out: Span): Lookup {
    if (this.#emptyTree) return checkHash(out.set(EMPTY_NODE, 0, EMPTY_NODE.length), digest, at)
    if (parent && !this.#follows[parent.depth][slot]) return ABSENT
    if (parent?.layer === 0) {
      const start = this.#heldAt[this.#nextHeld++]
      this.#held.read(start, this.#heldAt[this.#nextHeld] - start, out)
      return FOUND
    }
    const lookup = slot & 1 ? this.#frame(this.#limits.maxRecordSize, out) : this.#node(parent, out)
    return lookup === FOUND ? checkHash(out, digest, at) : lookup
  }

  #node(parent: MstNode | undefined, out: Span): Lookup {
    const { block, gaps } = this.#expander
    if (!this.#expanding) {
      const lookup = this.#frame(MAX_L0_NODE_SIZE, out)
      if (lookup !== FOUND) return lookup
      const follows = (this.#follows[parent ? parent.depth + 1 : 0] ??= [])
      this.#expander.expand(out, parent && parent.layer - 1, follows)
      this.#held.clear()
      this.#heldAt.length = 1
      this.#nextHeld = 0
      this.#expanding = true
    }
    while (this.#heldAt.length <= gaps.length) {
      const lookup = this.#frame(this.#limits.maxRecordSize, out)
      if (lookup === OVERSIZED) throw recordTooLarge('a record', this.#limits)
      if (lookup === PENDING) return lookup
      putDigest(sha256(out.view()), block.bytes, gaps[this.#heldAt.length - 1])
      this.#held.append(out.bytes, out.start, out.end)
      this.#heldAt.push(this.#held.length)
    }
    this.#expanding = false
    out.set(block.bytes, 0, block.length)
    return FOUND
  }

  #frame(limit: number, out: Span): Lookup {
    const input = this.#input
    const length = readVarint(input.bytes, input.at, input.end)
    if (length > limit) return OVERSIZED
    const start = input.at + varintSize(length)
    if (length === INCOMPLETE || start + length > input.end) return PENDING
    input.at = out.set(input.bytes, start, start + length).end
    return FOUND
  }

  async more(): Promise<void> {
    if (!(await this.#input.fill())) throw truncated('before the last block of its tree')
  }

  async finish(): Promise<void> {
    if ((await this.#input.peek(1)).length > 0) {
      throw new FormatError('Malformed', 'bytes follow the last block of the STAR-L0 tree')
    }
  }
}

export async function openStarL0(input: Input, workspace: Workspace): Promise<Archive> {
  await input.read(STAR_L0_MAGIC.length, 'the STAR-L0 header')
  const length = await input.varint('the STAR-L0 header')
  if (length > MAX_FULL_COMMIT_SIZE) throw commitTooLarge()
  const bytes = await input.read(length, 'the commit')
  const fields = decodeCommit(bytes)
  const emptyTree = !('data' in fields)
  const root = emptyTree ? EMPTY_ROOT : digestOfLink(fields.data)
  if (root === undefined || (root === EMPTY_ROOT && !emptyTree)) {
    throw new FormatError('InvalidCommit', 'the commit\'s "data" must link to a tree with keys, or be absent')
  }
  // The format lets the archive of a subtree go unsigned.
  const commit = !('sig' in fields) ? undefined : emptyTree ? completeCommit(bytes, root) : parseCommit(bytes)
  return treeArchive(
    { format: 'star-l0', workspace, commit, root },
    new StarL0Source(input, workspace, emptyTree),
  )
}
