import type { Span } from '../../bytes/buffers.ts'
import { formatCid } from '../../bytes/cid.ts'
import { type Digest, DIGEST_SIZE, isDigestAt } from '../../bytes/digest.ts'
import type { Input } from '../../bytes/input.ts'
import { FormatError, truncated } from '../../errors.ts'
import type { MstNode } from '../../mst/node.ts'
import { ABSENT, type Lookup, PENDING, type TreeVisitor, walkTree } from '../../mst/walker.ts'
import type { Commit } from '../../repo/commit.ts'
import { type Entries, EntryWriter } from '../../repo/entries.ts'
import { Selection } from '../../repo/selection.ts'
import type { Workspace } from '../../spill/workspace.ts'
import { cidBefore, codecBefore, DAG_CBOR } from '../car/blocks.ts'
import { readCarHeader } from '../car/header.ts'
import { CarSource, commitIn } from '../car/reader.ts'
import { badResponse, decodeMessage, type Listing, PRESENT, type StarGateRequest } from './message.ts'
import { Traversal } from './traversal.ts'

/** An honest response keeps its listings in step with the walk, so few are ever waiting. */
const MAX_WAITING = 1 << 16

class Queue<T> {
  #items: T[] = []
  #next = 0

  get length(): number {
    return this.#items.length - this.#next
  }

  add(items: T[]): void {
    this.#items = this.#items.slice(this.#next).concat(items)
    this.#next = 0
    if (this.length > MAX_WAITING) throw badResponse('lists blocks that are not part of the traversal')
  }

  shift(): T | undefined {
    return this.length > 0 ? this.#items[this.#next++] : undefined
  }
}

/** A CAR in which each run of blocks has to be announced by the message before it. */
class StarGateSource extends CarSource {
  readonly proof = new Queue<Listing>()
  readonly dag = new Queue<Listing>()
  readonly #due = new Queue<Digest>()
  readonly #request: StarGateRequest
  readonly #segments: string[] = []
  #sawDag = false

  constructor(body: Input, workspace: Workspace, request: StarGateRequest) {
    super(body, workspace)
    this.#request = request
  }

  override block(bytes: Uint8Array, start: number, end: number): void {
    const due = this.#due.shift()
    if (codecBefore(bytes, start) !== DAG_CBOR || (due && !isDigestAt(due, bytes, start - DIGEST_SIZE))) {
      throw badResponse(`has block ${cidBefore(bytes, start)} where its message lists another`)
    }
    if (due) return super.block(bytes, start, end)
    const { segments, blocks } = decodeMessage(bytes.subarray(start, end))
    const { path } = this.#request
    if (segments) for (const segment of segments.slice(0, path.length + 1)) this.#segments.push(segment)
    const walked = this.#segments
    const strayed = walked.some((segment, index) => segment !== path[index])
    if (strayed || (segments ? this.#sawDag : walked.length < path.length))
      throw badResponse('is for another path')
    this.#sawDag ||= !segments
    ;(segments ? this.proof : this.dag).add(blocks)
    this.#due.add(blocks.filter(([, status]) => status === PRESENT).map(([digest]) => digest))
  }

  override oversized(bytes: Uint8Array, start: number): void {
    throw new FormatError(
      'LimitExceeded',
      `block ${cidBefore(bytes, start)} is over the size limit of a block`,
    )
  }

  override fetch(
    digest: Uint8Array,
    at: number,
    parent: MstNode | undefined,
    slot: number,
    out: Span,
  ): Lookup {
    if ((slot & 1) === 0) return super.fetch(digest, at, parent, slot, out)
    // A record that is a duplicate, or is not sent, has no block to wait for. Its listing must have come, though.
    if (this.dag.length === 0 && !this.ended) return PENDING
    return this.#request.noLeaves ? ABSENT : super.fetch(digest, at, parent, slot, out)
  }

  override async finish(): Promise<void> {
    await super.finish()
    if (!this.#sawDag || this.#due.length > 0) throw truncated('before the last StarGate block')
    if (this.proof.length + this.dag.length > 0)
      throw badResponse('lists blocks that are not part of the traversal')
  }
}

function expectListed(queue: Queue<Listing>, [digest, status]: Listing): void {
  const listed = queue.shift()
  if (listed?.[0] === digest && listed[1] === status) return
  throw new FormatError(
    listed ? 'Malformed' : 'MissingBlock',
    `the StarGate response does not list block ${formatCid(digest)} in its place, with status "${status}"`,
  )
}

export interface StarGateResponse {
  commit: Commit
  /** The path's records, each proven when it is yielded. It throws unless every listing is true and complete. */
  entries: Entries
}

export async function openStarGate(
  input: Input,
  workspace: Workspace,
  cid: string,
  request: StarGateRequest,
): Promise<StarGateResponse> {
  const { root, body } = await readCarHeader(input)
  if (root === undefined || formatCid(root) !== cid) {
    throw new FormatError('RootMismatch', `the StarGate response is not for commit ${cid}`)
  }
  const source = new StarGateSource(body, workspace, request)
  const commit = await commitIn(source, root)
  expectListed(request.path.length > 0 ? source.proof : source.dag, [root, PRESENT])

  const traversal = new Traversal(request.noLeaves, workspace)
  const writer = new EntryWriter()
  const visitor: TreeVisitor = {
    out: writer.out,
    node: (node) => expectListed(node.inside ? source.dag : source.proof, traversal.node(node)),
    record(node, entry, data) {
      expectListed(source.dag, traversal.record(node, entry))
      writer.record(node, entry, data)
    },
    absent(node, slot) {
      if (!node || !request.noLeaves || (slot & 1) === 0) return false
      expectListed(source.dag, traversal.record(node, slot >> 1))
      return true
    },
  }
  const selection = Selection.ofPath(request.path)
  return {
    commit,
    entries: walkTree({ source, root: commit.root, selection, limits: workspace.limits }, visitor),
  }
}
