import type { Coding } from '../compression/compress.ts'
import type { PackOptions } from '../compression/packer.ts'
import type { FormatErrorCode } from '../format/errors.ts'
import type { FormatName } from '../format/repo/archive.ts'
import type { Limits } from '../format/repo/limits.ts'
import type { CollectionSize } from '../format/repo/tally.ts'

/** What can be made from a snapshot. */
export type View =
  | { kind: 'archive'; format: FormatName; collections: string[] }
  | { kind: 'stargate'; path: string[]; noLeaves: boolean; withMessages: boolean }
  | { kind: 'summary' }

export interface Author {
  did: string
  signingKey: string
}

/** What can be made from a PDS's answer. */
export type Check =
  /** With a base, the file of the held snapshot, the answer may be a diff. */
  | { kind: 'snapshot'; author: Author; base?: { path: string; length: number; commit: string } }
  | { kind: 'diff'; author: Author }
  /** Of loose blocks, those that their commit's tree reaches. */
  | { kind: 'reachable'; author: Author }
  | { kind: 'proof'; author: Author; path: string[] }
  | { kind: 'blocks'; cids: string[] }

export interface Task {
  work: View | Check
  inputCoding: Coding
  output: PackOptions
  limits: Limits
}

/** The input's commit, which is of the right account. No output may be used unless its signature is known to hold. */
export interface FoundCommit {
  cid: string
  rev: string | undefined
  /** The block, if the signature does not hold under the author's key. Perhaps the key has changed. */
  unproven: Uint8Array | undefined
  /** The input was a diff, and needed its base. */
  patched: boolean
}

export interface Summary {
  root: string
  records: number
  collections: Record<string, CollectionSize>
  sizes: Record<FormatName, { identity: number; zstd: number }>
}

export type ToWorker = { type: 'end' }

export type FromWorker =
  | { type: 'commit'; commit: FoundCommit }
  | { type: 'streaming' }
  | { type: 'done'; whole: Uint8Array | undefined }
  | Failure

/** An error without a code is a bug. */
export type Failure = {
  type: 'failed'
  code?: FormatErrorCode | 'NotEnoughResources'
  message: string
  stack?: string
}

export interface WorkerSettings {
  spillDirectory: string
  pages: number
}
