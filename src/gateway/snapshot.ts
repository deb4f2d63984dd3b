import type { Coding } from '../runtime/compression/compress.ts'
import type { Requester } from '../runtime/concurrency/queue.ts'
import { GatewayError } from '../runtime/errors.ts'
import type { Body, Version } from '../store/cache/body.ts'
import { Draft } from '../store/cache/draft.ts'
import { SNAPSHOT } from '../store/cache/names.ts'
import type { Store } from '../store/cache/store.ts'
import type { StoredFile } from '../store/cache/stored-file.ts'
import type { CheckedCar } from './checked-car.ts'
import type { Download } from './converter.ts'

/** Even a repo with no records has a signature of this many bytes, which does not compress. */
const LEAST_SIZE = 64

/** How the snapshot was found: as held, as held after asking its PDS, by a download, by a diff, or as held in an outage. */
export type CacheResult = 'hit' | 'revalidated' | 'miss' | 'patched' | 'stale'

/** Where the version came from. */
export type Provenance = 'cache' | 'pds' | 'diff' | 'journal' | 'mirror'

/** A version of a repo that may be served, and how it was come by. */
export interface Snapshot {
  version: Version
  body: Body
  result: CacheResult
  source: Provenance
  /** When its PDS last confirmed it, in epoch milliseconds. */
  checkedAt: number
}

/** Where the routes get their repos: the cache, or a mirror. */
export interface SnapshotSource {
  /** The account's current snapshot. Unless `finished` is asked for, its body may still be growing. */
  current(did: string, finished: boolean, requester: Requester): Promise<Snapshot>
  /** The diff from a rev, if that can be made with no call to the PDS. */
  diffSince(did: string, since: string, coding: Coding, requester: Requester): Promise<CheckedCar | undefined>
}

export function snapshotOf(file: StoredFile, result: CacheResult, source: Provenance = 'cache'): Snapshot {
  const { did, commit, rev, signingKey, pds } = file.trailer
  return {
    version: { did, commit, rev, signingKey, pds },
    body: file,
    result,
    source,
    checkedAt: file.checkedAt,
  }
}

/** Whether a snapshot of this length is a zstd frame around nothing. A cache from an earlier release may have one. */
export function isEmpty(length: number): boolean {
  return length < LEAST_SIZE
}

/** Reads the download to its end, and makes it the repo's snapshot. Every snapshot is stored through this. */
export function storeSnapshot(
  store: Store,
  { conversion, version }: Download,
  checkedAt: number,
  isUnasked = false,
): Promise<StoredFile> {
  return conversion.finish(async (output, packed) => {
    if (isEmpty(output instanceof Draft ? output.checksums.length : output.length))
      throw new GatewayError('InternalServerError', `the snapshot of ${version.did} came out empty`)
    return store.put(version, SNAPSHOT, output, checkedAt, { ...packed, isUnasked })
  })
}
