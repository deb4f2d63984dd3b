import { Span } from '../../bytes/buffers.ts'
import { decodeMap } from '../../bytes/cbor.ts'
import { formatCid } from '../../bytes/cid.ts'
import { type Digest, DIGEST_SIZE, digestAt, digestBytes } from '../../bytes/digest.ts'
import type { Input } from '../../bytes/input.ts'
import { FormatError } from '../../errors.ts'
import { type MstNode, NO_LINK } from '../../mst/node.ts'
import { ABSENT, FOUND, type Lookup, OVERSIZED, PENDING, type TreeSource } from '../../mst/walker.ts'
import { type Archive, treeArchive } from '../../repo/archive.ts'
import { type Commit, parseCommit } from '../../repo/commit.ts'
import { commitTooLarge, MAX_NODE_SIZE } from '../../repo/limits.ts'
import { BlockIndex, MAX_TOUCHED } from '../../spill/block-index.ts'
import type { Spool } from '../../spill/spool.ts'
import type { Workspace } from '../../spill/workspace.ts'
import { type BlockListener, BlockReader, codecBefore, DAG_CBOR } from './blocks.ts'
import { readCarHeader } from './header.ts'

/** Less than this stays in the processor's caches anyway. */
const CACHED_SIZE = 8 << 20

/**
 * The blocks of a CAR, in whatever order they come. All are kept to the end, because a record that stands under
 * several keys may be sent only once.
 */
export class CarSource implements TreeSource, BlockListener {
  readonly sequential = false
  readonly rebuilt = false
  readonly #input: Input
  readonly #reader: BlockReader
  readonly #spool: Spool
  readonly #index: BlockIndex
  readonly #oversized = new Set<Digest>()
  ended = false
  // Cache misses that are set off together, in a tight loop, overlap; met one by one they do not. So blocks wait
  // here to be indexed in batches, and a node's links are touched before they are fetched.
  readonly #places = new Int32Array(2 * MAX_TOUCHED)
  readonly #ends = this.#places.subarray(MAX_TOUCHED)
  #waiting = 0
  /** Takes what was read by touching, or the compiler would drop the reads. */
  protected touched = 0
  #keeping = true

  constructor(body: Input, workspace: Workspace) {
    this.#input = body
    this.#reader = new BlockReader(body, workspace.limits, this)
    this.#spool = workspace.spool()
    this.#index = new BlockIndex(workspace)
  }

  block(bytes: Uint8Array, start: number, end: number): void {
    if (!this.#keeping || codecBefore(bytes, start) !== DAG_CBOR) return
    this.#places[this.#waiting] = start - DIGEST_SIZE
    this.#ends[this.#waiting++] = end
    if (this.#waiting === MAX_TOUCHED) this.#indexWaiting(bytes)
  }

  stretch(bytes: Uint8Array, start: number, end: number): void {
    this.#indexWaiting(bytes)
    if (this.#keeping) this.#spool.append(bytes, start, end)
  }

  #indexWaiting(bytes: Uint8Array): void {
    this.touched = this.#index.touch(bytes, this.#places, this.#waiting)
    // The stretch that begins at the input's position is about to be appended whole.
    const base = this.#spool.length - this.#input.at
    for (let block = 0; block < this.#waiting; block++) {
      const digest = this.#places[block]
      this.#index.add(bytes, digest, base + digest, this.#ends[block] - digest)
    }
    this.#waiting = 0
  }

  oversized(bytes: Uint8Array, start: number): void {
    this.#oversized.add(digestAt(bytes, start - DIGEST_SIZE))
  }

  fetch(digest: Uint8Array, at: number, _parent: MstNode | undefined, _slot: number, out: Span): Lookup {
    if (this.#index.read(this.#spool, digest, at, out)) return FOUND
    if (this.#oversized.size > 0 && this.#oversized.has(digestAt(digest, at))) return OVERSIZED
    return this.ended ? ABSENT : PENDING
  }

  expect({ links, count, block: { bytes } }: MstNode): void {
    if (this.#spool.length < CACHED_SIZE) return
    const index = this.#index
    const places = this.#places
    let linked = 0
    for (let slot = 0; slot <= 2 * count && linked < MAX_TOUCHED; slot++) {
      if (links[slot] !== NO_LINK) places[linked++] = links[slot]
    }
    const bits = index.touch(bytes, places, linked)
    let found = 0
    for (let link = 0; link < linked; link++) {
      if (index.findInMemory(bytes, places[link])) places[found++] = index.offset
    }
    this.touched = bits | this.#spool.touch(places, found)
  }

  async more(): Promise<void> {
    this.ended = !(await this.#reader.advance())
  }

  async finish(): Promise<void> {
    this.#keeping = false
    while (!this.ended) await this.more()
  }
}

export function noRoot(): FormatError {
  return new FormatError('NoCommit', 'the CAR has no root: it is a loose set of blocks, not a repo')
}

export function commitMissing(digest: Digest): FormatError {
  return new FormatError(
    'MissingBlock',
    `commit ${formatCid(digest)} is missing: the CAR is a partial download, or a diff that holds no commit`,
  )
}

function whatIfNoCommit(block: Uint8Array): string | undefined {
  let fields: Record<string, unknown>
  try {
    fields = decodeMap(block.subarray(0, MAX_NODE_SIZE), 'InvalidCommit', 'the root')
  } catch {
    return 'other data'
  }
  if ('sig' in fields || ('did' in fields && 'data' in fields)) return undefined
  return 'e' in fields && 'l' in fields ? 'an MST node' : '$type' in fields ? 'a record' : 'other data'
}

/** Reads until the commit has come, which may be last of all. */
export async function commitIn(source: CarSource, root: Digest): Promise<Commit> {
  const digest = digestBytes(root)
  const block = new Span()
  let lookup: Lookup
  while ((lookup = source.fetch(digest, 0, undefined, 0, block)) === PENDING) await source.more()
  if (lookup === OVERSIZED) throw commitTooLarge()
  if (lookup === ABSENT) throw commitMissing(root)
  try {
    return parseCommit(block.view())
  } catch (cause) {
    const other = whatIfNoCommit(block.view())
    if (!other) throw cause
    const message = `the CAR's root ${formatCid(root)} is not a commit but ${other}, so the CAR is not a repo`
    throw new FormatError('InvalidCommit', message, { cause })
  }
}

export async function openCar(input: Input, workspace: Workspace): Promise<Archive> {
  const { root, body } = await readCarHeader(input)
  if (root === undefined) throw noRoot()
  const source = new CarSource(body, workspace)
  const commit = await commitIn(source, root)
  return treeArchive({ format: 'car', workspace, commit, root: commit.root }, source)
}
