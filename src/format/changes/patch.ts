import { ByteWriter, type Span } from '../bytes/buffers.ts'
import { formatCid } from '../bytes/cid.ts'
import { digestAt } from '../bytes/digest.ts'
import { drain, type Input } from '../bytes/input.ts'
import { readCarHeader } from '../codecs/car/header.ts'
import { CarSource, commitIn, noRoot } from '../codecs/car/reader.ts'
import { FORMATS } from '../codecs/formats.ts'
import { FormatError } from '../errors.ts'
import type { MstNode } from '../mst/node.ts'
import {
  ABSENT,
  describeBlock,
  FOUND,
  type Lookup,
  type TreeSource,
  type TreeVisitor,
  walkTree,
} from '../mst/walker.ts'
import { openArchive, recognise } from '../recognise/open.ts'
import { type Archive, treeArchive } from '../repo/archive.ts'
import type { Commit } from '../repo/commit.ts'
import { Selection } from '../repo/selection.ts'
import { Survivors } from '../segments/survivors.ts'
import type { Successor } from '../segments/writer.ts'
import type { Workspace } from '../spill/workspace.ts'
import type { Base } from './base.ts'

/** A version of a repo that may have needed its base. */
export interface Patched extends Successor {
  /** Reads all of the input, and shows that no selected block is missing. Resolves to whether it was a diff. */
  complete(selection: Selection): Promise<boolean>
}

export function asWhole(archive: Archive): Patched {
  return { ...archive, complete: () => Promise.resolve(false) }
}

/** Takes each block from the diff, or else from the base. */
export class PatchedSource implements TreeSource {
  readonly sequential = false
  readonly rebuilt = false
  readonly #diff: CarSource
  readonly #base: Base
  readonly #commit: Commit | undefined

  constructor(diff: CarSource, base: Base, commit: Commit | undefined) {
    this.#diff = diff
    this.#base = base
    this.#commit = commit
  }

  fetch(digest: Uint8Array, at: number, parent: MstNode | undefined, slot: number, out: Span): Lookup {
    const lookup = this.#diff.fetch(digest, at, parent, slot, out)
    return lookup === ABSENT ? this.fromBase(digest, at, parent, slot, out) : lookup
  }

  more(): Promise<void> {
    return this.#base.more(this.#commit)
  }

  async finish(): Promise<void> {}

  protected fromBase(
    digest: Uint8Array,
    at: number,
    parent: MstNode | undefined,
    slot: number,
    out: Span,
  ): Lookup {
    const lookup = this.#base.fetch(digest, at, parent, slot, out)
    if (lookup !== ABSENT) return lookup
    throw new FormatError(
      'MissingBlock',
      `${describeBlock(digest, at, parent, slot)} is in neither the diff nor the base: the diff is cut short or incomplete, or is for another base`,
    )
  }
}

/** For a short walk over the new nodes alone: whatever the base is known to hold whole is called absent. */
export class ShallowSource extends PatchedSource {
  readonly #base: Base
  readonly #survivors: Survivors | undefined

  constructor(diff: CarSource, base: Base, commit: Commit | undefined, survivors: Survivors | undefined) {
    super(diff, base, commit)
    this.#base = base
    this.#survivors = survivors
  }

  protected override fromBase(
    digest: Uint8Array,
    at: number,
    parent: MstNode | undefined,
    slot: number,
    out: Span,
  ): Lookup {
    const { loaded, indexed, whole } = this.#base
    if (loaded && indexed && parent && this.#survivors?.isListed(digestAt(digest, at), parent, slot))
      return ABSENT
    const lookup = super.fromBase(digest, at, parent, slot, out)
    // The top of an indexed base is entered, as its segments are told apart below it.
    const isWholeSubtree =
      lookup === FOUND && whole && (slot & 1) === 0 && !indexed?.top.has(digestAt(digest, at))
    return isWholeSubtree ? ABSENT : lookup
  }
}

/** Opens a diff over its base. A whole archive, in any format, is used as it is. */
export async function openPatched(input: Input, workspace: Workspace, base: Base): Promise<Patched> {
  if ((await recognise(input)) !== FORMATS.car) return asWhole(await openArchive(input, workspace))
  const { root, body } = await readCarHeader(input)
  if (root === undefined) throw noRoot()
  const diff = new CarSource(body, workspace)
  const commit = await commitIn(diff, root).catch(async (error: unknown) => {
    if (!(error instanceof FormatError && error.code === 'MissingBlock')) throw error
    // The diff from the head names its commit, and holds nothing.
    const held = await base.commit()
    if (held?.digest === root) return held
    throw new FormatError(
      'MissingBlock',
      `commit ${formatCid(root)} is in neither the diff nor the base: the diff is cut short, or is for another base`,
    )
  })
  const header = { format: 'car', workspace, commit, root: commit.root } as const
  const archive = treeArchive(header, new PatchedSource(diff, base, commit))
  const survivors = base.indexed && new Survivors(base.indexed)

  // A short walk, so that a bad diff fails before there is any output.
  let completing: Promise<boolean> | undefined
  const complete = async (selection: Selection): Promise<boolean> => {
    while (!diff.ended) await diff.more()
    const source = new ShallowSource(diff, base, commit, survivors)
    const visitor: TreeVisitor = {
      out: new ByteWriter(),
      node() {},
      record: (node, entry) => survivors?.pass(node, 2 * entry + 1),
      absent(node, slot) {
        if (node) survivors?.pass(node, slot)
        return true
      },
    }
    await drain(walkTree({ source, root: commit.root, selection, limits: workspace.limits }, visitor))
    survivors?.end()
    return base.loaded
  }
  const patched: Patched = {
    ...archive,
    complete: (selection) => (completing ??= complete(selection)),
    async *entries(selection) {
      await patched.complete(selection)
      yield* archive.entries(selection)
    },
    tree: (selection) => patched.complete(selection).then(() => archive.tree(selection)),
    async survivors() {
      const neededBase = await patched.complete(Selection.ALL)
      return neededBase && base.indexed ? survivors : undefined
    },
  }
  return patched
}
