import { matchesAt, Span } from '../../bytes/buffers.ts'
import { CID_PREFIX, CID_SIZE, formatCid } from '../../bytes/cid.ts'
import { type Digest, digestAt } from '../../bytes/digest.ts'
import type { Input } from '../../bytes/input.ts'
import { INCOMPLETE, readVarint, varintSize } from '../../bytes/varint.ts'
import { FormatError, truncated } from '../../errors.ts'
import { MstBuilder } from '../../mst/builder.ts'
import { quoteKey } from '../../mst/key.ts'
import { rebuildTree } from '../../mst/rebuilt.ts'
import type { Archive } from '../../repo/archive.ts'
import { completeCommit } from '../../repo/commit.ts'
import { addEntries, type Entries, selectEntries } from '../../repo/entries.ts'
import {
  badKeyLength,
  commitTooLarge,
  type Limits,
  MAX_COMMIT_SIZE,
  MAX_KEY_SIZE,
  recordTooLarge,
} from '../../repo/limits.ts'
import type { Workspace } from '../../spill/workspace.ts'

export const STAR_LITE_MAGIC = Uint8Array.of(0x2a, 0x6c, 0x00)

/** Where the last whole entry in the window ends. */
function endOfWholeEntries({ bytes, at, end }: Input, limits: Limits): number {
  for (;;) {
    const keyLength = readVarint(bytes, at, end)
    if (keyLength === INCOMPLETE) return at
    if (keyLength === 0 || keyLength > MAX_KEY_SIZE) throw badKeyLength(keyLength)
    const keyEnd = at + varintSize(keyLength) + keyLength
    const length = readVarint(bytes, keyEnd, end)
    if (length === INCOMPLETE) return at
    if (length > limits.maxRecordSize) {
      throw recordTooLarge(`record ${quoteKey(new Span().set(bytes, keyEnd - keyLength, keyEnd))}`, limits)
    }
    const next = keyEnd + varintSize(length) + length
    if (next > end) return at
    at = next
  }
}

/** The body in batches, with only its framing checked. A batch is valid until the next one is asked for. */
export async function* frameEntries(input: Input, limits: Limits): Entries {
  do {
    const start = input.at
    input.at = endOfWholeEntries(input, limits)
    if (input.at > start) yield input.bytes.subarray(start, input.at)
  } while (await input.fill())
  if (input.available > 0) throw truncated('inside a record')
}

export function checkRoot(built: Digest, declared: Digest): void {
  if (built === declared) return
  throw new FormatError(
    'RootMismatch',
    `the records make root ${formatCid(built)}, not the ${formatCid(declared)} in the header: ` +
      'the archive was changed, or is cut short like a partial download',
  )
}

export async function openStarLite(input: Input, workspace: Workspace): Promise<Archive> {
  const { limits } = workspace
  const head = await input.read(STAR_LITE_MAGIC.length + CID_SIZE, 'the STAR-lite header')
  if (!matchesAt(head, STAR_LITE_MAGIC.length, CID_PREFIX)) {
    throw new FormatError('Malformed', 'the root in the STAR-lite header is not a DAG-CBOR, SHA-256 CID')
  }
  const root = digestAt(head, STAR_LITE_MAGIC.length + CID_PREFIX.length)
  const length = await input.varint('the STAR-lite header')
  if (length > MAX_COMMIT_SIZE) throw commitTooLarge()
  return {
    format: 'star-lite',
    workspace,
    root,
    commit: length === 0 ? undefined : completeCommit(await input.read(length, 'the commit'), root),
    provenAsRead: false,
    async *entries(selection, _acceptGap, onBlock) {
      const builder = new MstBuilder(onBlock && ((_layer, digest, block) => onBlock(digest, block)))
      for await (const batch of frameEntries(input, limits)) {
        addEntries(builder, batch, onBlock)
        const selected = selectEntries(batch, selection)
        if (selected.length > 0) yield selected.slice()
      }
      checkRoot(builder.finish(), root)
    },
    async tree(selection) {
      const tree = await rebuildTree(frameEntries(input, limits), selection, workspace)
      checkRoot(tree.root, root)
      return () => ({ source: tree.source(), root, selection, limits })
    },
  }
}
