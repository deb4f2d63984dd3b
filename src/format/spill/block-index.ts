import type { Span } from '../bytes/buffers.ts'
import { DIGEST_SIZE, sameDigest } from '../bytes/digest.ts'
import type { Spool } from './spool.ts'
import type { Workspace } from './workspace.ts'

// A slot is four words: two of tag, the offset's low 32 bits, then its high 6 bits over 26 bits of length + 1.
const WORDS = 4
const SLOT_SIZE = 4 * WORDS
const FIRST_SLOTS = 256
/** Below this, memory counts for less than the time that it takes to move the entries, so a table grows faster. */
const MANY_SLOTS = 1 << 18
const LENGTH_BITS = 26
/** Slots read from a spilled table at a time. */
const WINDOW = 32
const WINDOW_SLOTS = new Int32Array(WINDOW * WORDS)

/** The most places that `touch` takes. */
export const MAX_TOUCHED = 32
const HOMES = new Int32Array(MAX_TOUCHED)

function word(bytes: Uint8Array, at: number): number {
  return bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24)
}

/** Random, so that an upstream cannot grind out blocks that crowd into one part of the table. */
const [SALT_A, SALT_B] = crypto.getRandomValues(new Int32Array(2)).map((salt) => salt | 1)

function tagOf(digest: Uint8Array, at: number): number {
  return (Math.imul(word(digest, at), SALT_A) + Math.imul(word(digest, at + 4), SALT_B)) | 0
}

function homeOf(tag: number, slots: number): number {
  return tag >>> (Math.clz32(slots) + 1)
}

/**
 * Maps digests to places in a spool, with no object or string for a block: an open-addressed table keyed by 64
 * bits of the digest. A table that may not grow any further is spilled whole, and a new one is begun.
 */
export class BlockIndex {
  /** The result of the last `find`. */
  offset = 0
  length = 0
  readonly #workspace: Workspace
  #table = new Int32Array(FIRST_SLOTS * WORDS)
  #slots = FIRST_SLOTS
  #count = 0
  #spool: Spool | undefined
  readonly #spilled: { offset: number; slots: number }[] = []

  constructor(workspace: Workspace) {
    this.#workspace = workspace
    workspace.hold(this)
  }

  add(digest: Uint8Array, at: number, offset: number, length: number): void {
    const tag = tagOf(digest, at)
    const check = word(digest, at + 8)
    const slot = this.#probe(tag, check)
    const table = this.#table
    if (table[slot + 3] !== 0) return
    table[slot] = tag
    table[slot + 1] = check
    table[slot + 2] = offset
    table[slot + 3] = ((offset / 2 ** 32) << LENGTH_BITS) | (length + 1)
    if (++this.#count * 4 > this.#slots * 3) this.#makeRoom()
  }

  find(digest: Uint8Array, at: number): boolean {
    const tag = tagOf(digest, at)
    const check = word(digest, at + 8)
    if (this.#load(this.#table, this.#probe(tag, check))) return true
    for (const table of this.#spilled) if (this.#findSpilled(table, tag, check)) return true
    return false
  }

  /** Points `out` at a block that was added with its digest before it. That is compared whole, as a slot holds only part. */
  read(spool: Spool, digest: Uint8Array, at: number, out: Span): boolean {
    if (!this.find(digest, at)) return false
    spool.read(this.offset, this.length, out)
    out.start += DIGEST_SIZE
    return sameDigest(digest, at, out.bytes, out.start - DIGEST_SIZE)
  }

  /** Reads the home slot of the digest at each of the places, only to have it in the processor's cache. */
  touch(bytes: Uint8Array, places: Int32Array, count: number): number {
    const table = this.#table
    for (let index = 0; index < count; index++)
      HOMES[index] = homeOf(tagOf(bytes, places[index]), this.#slots) * WORDS
    let bits = 0
    for (let index = 0; index < count; index++) bits |= table[HOMES[index]]
    return bits
  }

  /** Like `find`, but leaves spilled tables alone. */
  findInMemory(digest: Uint8Array, at: number): boolean {
    return this.#load(this.#table, this.#probe(tagOf(digest, at), word(digest, at + 8)))
  }

  close(): void {
    this.#workspace.scratch.shrinkIndex((this.#slots - FIRST_SLOTS) * SLOT_SIZE)
  }

  /** The first word of the slot that holds the key, or of the empty one where it would go. */
  #probe(tag: number, check: number): number {
    const table = this.#table
    let slot = homeOf(tag, this.#slots) * WORDS
    while (table[slot + 3] !== 0 && (table[slot] !== tag || table[slot + 1] !== check)) {
      slot = (slot + WORDS) & (table.length - 1)
    }
    return slot
  }

  #load(table: Int32Array, slot: number): boolean {
    const packed = table[slot + 3]
    if (packed === 0) return false
    this.offset = (packed >>> LENGTH_BITS) * 2 ** 32 + (table[slot + 2] >>> 0)
    this.length = (packed & ((1 << LENGTH_BITS) - 1)) - 1
    return true
  }

  #findSpilled({ offset, slots }: { offset: number; slots: number }, tag: number, check: number): boolean {
    const window = WINDOW_SLOTS
    for (let next = homeOf(tag, slots); ; next %= slots) {
      const count = Math.min(WINDOW, slots - next)
      this.#spool?.copyTo(new Uint8Array(window.buffer), offset + next * SLOT_SIZE, count * SLOT_SIZE)
      for (let slot = 0; slot < count * WORDS; slot += WORDS) {
        if (window[slot + 3] === 0 || (window[slot] === tag && window[slot + 1] === check)) {
          return this.#load(window, slot)
        }
      }
      next += count
    }
  }

  #makeRoom(): void {
    const old = this.#table
    const factor = this.#slots < MANY_SLOTS ? 4 : 2
    if (!this.#workspace.scratch.growIndex((factor - 1) * old.byteLength)) {
      this.#spool ??= this.#workspace.spool()
      this.#spilled.push({ offset: this.#spool.length, slots: this.#slots })
      this.#spool.append(new Uint8Array(old.buffer))
      old.fill(0)
      this.#count = 0
      return
    }
    this.#slots *= factor
    const table = (this.#table = new Int32Array(this.#slots * WORDS))
    for (let from = 0; from < old.length; from += WORDS) {
      if (old[from + 3] === 0) continue
      const to = this.#probe(old[from], old[from + 1])
      for (let index = 0; index < WORDS; index++) table[to + index] = old[from + index]
    }
  }
}
