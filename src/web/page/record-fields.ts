// A record of any lexicon, as a flat list of its values.
import { isValidDatetime, isValidTid } from '@atproto/syntax'
import { isMap } from '../../format/bytes/cbor.ts'
import { formatSize } from '../../format/bytes/text.ts'
import type { Json, JsonObject } from '../../format/json.ts'
import { contentOf, type RepoRecord } from '../../format/repo/record.ts'
import type { DeletedRecord } from './deleted.ts'

export interface Field {
  /** The keys that lead to it, joined by dots, with no array indexes. */
  path: string
  value: string
  /** `words` are what a person wrote. An `address` is a URL, an AT URI or a DID. */
  kind: 'words' | 'address' | 'other'
}

/** What lies deeper is left to the JSON. */
const MAX_DEPTH = 40
const MAX_PATH = 200
const ADDRESS = /^(https?:\/\/|at:\/\/|did:)\S+$/i
/** A date, a CID, or a lexicon's token such as `app.bsky.graph.defs#modlist`. */
const MACHINE_MADE = /^(\d{4}-\d\d-\d\dT[\d:.Z+-]+|baf[a-z2-7]{56}|([a-z\d-]+\.){2,8}\w+#\w+)$/

export type ListedRecord = RepoRecord | DeletedRecord

export function valueOf(record: ListedRecord): JsonObject {
  const { value = null, error } = 'deleted' in record ? record : contentOf(record.bytes)
  return isMap(value) ? value : error === undefined ? { value } : { error }
}

/** How many records a list shows at a time. */
export const PAGE_SIZE = 50

/** Whether the order of their keys is that of their age. The first page decides, as it may be shown before the rest have come. */
export function isInOrderOfTime(records: ListedRecord[]): boolean {
  return records.slice(0, PAGE_SIZE).every(({ rkey }) => isValidTid(rkey))
}

/** In epoch milliseconds, if the value is a datetime as atproto defines one. */
export function timeOf(value: Json | undefined): number | undefined {
  if (typeof value !== 'string' || !isValidDatetime(value)) return undefined
  // Date takes 30 February for a day in March.
  const day = value.slice(0, 10)
  return new Date(day).toJSON()?.startsWith(day) ? Date.parse(value) : undefined
}

/** The values that JSON writes as maps: a blob, a CID link and bytes. */
function summaryOf({ $type, $link, $bytes, mimeType, size }: JsonObject): string | undefined {
  if (typeof $link === 'string') return $link
  if (typeof $bytes === 'string') return `${formatSize(Math.floor($bytes.length * 0.75))} of bytes`
  if ($type === 'blob' && typeof mimeType === 'string' && typeof size === 'number')
    return `${mimeType}, ${formatSize(size)}, not loaded`
  return undefined
}

export function fieldsOf(record: JsonObject): Field[] {
  const fields: Field[] = []
  const add = (value: Json, path: string, depth: number): void => {
    if (value === null || value === '') return
    if (typeof value === 'string') {
      const kind = ADDRESS.test(value) ? 'address' : MACHINE_MADE.test(value) ? 'other' : 'words'
      fields.push({ path, value, kind })
    } else if (typeof value !== 'object') fields.push({ path, value: String(value), kind: 'other' })
    else if (depth === MAX_DEPTH) fields.push({ path, value: '…', kind: 'other' })
    else if (Array.isArray(value)) for (const item of value) add(item, path, depth + 1)
    else {
      const summary = depth === 0 ? undefined : summaryOf(value)
      if (summary !== undefined) return void fields.push({ path, value: summary, kind: 'other' })
      for (const [key, item] of Object.entries(value))
        if (key !== '$type') add(item, (path ? `${path}.${key}` : key).slice(0, MAX_PATH), depth + 1)
    }
  }
  add(record, '', 0)
  return fields
}
