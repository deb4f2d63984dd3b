// The records that only a folder's earlier versions still have. The viewer has verified those versions; the page has not.
import { urlUnder } from '../../format/account/url.ts'
import type { Json } from '../../format/json.ts'
import type { Range } from '../../format/repo/range.ts'
import type { RepoRecord } from '../../format/repo/record.ts'
import { request } from '../browser/request.ts'
import { jsonAt } from './gateway.ts'

/** A line of the viewer's. */
export interface DeletedRecord extends Pick<RepoRecord, 'collection' | 'rkey'> {
  deleted: true
  value?: Json
  error?: string
}

export interface DeletedCounts {
  collections: Record<string, number>
  unread: { file: string; reason: string }[]
}

function urlOf(viewer: string, did: string, ending: string): URL {
  return urlUnder(viewer, `deleted/${encodeURIComponent(did)}${ending}`)
}

export function countDeleted(viewer: string, did: string, signal?: AbortSignal): Promise<DeletedCounts> {
  return jsonAt(urlOf(viewer, did, '.json'), signal)
}

/** Of a collection or of one record, in descending order. `countDeleted` names any version that is passed over. */
export async function fetchDeleted(
  viewer: string,
  did: string,
  path: string[],
  { limit, after }: Range = {},
): Promise<DeletedRecord[]> {
  const url = urlOf(viewer, did, '.jsonl')
  const query = { collection: path[0], rkey: path.at(1), limit, after, partial: true }
  for (const [name, value] of Object.entries(query))
    if (value !== undefined) url.searchParams.set(name, String(value))
  const lines = (await (await request(url)).text()).split('\n')
  return lines.filter(Boolean).map((line) => JSON.parse(line) as DeletedRecord)
}
