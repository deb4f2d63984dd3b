// Records as `com.atproto.repo.listRecords` and `getRecord` give them.
import { isValidRecordKey } from '@atproto/syntax'
import { base64, base64url } from 'multiformats/bases/base64'
import { isMap } from '../bytes/cbor.ts'
import { decodeText, encodeText, quote } from '../bytes/text.ts'
import { ArgumentError } from '../errors.ts'
import type { Entries } from './entries.ts'
import { contentOf, recordsIn, type RepoRecord } from './record.ts'

/** Begins the cursor that stands for an rkey which is not valid. No valid one has this character. */
const ESCAPE = '='

function cursorAfter(rkey: string): string {
  return isValidRecordKey(rkey) ? rkey : ESCAPE + base64url.baseEncode(encodeText(rkey))
}

export function rkeyOfCursor(cursor: string): string {
  try {
    const rkey = cursor.startsWith(ESCAPE) ? decodeText(base64url.baseDecode(cursor.slice(1))) : cursor
    if (cursorAfter(rkey) === cursor) return rkey
  } catch {
    // It is not base64, and is refused like any other.
  }
  throw new ArgumentError(`cursor must be a record key, as the page before gives, not ${quote(cursor, 100)}`)
}

/**
 * Stock clients refuse a whole page if one `value` is not an object or one `uri` is malformed. So a record that JSON
 * cannot show as an object gets an empty one beside `error` and `raw`, and an rkey that is not valid stands beside its collection's URI.
 */
export function listedRecord({ did, collection, rkey, cid, bytes }: RepoRecord): string {
  const home = `at://${did}/${collection}`
  const address = isValidRecordKey(rkey) ? { uri: `${home}/${rkey}` } : { uri: home, rkey }
  const { value, error = 'the record is not a map' } = contentOf(bytes)
  const content = isMap(value) ? { value } : { value: {}, error, raw: { $bytes: base64.baseEncode(bytes) } }
  return JSON.stringify({ ...address, cid, ...content })
}

/** Nothing is yielded before the first record has been proven. */
export async function* writePage(
  entries: Entries,
  did: string | undefined,
): AsyncGenerator<Uint8Array, void> {
  const opening = '{"records":['
  let last: string | undefined
  for await (const batch of entries) {
    for (const record of recordsIn(batch, did)) {
      yield encodeText((last === undefined ? opening : ',') + listedRecord(record))
      last = record.rkey
    }
  }
  yield encodeText(last === undefined ? `${opening}]}` : `],"cursor":${JSON.stringify(cursorAfter(last))}}`)
}
