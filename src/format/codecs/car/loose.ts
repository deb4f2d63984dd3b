import { ByteWriter } from '../../bytes/buffers.ts'
import { CID_SIZE } from '../../bytes/cid.ts'
import { DIGEST_SIZE, isDigestAt } from '../../bytes/digest.ts'
import type { Input } from '../../bytes/input.ts'
import { FormatError } from '../../errors.ts'
import { type Commit, parseCommit } from '../../repo/commit.ts'
import { Shelf } from '../../spill/spool.ts'
import type { Workspace } from '../../spill/workspace.ts'
import { BlockReader, cidBefore } from './blocks.ts'
import { carHeader, readCarHeader } from './header.ts'
import { commitMissing, noRoot } from './reader.ts'

// CARs that hold no whole tree: all that can be checked is each block's hash, and that the right ones are there.

/** A `since` diff, passed on only once every block and then `approve` have held. */
export async function* checkDiff(
  input: Input,
  workspace: Workspace,
  approve: (commit: Commit) => Promise<void>,
): AsyncGenerator<Uint8Array, void> {
  const { root, body } = await readCarHeader(input)
  if (root === undefined) throw noRoot()
  const held = new Shelf(workspace.spool())
  const seen: { commit?: Commit; blocks: boolean } = { blocks: false }
  const reader = new BlockReader(body, workspace.limits, {
    block(bytes, start, end) {
      seen.blocks = true
      if (isDigestAt(root, bytes, start - DIGEST_SIZE))
        seen.commit ??= parseCommit(bytes.subarray(start, end))
    },
    stretch: (bytes, start, end) => held.add(bytes.subarray(start, end)),
  })
  while (await reader.advance());
  // A diff from the head is a header and nothing else. Any block needs a commit to prove it.
  if (seen.commit) await approve(seen.commit)
  else if (seen.blocks) throw commitMissing(root)
  yield carHeader([root])
  yield* held.copies()
}

/** Exactly the blocks named by `cids`, in a CAR with no roots. */
export async function* checkBlocks(
  input: Input,
  workspace: Workspace,
  cids: readonly string[],
): AsyncGenerator<Uint8Array, void> {
  const { body } = await readCarHeader(input)
  const wanted = new Set(cids)
  const held = new Shelf(workspace.spool())
  const frame = new ByteWriter()
  const reader = new BlockReader(body, workspace.limits, {
    block(bytes, start, end) {
      if (!wanted.delete(cidBefore(bytes, start))) return
      frame.varint(CID_SIZE + end - start)
      frame.copy(bytes, start - CID_SIZE, end)
      held.add(frame.take())
    },
  })
  while (await reader.advance());
  for (const cid of wanted) throw new FormatError('MissingBlock', `block ${cid} is missing from the answer`)
  yield carHeader([])
  yield* held.copies()
}
