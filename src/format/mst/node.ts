import { ByteWriter, compare, Span } from '../bytes/buffers.ts'
import { ARRAY, BYTES, headSize, MAP, NULL, readHead, UNSIGNED } from '../bytes/cbor.ts'
import { formatCid, LINK_PREFIX, LINK_SIZE } from '../bytes/cid.ts'
import { digestAt } from '../bytes/digest.ts'
import { FormatError } from '../errors.ts'
import { badKeyLength, MAX_KEY_SIZE } from '../repo/limits.ts'
import { keyLayer, outOfOrder, quoteKey, requireUtf8 } from './key.ts'
import { findLayers, LANES } from './layers.ts'
import { E, hasField, isLinkAt, K, L, MIN_ENTRY_SIZE, P, T, V } from './layout.ts'

export const NO_LINK = -1
/** The entries that a new node has room for. Arrays of up to 64 bytes are far cheaper to make than larger ones. */
const FEW = 7

// Room for `#checkLayers`, which keeps nothing in it between calls.
const KEYS = Array.from({ length: LANES }, () => new Span())
const LAYERS = new Uint8Array(LANES)

/**
 * One open node of a walk. The walker keeps one for each depth and refills it, so a walk allocates next to
 * nothing. A node's links are numbered as slots, in preorder: slot 0 is the left subtree, slot 2i+1 is the
 * record of entry i, and slot 2i+2 is the subtree to its right.
 */
export class MstNode {
  readonly depth: number
  readonly block = new ByteWriter()
  /** Where this node's own digest stands: in its parent's block, or in the root link. */
  readonly digest = new Span()
  count = 0
  layer = 0
  /** For each slot, the position of its digest in `block`, or `NO_LINK`. */
  links = new Int32Array(2 * FEW + 1)
  /** For each entry, how many bytes its key shares with the one before. */
  shared = new Int32Array(FEW)
  /** The keys that bound this subtree, where it has such neighbours. */
  after: Span | undefined
  before: Span | undefined
  /** Whether every key that could be in this subtree is selected. If not, `wanted` says which slots are. */
  inside = true
  wanted = new Uint8Array(2 * FEW + 1)
  /** The next slot to visit. */
  cursor = 0
  readonly #keys = new ByteWriter()
  #keyStarts = new Int32Array(FEW + 1)
  readonly #key = new Span()
  readonly #after = new Span()
  readonly #before = new Span()

  constructor(depth: number) {
    this.depth = depth
  }

  get cid(): string {
    return formatCid(digestAt(this.digest.bytes, this.digest.start))
  }

