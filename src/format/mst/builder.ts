import { allocate, ByteWriter, commonPrefix, compare, Span } from '../bytes/buffers.ts'
import { ARRAY, headSize, MAP, NULL, putHead } from '../bytes/cbor.ts'
import { formatCid, LINK_SIZE } from '../bytes/cid.ts'
import { type Digest, DIGEST_SIZE, putDigest, sha256 } from '../bytes/digest.ts'
import { FormatError } from '../errors.ts'
import { MAX_KEY_SIZE, MAX_NODE_SIZE, nodeTooLarge } from '../repo/limits.ts'
import { keyLayer, outOfOrder, quoteKey, requireUtf8 } from './key.ts'
import { E, L, MAX_ENTRY_OVERHEAD, putField, putKey, putLinkPrefix, T, V } from './layout.ts'

/** Room at the front for the node's head, whose size depends on the number of entries. */
const HEAD_ROOM = 6
const VALUE_SIZE = 2 + LINK_SIZE

function putLink(bytes: Uint8Array, at: number, digest: Digest): number {
  at = putLinkPrefix(bytes, at)
  putDigest(digest, bytes, at)
  return at + DIGEST_SIZE
}

/** A node that is encoded entry by entry, as its keys arrive. */
class OpenNode {
  /** The last key added on this layer. */
  readonly key = new Span().set(allocate(MAX_KEY_SIZE), 0, 0)
  readonly #out = new ByteWriter()
  #count = 0
  #left: Digest | undefined

  constructor() {
    this.#out.length = HEAD_ROOM
  }

  get empty(): boolean {
    return this.#count === 0 && this.#left === undefined
  }

  add(key: Span, value: Digest): void {
    const out = this.#out
    if (out.length > MAX_NODE_SIZE) throw this.#tooLarge()
    const shared = this.#count++ === 0 ? 0 : commonPrefix(this.key, key)
    out.reserve(key.length + MAX_ENTRY_OVERHEAD)
    const bytes = out.bytes
    bytes[out.length] = MAP | 4
    let at = putField(bytes, putKey(bytes, out.length + 1, key, shared), T)
    bytes[at++] = NULL
    out.length = putLink(bytes, putField(bytes, at, V), value)

    const kept = this.key.bytes
    const { bytes: from, start, length } = key
    let bits = shared > 0 ? kept[shared - 1] : 0
    for (let index = shared; index < length; index++) bits |= kept[index] = from[start + index]
    this.key.end = length
    if (bits >= 0x80) requireUtf8(key)
  }

  /** Hangs a finished subtree to the right of all that the node holds. */
  link(subtree: Digest): void {
    if (this.#count === 0) {
      this.#left = subtree
      return
    }
    // `t` comes before `v` and was written as null, in room that `add` reserved for a link.
    const out = this.#out
    const value = out.length - VALUE_SIZE
    out.bytes.copyWithin(value - 1 + LINK_SIZE, value, out.length)
    out.length = putLink(out.bytes, value - 1, subtree) + VALUE_SIZE
  }

  /** The finished block, valid until the next `add`. The node is empty again. */
  close(): Uint8Array {
    const out = this.#out
    out.reserve(VALUE_SIZE)
    const bytes = out.bytes
    let end = putField(bytes, out.length, L)
    if (this.#left === undefined) bytes[end++] = NULL
    else end = putLink(bytes, end, this.#left)
    const start = HEAD_ROOM - 3 - headSize(this.#count)
    if (end - start > MAX_NODE_SIZE) throw this.#tooLarge()
    bytes[start] = MAP | 2
    putHead(bytes, putField(bytes, start + 1, E), ARRAY, this.#count)
    out.length = HEAD_ROOM
    this.#count = 0
    this.#left = undefined
    return bytes.subarray(start, end)
  }

  #tooLarge(): Error {
    return nodeTooLarge(`the MST node that holds key ${quoteKey(this.key)}`)
  }
}

function notWhole(subtree: Digest): FormatError {
  return new FormatError(
    'NonCanonicalTree',
    `subtree ${formatCid(subtree)} cannot be taken whole, as it does not stand between keys of higher layers`,
  )
}

/** Told of each finished node. On any one layer they come from left to right. */
export type NodeListener = (layer: number, digest: Digest, block: Uint8Array) => void

/** Builds the one canonical tree over keys that arrive in order, with one open node for each layer. */
export class MstBuilder {
  readonly #layers = [new OpenNode()]
  readonly #onNode: NodeListener | undefined
  #lastLayer = 0
  /** A subtree that was added after the last key. */
  #subtree: { digest: Digest; layer: number } | undefined

  constructor(onNode?: NodeListener) {
    this.#onNode = onNode
  }

  /** `layer` has to be the key's own. It is an argument because several are found faster than one. */
  add(key: Span, value: Digest, layer = keyLayer(key)): void {
    const layers = this.#layers
    if (compare(layers[this.#lastLayer].key, key) >= 0) throw outOfOrder(key)
    while (layers.length <= layer) layers.push(new OpenNode())
    this.#closeBelow(layer)
    layers[layer].add(key, value)
    this.#lastLayer = layer
  }

  /**
   * Takes a whole subtree, whose top node is on `layer`, in place of its records. It has to be all that lies between
   * the key before it and the key after it, and both have to be on higher layers. That its own keys sort between
   * them is for the caller to know. The listener is not told of its nodes.
   */
  addSubtree(digest: Digest, layer: number): void {
    if (this.#subtree || (this.#hasKeys && this.#lastLayer <= layer)) throw notWhole(digest)
    this.#subtree = { digest, layer }
  }

  /** Closes every node and returns the root. */
  finish(): Digest {
    if (this.#subtree && !this.#hasKeys) return this.#subtree.digest
    const top = this.#layers.length - 1
    this.#closeBelow(top)
    return this.#close(top)
  }

  get #hasKeys(): boolean {
    return this.#layers[this.#lastLayer].key.length > 0
  }

  #closeBelow(top: number): void {
    let lowest = this.#lastLayer
    if (this.#subtree) {
      const { digest, layer } = this.#subtree
      if (layer >= top) throw notWhole(digest)
      lowest = layer + 1
      this.#layers[lowest].link(digest)
      this.#subtree = undefined
    }
    for (let layer = lowest; layer < top; layer++) {
      if (!this.#layers[layer].empty) this.#layers[layer + 1].link(this.#close(layer))
    }
  }

  #close(layer: number): Digest {
    const block = this.#layers[layer].close()
    const digest = sha256(block)
    this.#onNode?.(layer, digest, block)
    return digest
  }
}
