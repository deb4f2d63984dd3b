import type { Span } from '../bytes/buffers.ts'
import { type Digest, DIGEST_SIZE, putDigest } from '../bytes/digest.ts'
import { BlockIndex } from './block-index.ts'
import type { Spool } from './spool.ts'
import { Workspace } from './workspace.ts'

/** Blocks by their digests. It can be closed before its workspace is, which frees its pages for the next one. */
export class BlockStore {
  readonly #own: Workspace
  readonly #blocks: Spool
  readonly #index: BlockIndex
  readonly #digest = new Uint8Array(DIGEST_SIZE)

  constructor(workspace: Workspace) {
    this.#own = workspace.hold(new Workspace(workspace.scratch))
    this.#blocks = this.#own.spool()
    this.#index = new BlockIndex(this.#own)
  }

  /** The bytes that it holds. */
  get size(): number {
    return this.#blocks.length
  }

  add(digest: Digest, block: Uint8Array): void {
    putDigest(digest, this.#digest, 0)
    this.#index.add(this.#digest, 0, this.#blocks.length, DIGEST_SIZE + block.length)
    this.#blocks.append(this.#digest)
    this.#blocks.append(block)
  }

  find(digest: Uint8Array, at: number, out: Span): boolean {
    return this.#index.read(this.#blocks, digest, at, out)
  }

  close(): void {
    this.#own.close()
  }
}
