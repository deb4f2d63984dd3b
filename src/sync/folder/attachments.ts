import type { Fetcher } from '../../engine/client/fetcher.ts'
import type { Folder } from '../../store/folder/folder.ts'
import type { Results } from '../results.ts'
import type { Revision } from '../../engine/client/replace.ts'
import type { Slot } from '../../runtime/concurrency/scheduler.ts'
import type { Session } from '../../net/identity/session.ts'

/** One account's file, as it is at a version. */
export interface SavedVersion extends Revision {
  did: string
  ending: string
  path: string
}

/** What a backup keeps beside each repo: its identity, its blobs and its earlier versions. Calls for one account never overlap. */
export interface Attachments {
  /** Throws unless a later version may replace a sound file. It is asked before any of that version's changes is listed. */
  requireAcceptable(next: SavedVersion): Promise<void>
  /**
   * Called when a sound file is about to be replaced by a later version, which waits at `next.path`. If this throws, the
   * file stays. After a kill it may be called again for the same pair.
   */
  beforeReplacing(old: SavedVersion, next: SavedVersion): Promise<void>
  /**
   * Called once an active account's file is current, whether or not it has changed. Resolves to the bytes that it has
   * received. If it throws, the account has failed, and is not tried again in this run.
   */
  afterUpdate(session: Session, file: SavedVersion, slot: Slot): Promise<number>
  /** Called before an account's files are deleted, on the user's word. */
  remove(did: string): Promise<void>
  /** Called when all accounts have been visited, unless the run has been stopped. */
  finish(): Promise<void>
}

/** What attachments get of a run. */
export interface OpenRun {
  fetcher: Fetcher
  folder: Folder
  results: Results
  signal: AbortSignal
}

/** Called once the folder is locked and taken in. It may throw to refuse the run. */
export type MakeAttachments = (run: OpenRun) => Promise<Attachments>
