import { hasCode } from '../errors.ts'
import { originOf, signingKeyOf } from '../identity/document.ts'
import type { Session } from '../identity/session.ts'
import type { Body, Version } from '../snapshot/body.ts'
import type { Draft } from '../snapshot/draft.ts'
import type { Publish } from '../snapshot/jobs.ts'
import { SNAPSHOT } from '../snapshot/names.ts'
import type { StoredFile } from '../snapshot/stored-file.ts'
import { WHOLE_TIME } from '../transcode/packer.ts'
import { upstreamFailure } from '../upstream/response.ts'
import { retryOnce } from '../upstream/retry.ts'
import type { Parts } from './parts.ts'
import { produceFromPds } from './production.ts'

/** How the snapshot was found: as held, as held after asking its PDS, by a download, or as held in an outage. */
export type CacheResult = 'hit' | 'revalidated' | 'miss' | 'stale'

export interface Snapshot {
  version: Version
  body: Body
  result: CacheResult
  /** When its PDS last vouched for it, in epoch milliseconds. */
  checkedAt: number
}

export function snapshotOf(file: StoredFile, result: CacheResult): Snapshot {
  const { did, commit, rev, signingKey, pds } = file.trailer
  return { version: { did, commit, rev, signingKey, pds }, body: file, result, checkedAt: file.checkedAt }
}

/** Ends a download whose commit turns out to be the one that is held. */
class Unchanged extends Error {}

/** One round of bringing an account's snapshot up to date. */
export class Refresh {
  /** Whether a client has begun to read a download that can therefore not be tried again. */
  get followed(): boolean {
    return this.#draft?.followed ?? false
  }

  readonly #parts: Parts
  readonly #held: StoredFile | undefined
  readonly #publish: Publish<Snapshot>
  readonly #startedAt = Date.now()
  #draft: Draft | undefined

  constructor(parts: Parts, held: StoredFile | undefined, publish: Publish<Snapshot>) {
    this.#parts = parts
    this.#held = held
    this.#publish = publish
  }

  async run(session: Session): Promise<Snapshot> {
    const held = this.#held
    try {
      if (held) await this.#revalidate(held, session)
      return await retryOnce(
        () => this.#download(session),
        () => !this.followed,
      )
    } catch (error) {
      if (!(error instanceof Unchanged && held)) throw error
      this.#parts.store.confirm(held, this.#startedAt)
      return snapshotOf(held, 'revalidated')
    }
  }

  async #revalidate(held: StoredFile, session: Session): Promise<void> {
    const { sync, metrics } = this.#parts
    const origin = originOf(session.identity)
    const latest = await sync
      .getLatestCommit(origin)
      .finally(metrics.upstreamSeconds.startTimer({ call: 'latest' }))
      .catch((error: unknown) => {
        if (!hasCode(error, 'MethodNotImplemented')) throw error
      })
    if (!latest) return
    const signingKey = signingKeyOf(session.identity)
    this.#compare(held, { did: origin.did, pds: origin.url, commit: latest.cid, rev: latest.rev, signingKey })
  }

  /** Returns only if the version is one to download. */
  #compare({ trailer: held }: StoredFile, offered: Version): void {
    if (offered.commit === held.commit) {
      // Under another key the held commit proves nothing, so the download goes ahead and its check decides.
      if (offered.signingKey === held.signingKey) throw new Unchanged()
    } else if ((offered.rev ?? '') < (held.rev ?? '')) {
      throw upstreamFailure(
        `${new URL(offered.pds).host} offers rev ${offered.rev} of ${held.did}, older than the ${held.rev} seen before`,
      )
    }
  }

  #download(session: Session): Promise<Snapshot> {
    const { store, sync } = this.#parts
    const origin = originOf(session.identity)
    const author = { did: origin.did, signingKey: signingKeyOf(session.identity) }
    const checkedAt = this.#startedAt
    let version: Version
    return produceFromPds(this.#parts, session, { kind: 'snapshot', author }, () => sync.getRepo(origin), {
      coding: 'zstd',
      holdUntil: Date.now() + WHOLE_TIME,
      onCommit: ({ cid, rev, signingKey }) => {
        version = { did: origin.did, pds: origin.url, commit: cid, rev, signingKey }
        if (this.#held) this.#compare(this.#held, version)
      },
      onDraft: (draft) => {
        this.#draft = draft ?? this.#draft
        this.#publish(draft && { version, body: draft, result: 'miss', checkedAt })
      },
      finish: async (content) => snapshotOf(await store.put(version, SNAPSHOT, content, checkedAt), 'miss'),
    })
  }
}
