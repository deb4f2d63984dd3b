import { base64 } from 'multiformats/bases/base64'
import { isMap } from '../bytes/cbor.ts'
import { formatCid } from '../bytes/cid.ts'
import { sha256 } from '../bytes/digest.ts'
import { decodeText, printable, quote } from '../bytes/text.ts'
import { FormatError, messageOf } from '../errors.ts'
import { type JsonObject, recordToJson } from '../json.ts'
import { EntryCursor } from './entries.ts'

export interface RepoRecord {
  /** `collection/rkey` */
  key: string
  collection: string
  rkey: string
  cid: string
  /** The record as it was signed, normally DAG-CBOR. */
  bytes: Uint8Array
  /** Undefined, like `uri`, in an archive that has no commit. */
  did: string | undefined
  uri: string | undefined
  /** In atproto's JSON form, decoded when first read. That throws a `FormatError` if it is not a map that JSON can show. */
  readonly value: JsonObject
}

/** Repos hold odd keys: one with no slash is all collection, and any further slash is the rkey's. */
export function splitKey(key: string): [collection: string, rkey: string] {
  const slash = key.indexOf('/')
  return slash < 0 ? [key, ''] : [key.slice(0, slash), key.slice(slash + 1)]
}

export class LazyRecord implements RepoRecord {
  key: string
  collection: string
  rkey: string
  cid: string
  bytes: Uint8Array
  did: string | undefined
  uri: string | undefined
  #value: JsonObject | undefined

  constructor(entry: EntryCursor, did: string | undefined) {
    this.key = decodeText(entry.key.view())
    ;[this.collection, this.rkey] = splitKey(this.key)
    this.bytes = entry.data.view().slice()
    this.cid = formatCid(sha256(this.bytes))
    this.did = did
    this.uri = did && `at://${did}/${this.key}`
  }

  get value(): JsonObject {
    const value = this.#value ?? recordToJson(this.bytes)
    if (isMap(value)) return (this.#value = value)
    throw new FormatError('Malformed', `record ${quote(this.key)} is not a map`)
  }

  /** What `JSON.stringify` shows: the record's line, as `cat` prints it. */
  toJSON(): object {
    return lineFieldsOf(this)
  }
}

export function* recordsIn(batch: Uint8Array, did: string | undefined): Generator<RepoRecord, void> {
  for (const entry = new EntryCursor(batch); entry.next();) yield new LazyRecord(entry, did)
}

/** `value`, or `error` and `raw` for a record that JSON cannot show. */
export function contentOf(bytes: Uint8Array): JsonObject {
  try {
    return { value: recordToJson(bytes) }
  } catch (error) {
    return { error: messageOf(error), raw: { $bytes: base64.baseEncode(bytes) } }
  }
}

/** JSON leaves some controls as they are. Escaped, they are the same JSON and safe on a terminal. */
export function jsonLine(fields: object): string {
  return `${printable(JSON.stringify(fields))}\n`
}

function lineFieldsOf({ did, key, collection, rkey, uri, cid, bytes }: RepoRecord): object {
  return { did, key, collection, rkey, uri, cid, ...contentOf(bytes) }
}

export function recordLine(record: RepoRecord): string {
  return jsonLine(lineFieldsOf(record))
}
