// The pictures and videos of a record of any lexicon.
import { isMap } from '../../format/bytes/cbor.ts'
import type { Json, JsonObject } from '../../format/json.ts'

export interface Media {
  kind: 'image' | 'video'
  cid: string
  /** The `alt` that stands beside it. */
  alt: string
}

const MAX_DEPTH = 10

/** `{$type: "blob", ref}`, or in old records `{cid, mimeType}`. */
function mediaIn(value: Json): Omit<Media, 'alt'> | undefined {
  if (!isMap(value) || typeof value.mimeType !== 'string') return undefined
  const { $type, ref, mimeType } = value
  const cid = $type === 'blob' && isMap(ref) ? ref.$link : value.cid
  const kind = (['image', 'video'] as const).find((each) => mimeType.startsWith(`${each}/`))
  return kind && typeof cid === 'string' ? { kind, cid } : undefined
}

/** Takes out up to `most` of them with their alt texts, and gives what is left of the record. */
export function takeMedia(record: JsonObject, most: number): { media: Media[]; rest: JsonObject } {
  const media: Media[] = []
  const strip = (value: Json, depth: number): Json => {
    if (depth === MAX_DEPTH || typeof value !== 'object' || value === null) return value
    const alt = isMap(value) && typeof value.alt === 'string' ? value.alt : ''
    let hasMedia = false
    const take = (item: Json): Json => {
      const found = media.length < most && mediaIn(item)
      if (!found) return strip(item, depth + 1)
      hasMedia = true
      media.push({ ...found, alt })
      return null
    }
    if (Array.isArray(value)) return value.map(take)
    const rest = Object.fromEntries(Object.entries(value).map(([name, item]) => [name, take(item)]))
    return hasMedia && alt ? { ...rest, alt: null } : rest
  }
  return { rest: strip(record, 0) as JsonObject, media }
}
