import { ByteWriter, type Span } from '../bytes/buffers.ts'
import { formatCid } from '../bytes/cid.ts'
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
  PENDING,
  type TreeSource,
  walkTree,
} from '../mst/walker.ts'
import { openArchive, recognise } from '../recognise/open.ts'
import { type Archive, treeArchive } from '../repo/archive.ts'
import type { Commit } from '../repo/commit.ts'
import type { Selection } from '../repo/selection.ts'
import type { Workspace } from '../spill/workspace.ts'
import type { Base } from './base.ts'

/** A version of a repo that may have needed its base. */
export interface Patched extends Archive {
  /** Reads all of the input, and shows that no selected block is missing. Resolves to whether it was a diff. */
  complete(selection: Selection): Promise<boolean>
}

export function asWhole(archive: Archive): Patched {
  return { ...archive, complete: () => Promise.resolve(false) }
}

/** Takes each block from the diff, or else from the base. */
class PatchedSource implements TreeSource {
  readonly sequential = false
  readonly rebuilt = false
  /** Whether the last block that was asked for is a whole subtree of the base, and was passed over. */
  skipped = false
  readonly #diff: CarSource
  readonly #base: Base
  readonly #commit: Commit
  readonly #shallow: boolean

  constructor(diff: CarSource, base: Base, commit: Commit, shallow: boolean) {
    this.#diff = diff
    this.#base = base
    this.#commit = commit
    this.#shallow = shallow
  }

  fetch(digest: Uint8Array, at: number, parent: MstNode | undefined, slot: number, out: Span): Lookup {
    this.skipped = false
    const lookup = this.#diff.fetch(digest, at, parent, slot, out)
    if (lookup !== ABSENT) return lookup
    if (!this.#base.loaded) return PENDING
    if (!this.#base.find(digest, at, out)) {
      throw new FormatError(
        'MissingBlock',
        `${describeBlock(digest, at, parent, slot)} is in neither the diff nor the base: the diff is cut short or incomplete, or is for another base`,
      )
    }
    this.skipped = this.#shallow && this.#base.whole && (slot & 1) === 0
    return this.skipped ? ABSENT : FOUND
  }

  more(): Promise<void> {
    return this.#base.load(this.#commit)
  }

  async finish(): Promise<void> {}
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
  const archive = treeArchive(header, new PatchedSource(diff, base, commit, false))

  // A short walk over the new nodes alone, so that a bad diff fails before there is any output.
  let completing: Promise<boolean> | undefined
  const complete = async (selection: Selection): Promise<boolean> => {
    while (!diff.ended) await diff.more()
    const source = new PatchedSource(diff, base, commit, true)
    const visitor = { out: new ByteWriter(), node() {}, record() {}, absent: () => source.skipped }
    await drain(walkTree({ source, root: commit.root, selection, limits: workspace.limits }, visitor))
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
  }
  return patched
}
