// A commit from a stream, before and after it has been proven.
import type { Blocks } from '../format/mst/undo.ts'
import type { CommitEvent } from '../net/firehose/commit-event.ts'
import type { Claim, Claims } from '../net/firehose/operations.ts'

/** A signed commit whose operations, undone, lead back to the tree `previousRoot`. */
export interface CommitProof {
  cid: string
  rev: string
  root: string
  /** Undefined for a keeper that takes a commit on its signature alone, and proves the tree when it applies it. */
  previousRoot: string | undefined
  /** The rev that the event says it follows. Only such a keeper goes by this. */
  since: string | undefined
  /** Whether it came with each new record that the keeper wants. */
  hasRecords: boolean
  operations: Claim[]
  /** Each of these has its hash, and `body` is all of them as the body of a CAR. */
  blocks: Blocks
  body: Uint8Array
}

export interface StreamCommit {
  /** As the event says, with no proof. A rev that is malformed or dated in the future is left out. */
  cid: string
  rev: string | undefined
  /** The memory that it takes while it waits. */
  size: number
  event: CommitEvent
  claims: Claims
  /** The key that it has been checked under, if any, and what came of that. */
  key?: string
  proof?: CommitProof | undefined
}
