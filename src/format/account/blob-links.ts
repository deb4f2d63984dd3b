// Finds the blobs that an account's records link to.
import { CID } from 'multiformats/cid'
import { matchesAt } from '../bytes/buffers.ts'
import { argumentSize, ARRAY, BYTES, MAP, TAG, TEXT, UNSIGNED } from '../bytes/cbor.ts'
import { parseCid } from '../bytes/cid.ts'
import { decodeText, encodeText } from '../bytes/text.ts'
import { EntryCursor } from '../repo/entries.ts'

export interface BlobLink {
  cid: string
  /** As the record states it, if it does. Only the CID says what the blob is. */
  size: number | undefined
}

/** A record's key, and its links. */
export type RecordLinks = [key: string, links: BlobLink[]]

const CID_TAG = 42
/** No field or value of a link is longer. */
const MAX_TEXT = 200
/** Each form of a link holds one of these strings. */
const [BLOB, MIME_TYPE] = ['blob', 'mimeType'].map(encodeText)
const FIELDS = new Set<unknown>(['$type', 'ref', 'size', 'cid', 'mimeType', '$link', '/'])

/** A list, map or tag whose items are still being read. */
interface Open {
  major: number
  /** Its length, or its tag. */
  value: number
  left: number
  key?: unknown
  fields?: Map<unknown, unknown>
}

function mayLink(bytes: Uint8Array, start: number, end: number): boolean {
  for (let at = start; at < end; at++) {
    const byte = bytes[at]
    if (
      byte === BLOB[0] ? matchesAt(bytes, at, BLOB) : byte === MIME_TYPE[0] && matchesAt(bytes, at, MIME_TYPE)
    )
      return true
  }
  return false
}

function decoded(bytes: Uint8Array): CID | undefined {
  try {
    return CID.decode(bytes)
  } catch {
    return undefined
  }
}

function cidIn(bytes: unknown): CID | undefined {
  return bytes instanceof Uint8Array && bytes[0] === 0 ? decoded(bytes.subarray(1)) : undefined
}

/** What a value names as a CID: a link, or its text. */
function cidOf(value: unknown): CID | undefined {
  return typeof value === 'string' ? parseCid(value) : (CID.asCID(value) ?? undefined)
}

/** Some clients store a link as JSON spells it, as the map `{$link}` or `{"/"}`. */
function spelledCid({ fields }: Open): CID | undefined {
  const text = fields?.get('$link') ?? fields?.get('/')
  return typeof text === 'string' ? parseCid(text) : undefined
}

/** `{$type: "blob", ref}`, or in old records `{cid, mimeType}` with no other field. */
function linkOf({ fields, value: length }: Open): BlobLink | undefined {
  if (!fields) return undefined
  const [text, size] = [fields.get('cid'), fields.get('size')]
  const isOld = length === 2 && typeof text === 'string' && typeof fields.get('mimeType') === 'string'
  const cid = isOld ? parseCid(text) : fields.get('$type') === 'blob' ? cidOf(fields.get('ref')) : undefined
  // Encoded afresh, since a parsed CID would give back the text that it came from. Some that are malformed fail only here.
  const canonical = cid && decoded(cid.bytes)?.toString()
  if (canonical === undefined) return undefined
  return { cid: canonical, size: Number.isSafeInteger(size) && size !== 0 ? Number(size) : undefined }
}

/**
 * A record's links, at any depth, each once. Records are opaque to a repo, so this reads on where a strict decoder
 * would give up, as at a float or at keys out of order, and it keeps its own stack.
 */
export function blobLinksOf(record: Uint8Array): BlobLink[] {
  const links = new Map<string, BlobLink>()
  const stack: Open[] = []
  let at = 0
  do {
    if (at >= record.length || (record[at] & 0x1f) > 27) break
    const major = record[at] & 0xe0
    const size = argumentSize(record[at])
    let value = size === 0 ? record[at] & 0x1f : 0
    for (const end = ++at + size; at < end; at++) value = value * 256 + (record[at] ?? 0)
    const items = major === MAP ? 2 * value : major === ARRAY ? value : Number(major === TAG)
    if (items > 0) {
      stack.push({ major, value, left: items })
      continue
    }
    let item: unknown = major === UNSIGNED ? value : undefined
    if (major === TEXT || major === BYTES) {
      const bytes = record.subarray(at, (at += value))
      if (at > record.length) break
      item = major === BYTES ? bytes : value <= MAX_TEXT ? decodeText(bytes) : ''
    }
    for (let open; (open = stack.at(-1)); stack.pop()) {
      if (open.major === MAP && open.left % 2 === 0) open.key = item
      else if (open.major === MAP && FIELDS.has(open.key)) (open.fields ??= new Map()).set(open.key, item)
      if (--open.left > 0) break
      const link = linkOf(open)
      if (link && !links.has(link.cid)) links.set(link.cid, link)
      item = open.major === TAG && open.value === CID_TAG ? cidIn(item) : spelledCid(open)
    }
  } while (stack.length > 0)
  return [...links.values()]
}

/** The records of a batch that link to a blob. */
export function* blobLinksIn(batch: Uint8Array): Generator<RecordLinks, void> {
  for (const entry = new EntryCursor(batch); entry.next();) {
    const links = mayLink(batch, entry.data.start, entry.data.end) ? blobLinksOf(entry.data.view()) : []
    if (links.length > 0) yield [decodeText(entry.key.view()), links]
  }
}
