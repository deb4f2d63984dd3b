import type { MessagePort } from 'node:worker_threads'
import type { Coding } from '../compression/compress.ts'
import type { Packed, PackOptions } from '../compression/packer.ts'
import type { Contents, Examined, Part } from '../files/saved-repo.ts'
import type { FormatErrorCode } from '../../format/errors.ts'
import type { FormatName } from '../../format/repo/archive.ts'
import type { Limits } from '../../format/repo/limits.ts'
import type { Range } from '../../format/repo/range.ts'
import type { CollectionSize } from '../../format/repo/tally.ts'
import type { SignatureCheck } from './signatures.ts'

/** What can be made from a snapshot. */
export type View =
  | { kind: 'archive'; format: FormatName; collections: string[]; range?: Range }
  /** As the lines of `cat`, or as the answer of `listRecords`. */
  | { kind: 'json'; shape: 'lines' | 'page'; collections: string[]; range?: Range }
  /** The answer of `repo.getRecord`, or null. */
  | { kind: 'record'; path: string[] }
  | { kind: 'stargate'; path: string[]; noLeaves: boolean; withMessages: boolean }
  /** `collections` are there if the snapshot is only a slice. */
  | { kind: 'summary'; withSizes: boolean; collections?: string[] }

/** A snapshot's file in the cache, which begins with a body of `length` bytes. */
export interface SnapshotFile {
  path: string
  length: number
  /** Where the index that follows the body ends, if there is one. */
  indexEnd: number | undefined
}

export interface Author {
  did: string
  /** Null if the input names its commit by a hash whose signature has held before. */
  signingKey: string | null
}

/** What can be made from a PDS's answer. */
export type Check =
  /** With a base, the file of the held snapshot, the answer may be a diff. */
  | { kind: 'snapshot'; author: Author; base?: SnapshotFile & { commit: string } }
  | { kind: 'diff'; author: Author }
  /** Of loose blocks, those that their commit's tree reaches. */
  | { kind: 'reachable'; author: Author }
  | { kind: 'proof'; author: Author; path: string[] }
  | { kind: 'blocks'; cids: string[] }
  | Save

export interface SavedFile extends Partial<SnapshotFile> {
  path: string
  /** It has been verified, and no one has written to it since. Any other is read through before it is patched. */
  isVerified?: boolean
}

/** An earlier version: a file, or the verified bytes of a small one. */
export type SavedBase = SavedFile | { bytes: Uint8Array }

/** A user's file. With a base, which is an earlier one, the answer may be a diff. */
export interface Save {
  kind: 'save'
  author: Author
  format: FormatName
  collections: string[]
  base?: SavedBase
  /** If the answer has this commit, that is all that is wanted of it. `isSigned` if it has held under the author's key. */
  unless?: { cid: string; rev: string | undefined; isSigned: boolean }
  /** Asks for `Saved.created`. */
  listsRecords?: boolean
}

export interface Saved extends Contents {
  /** A change line that creates each record. Only a whole repo that is small, and has no base, comes with these. */
  created?: Uint8Array
}

/** Work that has no input stream, mostly on saved files. Change lines come in batches that each end in a newline. */
export type FileWork =
  | ({ kind: 'examine' } & Part)
  /** The changes from the file `old`, or from nothing. `restate` adds the records that have not changed. */
  | ({ kind: 'changes'; old?: string; list: 'all' | 'restate' | 'deletes' | 'none' } & Part)
  /** A whole repo's `RecordLinks`, as a JSON array for each batch. With `old`, those of the records that differ, and none for a delete. */
  | { kind: 'links'; path: string; old?: string }
  | { kind: 'signatures'; checks: SignatureCheck[] }

export interface FileResults {
  examine: Examined
  /** How many of the old records the new file lacks or has changed. */
  changes: { lost: number }
  links: { lost: number }
  signatures: boolean[]
}

export interface FileTask<Work extends FileWork = FileWork> {
  work: Work
  limits: Limits
}

export interface Task {
  work: View | Check
  /** For a view, the file that it is read from by its index, in place of any input. */
  from?: SnapshotFile
  inputCoding: Coding
  output: PackOptions
  limits: Limits
}

/** What a thread is sent. */
export interface Job {
  task: Task | FileTask
  port: MessagePort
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
  sizes?: Record<FormatName, { identity: number; zstd: number }>
}

export type ToWorker = { type: 'end' }

export type FromWorker =
  | { type: 'commit'; commit: FoundCommit }
  | { type: 'streaming'; fingerprint: string | undefined }
  | ({ type: 'done'; result?: unknown } & Partial<Packed>)
  | Failure

/** An error with neither a code nor a system's fault is a bug. */
export type Failure = {
  type: 'failed'
  code?: FormatErrorCode | 'NotEnoughResources'
  system?: { code: string | undefined; syscall: unknown }
  message: string
  stack?: string
}

export interface WorkerSettings {
  spillDirectory: string
  pages: number
  /** They work for a command, and not for a server with a memory budget and an event loop that comes first. */
  forCommand?: boolean
}

export interface WorkerData extends WorkerSettings {
  /** Whether the thread that started the pool may force garbage collections, and so its workers too. */
  forcesCollections: boolean
}
