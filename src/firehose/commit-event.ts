// The check of a `#commit` event. It needs only the version that is held, and trusts nothing in the event.
import { verifyCommit } from '../format/account/signature.ts'
import { concat } from '../format/bytes/buffers.ts'
import { Input } from '../format/bytes/input.ts'
import { checkDiff } from '../format/codecs/car/loose.ts'
import { type Commit, requireAccount } from '../format/repo/commit.ts'
import { compareRevs, isFutureRev, isRev } from '../format/repo/rev.ts'
import type { Scratch } from '../format/spill/scratch.ts'
import { Workspace } from '../format/spill/workspace.ts'
import type { Fields } from './frame.ts'

const MAX_BLOCKS_SIZE = 2_000_000

export interface CommitEvent {
  rev: string | undefined
  since: string | undefined
  commit: string
  /** Undefined if they are missing or over the limit. */
  blocks: Uint8Array | undefined
}

/** The version that an event has to continue. */
export interface Predecessor {
  did: string
  signingKey: string
  commit: string
  rev?: string
}

/** For an event that continues the version, `blocks` is the body of a CAR in which each block has its hash. */
export type Finding =
  { is: 'next'; commit: string; rev: string; blocks: Uint8Array } | { is: 'old' | 'gap' | 'invalid' }

/** Copies what it needs, so that the frame can be let go. */
export function readCommitEvent(body: Fields): CommitEvent {
  const blocks = body.get('tooBig') === true ? undefined : body.bytes('blocks')
  return {
    rev: body.text('rev'),
    since: body.text('since'),
    commit: String(body.get('commit')),
    blocks: blocks && blocks.length <= MAX_BLOCKS_SIZE ? new Uint8Array(blocks) : undefined,
  }
}

/** Whether the event is the signed commit that follows `head`. That its blocks are complete is not shown here. */
export async function checkCommitEvent(
  { rev, since, commit, blocks }: CommitEvent,
  head: Predecessor,
  scratch: Scratch,
): Promise<Finding> {
  const now = Date.now()
  if (!isRev(rev) || isFutureRev(rev, now)) return { is: 'invalid' }
  const isEarlier = compareRevs(rev, head.rev) < 0 && !isFutureRev(head.rev, now)
  if (commit === head.commit || isEarlier) return { is: 'old' }
  if (!blocks || since !== head.rev || compareRevs(rev, since) <= 0) return { is: 'gap' }

  let signed = false
  const approve = async (found: Commit): Promise<void> => {
    requireAccount(found, head.did)
    await verifyCommit(found, head.signingKey)
    signed = found.cid === commit && found.rev === rev
  }
  const workspace = new Workspace(scratch)
  try {
    const [, ...body] = await Array.fromAsync(checkDiff(new Input(blocks), workspace, approve))
    return signed ? { is: 'next', commit, rev, blocks: concat(body) } : { is: 'invalid' }
  } catch {
    return { is: 'invalid' }
  } finally {
    workspace.close()
  }
}
