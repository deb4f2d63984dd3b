import { tmpdir } from 'node:os'
import { spillingScratch } from '../runtime/files/spill.ts'
import { digestBytes, sha256 } from '../format/bytes/digest.ts'
import { encodeText } from '../format/bytes/text.ts'
import { BlockIndex } from '../format/spill/block-index.ts'
import { Workspace } from '../format/spill/workspace.ts'

/** The accounts that a run has met. It spills to disk, and has to be closed. */
export class Seen {
  readonly #workspace = new Workspace(spillingScratch(tmpdir(), 16 << 20))
  readonly #index = new BlockIndex(this.#workspace)

  has(account: string): boolean {
    return this.#index.find(digestBytes(sha256(encodeText(account))), 0)
  }

  add(account: string): void {
    this.#index.add(digestBytes(sha256(encodeText(account))), 0, 0, 0)
  }

  close(): void {
    this.#workspace.close()
  }
}
