import { base32 } from 'multiformats/bases/base32'
import { CID_PREFIX, CID_SIZE } from '../../bytes/cid.ts'
import { isDigestAt, sha256 } from '../../bytes/digest.ts'
import type { Input } from '../../bytes/input.ts'
import { INCOMPLETE, readVarint, varintSize } from '../../bytes/varint.ts'
import { FormatError, truncated } from '../../errors.ts'
import { type Limits, MAX_NODE_SIZE, recordTooLarge, repoTooLarge } from '../../repo/limits.ts'

export const DAG_CBOR = 0x71
const RAW = 0x55

/** In these calls a block's CID is the `CID_SIZE` bytes before `start`. */
export interface BlockListener {
  /** A block that hashes to its CID. */
  block(bytes: Uint8Array, start: number, end: number): void
  /** The stretch of input that held the blocks just reported. */
  stretch?(bytes: Uint8Array, start: number, end: number): void
  /** A block too large to be a node or a record, which is passed over. If this is absent it is an error. */
  oversized?(bytes: Uint8Array, start: number): void
}

export function cidBefore(bytes: Uint8Array, start: number): string {
  return base32.encode(bytes.subarray(start - CID_SIZE, start))
}

export function codecBefore(bytes: Uint8Array, start: number): number {
  return bytes[start - CID_SIZE + 1]
}

/** Reads the blocks of a CAR's body and checks each one against its CID. */
export class BlockReader {
  readonly #input: Input
  readonly #limits: Limits
  readonly #listener: BlockListener
  readonly #largest: number
  #toSkip = 0

  constructor(input: Input, limits: Limits, listener: BlockListener) {
    this.#input = input
    this.#limits = limits
    this.#listener = listener
    this.#largest = CID_SIZE + Math.max(limits.maxRecordSize, MAX_NODE_SIZE)
  }

  /** Reports at least one more block, or returns false at the end of the CAR. */
  async advance(): Promise<boolean> {
    const input = this.#input
    while (!this.#scan()) {
      if (await input.fill()) continue
      if (input.available > 0 || this.#toSkip > 0) throw truncated('inside a CAR block')
      return false
    }
    return true
  }

  #scan(): boolean {
    const input = this.#input
    const { bytes, end } = input
    const skipped = Math.min(this.#toSkip, input.available)
    this.#toSkip -= skipped
    const first = (input.at += skipped)
    let at = first
    for (;;) {
      const length = readVarint(bytes, at, end)
      if (length === INCOMPLETE) break
      if (length > this.#limits.maxRepoSize) throw repoTooLarge(`a block of ${length} bytes`, this.#limits)
      if (length < CID_SIZE) throw new FormatError('Malformed', 'a CAR block is too short to hold its CID')
      const cid = at + varintSize(length)
      const start = cid + CID_SIZE
      if (start > end) break
      const codec = bytes[cid + 1]
      if (
        bytes[cid] !== 1 ||
        (codec !== DAG_CBOR && codec !== RAW) ||
        bytes[cid + 2] !== 0x12 ||
        bytes[cid + 3] !== 0x20
      ) {
        throw new FormatError('Malformed', 'a CAR block has a CID that is not version 1 with SHA-256')
      }
      if (length > this.#largest) {
        if (at > first) break
        if (!this.#listener.oversized) throw recordTooLarge(`block ${cidBefore(bytes, start)}`, this.#limits)
        this.#listener.oversized(bytes, start)
        input.at = start
        this.#toSkip = length - CID_SIZE
        return true
      }
      if (cid + length > end) break
      at = cid + length
      if (!isDigestAt(sha256(bytes.subarray(start, at)), bytes, cid + CID_PREFIX.length)) {
        throw new FormatError('HashMismatch', `block ${cidBefore(bytes, start)} does not hash to its CID`)
      }
      this.#listener.block(bytes, start, at)
    }
    if (at === first) return false
    this.#listener.stretch?.(bytes, first, at)
    input.at = at
    return true
  }
}
