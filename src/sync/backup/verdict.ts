import type { ReadOptions, Verified } from '../../format/api.ts'
import type { Directory } from './directory.ts'

type Passed =
  | {
      kind: 'repo'
      verified: Verified
      /** The slice that it was checked as. None means the whole repo. */
      collections: string[]
      /** Where the key came from. Undefined if the signature was not checked. */
      keyFrom: string | undefined
    }
  /** A backup's saved log, with the number of its operations, or its saved document. */
  | { kind: 'identity'; verified?: undefined; operations: number | undefined }
  /** A backup's folder of one account's blobs. `lost` are those that it could never have. */
  | { kind: 'blobs'; verified?: undefined; blobs: number; bytes: number; lost: number }

/** What has come of checking one file of a synced folder. A blob gets a verdict of its own only if it fails. */
export type FileVerdict = { file: string; did: string } & (
  ({ ok: true } & Passed) | { ok: false; kind: 'repo' | 'identity' | 'blob'; error: Error }
)

export interface Checking extends Pick<ReadOptions, 'maxRepoSize' | 'maxRecordSize' | 'signal'> {
  /** Called when the network is first needed. Without it nothing is looked up. */
  directory?(this: void): Promise<Directory>
  /** Every signature is checked under this key, in place of the account's own. */
  key?: string
  /** Only this account is checked. */
  did?: string
  /** The collections of a set of slices that the folder does not know. */
  named?: string[]
  warn(this: void, message: string): void
  /** With no directory, a synced folder's files are checked under the keys that it has noted. */
  usesNotedKeys?: boolean
  /** Told of each account that a mirror's tar has called doubtful, and that no run has asked about since. */
  onPending?(this: void): void
  /** Told of each account before its verdicts. */
  onAccount?(this: void, account: CheckedAccount): void
}

export interface CheckedAccount {
  hasGone: boolean
  /** The paths of its current files. Any other repo of it is an earlier version. */
  files: string[]
  /** As of when all of those are known to be current. */
  savedAt: number | undefined
}
