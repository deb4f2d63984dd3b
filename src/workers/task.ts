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
  | { kind: 'snapshot'; author: Author }
  | { kind: 'diff'; author: Author }
  | { kind: 'proof'; author: Author; path: string[] }
  | { kind: 'blocks'; cids: string[] }

export interface Task {
  work: View | Check
  inputCoding: Coding
  output: PackOptions
  limits: Limits
}

/** A commit whose account and signature have held. */
export interface SignedCommit {
  cid: string
  rev: string | undefined
  signingKey: string
}

export interface Summary {
  root: string
  records: number
  collections: Record<string, CollectionSize>
  sizes: Record<FormatName, { identity: number; zstd: number }>
}

export type ToWorker = { type: 'end' } | { type: 'key'; signingKey: string }

export type FromWorker =
  | { type: 'commit'; commit: SignedCommit }
  /** The signature does not hold. Perhaps the key has changed. */
  | { type: 'rekey' }
  | { type: 'streaming' }
  | { type: 'done'; whole: Uint8Array | undefined }
  | { type: 'failed'; kind: 'format'; code: FormatErrorCode; message: string }
  | { type: 'failed'; kind: 'disk' | 'bug'; message: string; stack?: string }

export interface WorkerSettings {
  spillDirectory: string
  memoryBudget?: number
}
