import type { Requester } from '../runtime/concurrency/queue.ts'
import { GatewayError, overloaded } from '../runtime/errors.ts'
import type { Identity } from '../format/account/did-document.ts'
import { concat } from '../format/bytes/buffers.ts'
import { isoTime, parseJson } from '../format/bytes/text.ts'
import { timeOfRev } from '../format/repo/rev.ts'
import type { Log } from '../runtime/log.ts'
import { type Body, chunksOfBody, Vanished } from '../store/cache/body.ts'
import type { Store } from '../store/cache/store.ts'
import type { Summary } from '../runtime/workers/task.ts'
import type { Snapshot, SnapshotSource } from './snapshot.ts'
import { isWholeStarLite, type Variant, type Variants } from './variants.ts'

/** A derived file, its snapshot, and the new snapshot being replaced at once: each can cost one more look. */
const MAX_LOOKS = 4

export interface RepoRequest {
  did: string
  variant: Variant
  /** The body has to have a length, so a running job is waited for. */
  finished: boolean
  /** Serve this commit or nothing. */
  commit?: string
  requester: Requester
}

export interface RepoDescription extends Summary {
  did: string
  handle: string | null
  /** These two are null only in a folder that has no note of them. */
  pds: string | null
  signingKey: string | null
  rev: string | null
  commit: string
  /** In ISO 8601: when the rev says that it was made, if it is a TID, and when its PDS last confirmed it. */
  modifiedAt: string | null
  confirmedAt: string | null
  stale: boolean
}

/** Serves repos from their snapshots. */
export class Repos {
  readonly #store: Store
  readonly #snapshots: Pick<SnapshotSource, 'current'>
  readonly #variants: Variants
  readonly #identityOf: (did: string) => Promise<Identity | undefined>
  readonly #log: Log

  constructor(
    store: Store,
    snapshots: Pick<SnapshotSource, 'current'>,
    variants: Variants,
    identityOf: (did: string) => Promise<Identity | undefined>,
    log: Log,
  ) {
    this.#store = store
    this.#snapshots = snapshots
    this.#variants = variants
    this.#identityOf = identityOf
    this.#log = log
  }

  /** Hands the body to `use`, which has to begin any read before it resolves. If that read finds damage, it is called again. */
  open<T>(request: RepoRequest, use: (snapshot: Snapshot, body: Body) => Promise<T>): Promise<T> {
    const { did, variant, finished, commit, requester } = request
    return this.#store.pinned(did, async () => {
      for (let look = 1; ; look++) {
        try {
          // Every other format begins with a hash over the whole repo, so it has nothing to send before the end.
          const snapshot = await this.#snapshots.current(
            did,
            finished || !isWholeStarLite(variant),
            requester,
          )
          if (commit !== undefined && commit !== snapshot.version.commit) throw notHeld(commit, did)
          return await use(snapshot, await this.#variants.get(snapshot, variant, finished))
        } catch (error) {
          if (!(error instanceof Vanished)) throw error
          this.#log.warn({ did }, error.message)
          if (look === MAX_LOOKS) throw overloaded(`the cache keeps losing the files of ${did}`, error)
        }
      }
    })
  }

  /** The account whose held snapshot has this commit. */
  async ownerOf(commit: string): Promise<string> {
    const did = await this.#store.ownerOf(commit)
    if (did === undefined) throw notHeld(commit)
    return did
  }

  /** `collections` are those that the snapshot holds, if it is only a slice. */
  describe(
    did: string,
    withSizes: boolean,
    requester: Requester,
    collections?: string[],
  ): Promise<{ snapshot: Snapshot; description: RepoDescription }> {
    const variant: Variant = { view: { kind: 'summary', withSizes, collections }, coding: 'identity' }
    return this.open({ did, variant, finished: true, requester }, async (snapshot, body) => {
      const summary = parseJson(concat(await Array.fromAsync(chunksOfBody(body)))) as Summary
      const own = summary.sizes?.['star-lite']
      if (own) own.zstd = snapshot.body.length ?? own.zstd
      const { commit, rev, signingKey, pds } = snapshot.version
      const identity = await this.#identityOf(did)
      const description = {
        did,
        handle: identity?.handle ?? null,
        pds: identity?.pds ?? (pds || null),
        signingKey: signingKey || null,
        rev: rev ?? null,
        commit,
        modifiedAt: isoTime(timeOfRev(rev)),
        confirmedAt: isoTime(snapshot.checkedAt),
        stale: snapshot.result === 'stale',
      }
      return { snapshot, description: { ...description, ...summary } }
    })
  }
}

function notHeld(commit: string, did?: string): GatewayError {
  return new GatewayError(
    'RepoNotFound',
    did === undefined
      ? `commit ${commit} is not held here: add ?did= to have it fetched`
      : `commit ${commit} is not the current commit of ${did}`,
  )
}
