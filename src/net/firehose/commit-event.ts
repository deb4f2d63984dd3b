// The check of a `#commit` event. It needs only the account's key, and trusts nothing in the event.
import { systemClock } from '../../runtime/clock.ts'
import type { SignatureCheck } from '../../runtime/workers/signatures.ts'
import { allocate } from '../../format/bytes/buffers.ts'
import { type Digest, DIGEST_SIZE, digestAt } from '../../format/bytes/digest.ts'
import { Input } from '../../format/bytes/input.ts'
import { BlockReader } from '../../format/codecs/car/blocks.ts'
import { readCarHeader } from '../../format/codecs/car/header.ts'
import { type Blocks, undoOperations } from '../../format/mst/undo.ts'
import { type Commit, parseCommit } from '../../format/repo/commit.ts'
import type { Limits } from '../../format/repo/limits.ts'
import { isFutureRev, isRev } from '../../format/repo/rev.ts'
import type { Fields } from './frame.ts'
import type { Claims } from './operations.ts'

const MAX_BLOCKS_SIZE = 2_000_000

export interface CommitEvent {
  rev: string | undefined
  since: string | undefined
  commit: string
  /** Undefined if they are missing or over the limit. */
  blocks: Uint8Array | undefined
}

interface Author {
  did: string
  signingKey: string
}

/** Copies what it needs, so that the frame can be let go. */
export function readCommitEvent(body: Fields): CommitEvent {
  const blocks = body.get('tooBig') === true ? undefined : body.bytes('blocks')
  return {
    rev: body.text('rev'),
    since: body.text('since'),
    commit: body.link('commit') ?? String(body.get('commit')),
    blocks: blocks && blocks.length <= MAX_BLOCKS_SIZE ? new Uint8Array(blocks) : undefined,
  }
}

/** An event whose commit is signed. Each of its blocks has its hash, and `body` is all of them as the body of a CAR. */
export interface Signed {
  commit: Commit & { rev: string }
  blocks: Blocks
  body: Uint8Array
}

/** A signed commit whose operations, undone, lead back to the tree with the root `before`. */
export interface Proof extends Signed {
  before: Digest
}

function hasSoundRev({ rev }: CommitEvent): boolean {
  return isRev(rev) && !isFutureRev(rev, systemClock.wall())
}

async function readBlocks(
  car: Uint8Array,
  limits: Limits,
): Promise<Omit<Signed, 'commit'> & { root?: Digest }> {
  const { root, body: input } = await readCarHeader(new Input(car))
  // The reader reuses its buffer, so each stretch is copied, and its blocks are found in the copy.
  const copy = allocate(car.length)
  const blocks = new Map<Digest, Uint8Array>()
  const found: [start: number, end: number][] = []
  let length = 0
  const reader = new BlockReader(input, limits, {
    block: (_bytes, start, end) => void found.push([start, end]),
    stretch(bytes, first, last) {
      const shift = length - first
      copy.set(bytes.subarray(first, last), length)
      length += last - first
      for (const [start, end] of found.splice(0))
        blocks.set(digestAt(bytes, start - DIGEST_SIZE), copy.subarray(start + shift, end + shift))
    },
  })
  while (await reader.advance());
  return { root, blocks, body: copy.subarray(0, length) }
}

type Verifier = (...check: SignatureCheck) => Promise<boolean>

/** Undefined unless the event's blocks hold the commit that it names, signed by the account. */
export async function openSigned(
  event: CommitEvent,
  { did, signingKey }: Author,
  limits: Limits,
  holds: Verifier,
): Promise<Signed | undefined> {
  if (!event.blocks || !hasSoundRev(event)) return undefined
  try {
    const { root, blocks, body } = await readBlocks(event.blocks, limits)
    const block = blocks.get(root ?? '')
    const commit = block && parseCommit(block)
    if (commit?.did !== did || commit.cid !== event.commit || commit.rev !== event.rev) return undefined
    if (!(await holds(signingKey, commit.unsigned, commit.signature))) return undefined
    return { commit: commit as Signed['commit'], blocks, body }
  } catch {
    return undefined
  }
}

/** Undefined unless the commit is signed, and its blocks bear out its operations. */
export async function proveCommitEvent(
  event: CommitEvent,
  { operations, areComplete }: Claims,
  author: Author,
  limits: Limits,
  holds: Verifier,
): Promise<Proof | undefined> {
  const signed = areComplete ? await openSigned(event, author, limits, holds) : undefined
  try {
    return signed && { ...signed, before: undoOperations(signed.commit.root, signed.blocks, operations) }
  } catch {
    return undefined
  }
}
