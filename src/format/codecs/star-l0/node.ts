import { ByteWriter, Span } from '../../bytes/buffers.ts'
import { ARRAY, BYTES, headSize, MAP, NULL, readHead, TRUE, UNSIGNED, writeHead } from '../../bytes/cbor.ts'
import { LINK_PREFIX, LINK_SIZE } from '../../bytes/cid.ts'
import { DIGEST_SIZE } from '../../bytes/digest.ts'
import { FormatError } from '../../errors.ts'
import { keyLayer } from '../../mst/key.ts'
import { E, hasField, isLinkAt, K, L, P, putField, T, V } from '../../mst/layout.ts'
import { MAX_NODE_SIZE, nodeTooLarge } from '../../repo/limits.ts'
import { LEFT_FOLLOWS, RECORD_FOLLOWS, SUBTREE_FOLLOWS } from './layout.ts'

function malformed(): FormatError {
  return new FormatError('Malformed', 'a STAR-L0 node is not canonically encoded')
}

/** Turns a STAR-L0 node back into the MST node that it stands for. */
export class NodeExpander {
  /** The MST node, with a gap for each digest that has to be computed from a record. */
  readonly block = new ByteWriter()
  readonly gaps: number[] = []
  readonly #firstKey = new Span()
  #bytes: Uint8Array = new Uint8Array(0)
  #at = 0
  #fieldsLeft = 0

  /** Notes in `follows` which slots have their block in the archive. The root's `layer` is not yet known. */
  expand(node: Span, layer: number | undefined, follows: boolean[]): void {
    const { block } = this
    const bytes = (this.#bytes = node.bytes)
    this.#at = node.start
    block.length = 0
    this.gaps.length = 0

    this.#fieldsLeft = this.#head(MAP)
    follows[0] = this.#flag(LEFT_FOLLOWS)
    this.#require(E)
    const nodeFields = this.#fieldsLeft
    const count = this.#head(ARRAY)
    block.byte(MAP | 2)
    this.#writeField(E)
    writeHead(block, ARRAY, count)
    for (let entry = 0; entry < count; entry++) {
      this.#fieldsLeft = this.#head(MAP)
      follows[2 * entry + 2] = this.#flag(SUBTREE_FOLLOWS)
      const flagged = this.#flag(RECORD_FOLLOWS)
      const keyFields = this.#at
      this.#require(K)
      const suffixLength = this.#head(BYTES)
      if (entry === 0) this.#firstKey.set(bytes, this.#at, this.#at + suffixLength)
      this.#at += suffixLength
      if (this.#at > node.end) throw malformed()
      this.#require(P)
      this.#head(UNSIGNED)
      block.byte(MAP | 4)
      block.copy(bytes, keyFields, this.#at)
      this.#subtree(T, follows[2 * entry + 2])

      layer ??= keyLayer(this.#firstKey)
      this.#writeField(V)
      const linked = this.#link(V)
      if (layer === 0 ? flagged : !linked) throw malformed()
      follows[2 * entry + 1] = flagged || !linked
      if (!linked) {
        block.write(LINK_PREFIX)
        block.reserve(DIGEST_SIZE)
        this.gaps.push(block.length)
        block.length += DIGEST_SIZE
      }
      if (this.#fieldsLeft !== 0) throw malformed()
      if (block.length > MAX_NODE_SIZE) throw nodeTooLarge('a STAR-L0 node')
    }
    this.#fieldsLeft = nodeFields
    this.#subtree(L, follows[0])
    if (this.#fieldsLeft !== 0 || this.#at !== node.end) throw malformed()
  }

  #head(major: number): number {
    const value = readHead(this.#bytes, this.#at, major)
    if (value < 0) throw malformed()
    this.#at += headSize(value)
    return value
  }

  #field(letter: number): boolean {
    if (this.#fieldsLeft === 0 || !hasField(this.#bytes, this.#at, letter)) return false
    this.#fieldsLeft--
    this.#at += 2
    return true
  }

  #require(letter: number): void {
    if (!this.#field(letter)) throw malformed()
  }

  #flag(letter: number): boolean {
    if (!this.#field(letter)) return false
    if (this.#bytes[this.#at++] !== TRUE) throw malformed()
    return true
  }

  #link(letter: number): boolean {
    if (!this.#field(letter)) return false
    if (!isLinkAt(this.#bytes, this.#at)) throw malformed()
    this.block.copy(this.#bytes, this.#at, (this.#at += LINK_SIZE))
    return true
  }

  #subtree(letter: number, follows: boolean): void {
    this.#writeField(letter)
    if (this.#link(letter)) return
    if (follows) throw malformed()
    this.block.byte(NULL)
  }

  #writeField(letter: number): void {
    this.block.reserve(2)
    this.block.length = putField(this.block.bytes, this.block.length, letter)
  }
}
