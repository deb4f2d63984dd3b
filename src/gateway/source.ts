// What the routes for reading need. A gateway is one such source, and the viewer of a folder is the other.
import type { DidDocument, Identity } from '../format/account/did-document.ts'
import type { Coding } from '../runtime/compression/compress.ts'
import type { Requester } from '../runtime/concurrency/queue.ts'
import type { Config } from '../runtime/config/settings.ts'
import type { CheckedCar } from './checked-car.ts'
import type { Metrics } from './metrics.ts'
import type { Repos } from './repos.ts'

/** Who an account is. */
export interface Names {
  /** The DID of a DID or a handle. */
  didOf(account: string): Promise<string>
  identify(did: string): Promise<Identity>
  /** Where its identity comes from. */
  sourceOf(did: string): string
  /** Its whole document, and whether the handle in that has been seen to point back. */
  describe(identity: Identity): Promise<{ document: DidDocument; isHandleConfirmed: boolean }>
}

export interface RepoSource {
  kind: 'gateway' | 'mirror' | 'folder' | 'backup'
  config: Config
  metrics: Metrics
  names: Names
  repos: Pick<Repos, 'open' | 'describe'>
  /** Bytes that responses may yet hold in memory. */
  responseMemory: { free: number }
  /** The diff from a rev. A source that has none gives the whole repo in its place, as a host may. */
  diffSince?(
    this: void,
    did: string,
    since: string,
    coding: Coding,
    requester: Requester,
  ): Promise<CheckedCar>
  /** Ends the jobs that are still running, and removes their temporary files. */
  close(): Promise<void>
}

/** Whether it serves a user's own files, which no other site may read. */
export function isLocal({ kind }: RepoSource): boolean {
  return kind === 'folder' || kind === 'backup'
}
