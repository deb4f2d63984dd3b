// A blob and its CID.
import { createHash, type Hash } from 'node:crypto'
import { readFileChunks } from '../../runtime/files/api.ts'
import { parseCid } from '../../format/bytes/cid.ts'
import { quote } from '../../format/bytes/text.ts'
import { discarded } from '../../runtime/memory/tuning.ts'

/** By multihash code. atproto allows only the first. */
const HASHES = new Map([
  [0x12, { name: 'sha256', size: 32 }],
  [0x13, { name: 'sha512', size: 64 }],
])

/** Holds bytes against a CID, whatever its codec. */
export class BlobCheck {
  size = 0
  readonly #hash: Hash
  readonly #digest: Uint8Array

  /** Throws unless the CID `isCheckable`. */
  constructor(cid: string) {
    const method = methodOf(cid)
    if (!method) throw new Error(`no blob can be checked against ${quote(cid, 100)}`)
    this.#hash = createHash(method.name)
    this.#digest = method.digest
  }

  add(chunk: Uint8Array): void {
    this.#hash.update(chunk)
    this.size += chunk.length
    discarded(chunk.length)
  }

  /** To be asked once, at the end. */
  holds(): boolean {
    return this.#hash.digest().equals(this.#digest)
  }
}

function methodOf(cid: string): { name: string; digest: Uint8Array } | undefined {
  const { code = 0, digest } = parseCid(cid)?.multihash ?? {}
  const hash = HASHES.get(code)
  return hash && digest?.length === hash.size ? { name: hash.name, digest } : undefined
}

export function isCheckable(cid: string): boolean {
  return methodOf(cid) !== undefined
}

/** The file's size, if it is that blob. */
export async function sizeIfSound(
  path: string,
  cid: string,
  signal?: AbortSignal,
): Promise<number | undefined> {
  const check = new BlobCheck(cid)
  for await (const chunk of readFileChunks(path)) {
    signal?.throwIfAborted()
    check.add(chunk)
  }
  return check.holds() ? check.size : undefined
}

/** A blob and a record that links to it, for a message. */
export function describeBlob(did: string, cid: string, key: string): string {
  return `the blob ${cid.slice(0, 120)} of at://${did}/${key}`
}

export const UNCHECKABLE =
  'is not saved, as its CID has a hash that atproto does not use, and cannot be checked'