  /** The entry's whole key, in a span that the next call reuses. */
  key(entry: number, out = this.#key): Span {
    return out.set(this.#keys.bytes, this.#keyStarts[entry], this.#keyStarts[entry + 1])
  }

  /** The key below the subtree in `slot`. */
  keyBelow(slot: number): Span | undefined {
    return slot === 0 ? this.after : this.key((slot >> 1) - 1, this.#after)
  }

  /** The key above the subtree in `slot`. */
  keyAbove(slot: number): Span | undefined {
    return slot === 2 * this.count ? this.before : this.key(slot >> 1, this.#before)
  }

  isWanted(slot: number): boolean {
    return this.inside || this.wanted[slot] === 1
  }

  /** Takes a copy of the block and parses it, checking its encoding and the order of its own keys. */
  load(block: Span): void {
    this.block.length = 0
    this.block.copy(block.bytes, block.start, block.end)
    const { bytes, length } = this.block
    const count = readHead(bytes, 3, ARRAY)
    if (bytes[0] !== (MAP | 2) || !hasField(bytes, 1, E) || count < 0 || count * MIN_ENTRY_SIZE > length) {
      throw this.#malformed()
    }
    if (count > this.shared.length) this.#grow(2 * count)
    this.count = count
    this.cursor = 0
    this.#keys.length = 0

    let at = 3 + headSize(count)
    for (let entry = 0; entry < count; entry++) {
      const suffixLength = readHead(bytes, at + 3, BYTES)
      if (bytes[at] !== (MAP | 4) || !hasField(bytes, at + 1, K) || suffixLength < 0) throw this.#malformed()
      const suffix = at + 3 + headSize(suffixLength)
      at = suffix + suffixLength
      const shared = readHead(bytes, at + 2, UNSIGNED)
      if (at > length || !hasField(bytes, at, P) || shared < 0) throw this.#malformed()
      this.#expandKey(entry, shared, suffix, at)
      at = this.#readSubtree(at + 2 + headSize(shared), T, 2 * entry + 2)
      if (!hasField(bytes, at, V)) throw this.#malformed()
      if (!isLinkAt(bytes, at + 2)) {
        throw new FormatError(
          'Malformed',
          `record ${quoteKey(this.key(entry))} is not linked by a DAG-CBOR, SHA-256 CID`,
        )
      }
      this.links[2 * entry + 1] = at + 2 + LINK_PREFIX.length
      at += 2 + LINK_SIZE
    }
    if (this.#readSubtree(at, L, 0) !== length) throw this.#malformed()
  }

  /** Checks the node against its place in the tree. The root takes its layer from its first key. */
  checkPlace(hashKeys: boolean): void {
    const { count, links } = this
    if (count === 0) {
      if (this.depth === 0 && links[0] !== NO_LINK) throw this.#notCanonical('is a needless empty root')
      if (this.depth > 0 && links[0] === NO_LINK) throw this.#notCanonical('is empty')
    } else {
      if (this.after && compare(this.after, this.key(0)) >= 0) throw outOfOrder(this.key(0))
      if (this.before && compare(this.key(count - 1), this.before) >= 0) throw outOfOrder(this.key(count - 1))
      if (this.depth === 0) this.layer = keyLayer(this.key(0))
    }
    for (let entry = 0; hashKeys && entry < count; entry += LANES) this.#checkLayers(entry)
    for (let slot = 0; this.layer === 0 && slot <= 2 * count; slot += 2) {
      if (links[slot] !== NO_LINK) throw this.#notCanonical('has a subtree below layer 0')
    }
  }

  #checkLayers(first: number): void {
    const count = Math.min(LANES, this.count - first)
    for (let lane = 0; lane < count; lane++) this.key(first + lane, KEYS[lane])
    findLayers(KEYS, count, LAYERS)
    for (let lane = 0; lane < count; lane++) {
      if (LAYERS[lane] === this.layer) continue
      throw this.#notCanonical(
        `holds key ${quoteKey(KEYS[lane])} on layer ${this.layer}, but it belongs on layer ${LAYERS[lane]}`,
      )
    }
  }

  #expandKey(entry: number, shared: number, suffix: number, suffixEnd: number): void {
    const start = this.#keys.length
    const previous = entry === 0 ? start : this.#keyStarts[entry - 1]
    const length = shared + suffixEnd - suffix
    if (shared > start - previous) throw this.#notCanonical('has a prefix count longer than the key before')
    if (length === 0 || length > MAX_KEY_SIZE) throw badKeyLength(length)
    this.#keys.reserve(length)
    const keys = this.#keys.bytes
    const bytes = this.block.bytes
    let at = start
    let bits = 0
    for (let index = previous; index < previous + shared; index++) bits |= keys[at++] = keys[index]
    for (let index = suffix; index < suffixEnd; index++) bits |= keys[at++] = bytes[index]
    this.#keys.length = at
    this.#keyStarts[entry + 1] = at
    this.shared[entry] = shared
    if (bits >= 0x80) requireUtf8(this.key(entry))

    // With the longest possible prefix shared, the first byte after it settles the order.
    if (suffix === suffixEnd) throw outOfOrder(this.key(entry))
    if (previous + shared === start || bytes[suffix] > keys[previous + shared]) return
    if (compare(this.key(entry - 1, new Span()), this.key(entry)) >= 0) throw outOfOrder(this.key(entry))
    throw this.#notCanonical(`has too short a prefix count for key ${quoteKey(this.key(entry))}`)
  }

  #readSubtree(at: number, letter: number, slot: number): number {
    const bytes = this.block.bytes
    if (!hasField(bytes, at, letter)) throw this.#malformed()
    if (bytes[at + 2] === NULL) {
      this.links[slot] = NO_LINK
      return at + 3
    }
    if (!isLinkAt(bytes, at + 2)) throw this.#malformed()
    this.links[slot] = at + 2 + LINK_PREFIX.length
    return at + 2 + LINK_SIZE
  }

  #grow(entries: number): void {
    this.links = new Int32Array(2 * entries + 1)
    this.wanted = new Uint8Array(2 * entries + 1)
    this.shared = new Int32Array(entries)
    this.#keyStarts = new Int32Array(entries + 1)
  }

  #malformed(): FormatError {
    return new FormatError('Malformed', `block ${this.cid} is not a canonically encoded MST node`)
  }

  #notCanonical(reason: string): FormatError {
    return new FormatError('NonCanonicalTree', `MST node ${this.cid} ${reason}`)
  }
}
