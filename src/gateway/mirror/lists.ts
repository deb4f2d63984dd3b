// What a mirror lists: its accounts, those that have a collection, and Hubble's account of one repo.
import { FORMAT_NAMES, FORMATS } from '../../format/codecs/formats.ts'
import { GatewayError } from '../../runtime/errors.ts'
import { collectionId, type Entry } from '../../store/followed/entry.ts'
import type { FollowedStore } from '../../store/followed/store.ts'
import type { Standing } from './standing.ts'

/** A page ends after so many accounts have been looked at, even if most of them were left out. */
const MOST_LOOKED_AT = 10_000

export interface Page<Row> {
  repos: Row[]
  /** The last DID that was looked at. The last page has none. */
  cursor?: string
}

export interface ListedRepo {
  did: string
  head: string
  rev: string
  active: boolean
  status?: string
}

function pageOf<Row>(
  entries: Iterable<Entry>,
  limit: number,
  rowOf: (entry: Entry) => Row | undefined,
): Page<Row> {
  const repos: Row[] = []
  let [cursor, lookedAt]: [string | undefined, number] = [undefined, 0]
  for (const entry of entries) {
    const row = rowOf(entry)
    if ((row && repos.length === limit) || lookedAt++ === MOST_LOOKED_AT) return { repos, cursor }
    if (row) repos.push(row)
    cursor = entry.row.did
  }
  return { repos }
}

export class MirrorLists {
  readonly #store: FollowedStore
  readonly #standing: Standing

  constructor(store: FollowedStore, standing: Standing) {
    this.#store = store
    this.#standing = standing
  }

  /** A row needs a commit, so an account that has never been fetched is left out, unless its host lists one for it. */
  async repos(cursor: string | undefined, limit: number): Promise<Page<ListedRepo>> {
    await this.#store.saved()
    return pageOf(this.#store.entriesAfter(cursor), limit, (entry) => {
      const { row, tip } = entry
      const status = this.#standing.inactiveStatusOf(entry)
      if (!tip || (status === undefined && tip.key === undefined)) return undefined
      return { did: row.did, head: tip.cid, rev: tip.rev ?? '', active: status === undefined, status }
    })
  }

  async reposWith(nsid: string, cursor: string | undefined, limit: number): Promise<Page<{ did: string }>> {
    const id = collectionId(nsid)
    await this.#store.saved()
    return pageOf(this.#store.membersAfter(cursor, [nsid], false), limit, (entry) =>
      entry.collections?.has(id) && this.#standing.inactiveStatusOf(entry) === undefined
        ? { did: entry.row.did }
        : undefined,
    )
  }

  repoInfo(did: string): Record<string, unknown> {
    const entry = this.#store.get(did)
    if (!entry) throw new GatewayError('RepoNotFound', `this mirror does not hold ${did}`)
    const { row, tip, collections } = entry
    const status = this.#standing.inactiveStatusOf(entry)
    const available = status === undefined && this.#standing.hasServableCopy(entry)
    const records = available ? [...(collections?.values() ?? [])].reduce((sum, count) => sum + count, 0) : 0
    const formats = available ? FORMAT_NAMES.map((name) => FORMATS[name].mediaType) : []
    const isCurrent = available && this.#standing.isCurrent(entry)
    const state = status ?? (isCurrent ? 'synchronized' : entry.copy ? 'desynchronized' : 'pending')
    return {
      did,
      pds: row.pds ?? undefined,
      archive: { available, records, formats },
      syncState: { state, rev: tip?.rev },
    }
  }
}
