import { isValidNsid, isValidRecordKey } from '@atproto/syntax'
import { base32 } from 'multiformats/bases/base32'
import { parseCid } from '../src/format/bytes/cid.ts'
import { quote } from '../src/format/bytes/text.ts'
import { ArgumentError } from '../src/format/errors.ts'

/** `[]`, `[collection]` or `[collection, rkey]`, checked. */
export function repoPath(collection?: string, rkey?: string): string[] {
  if (collection !== undefined && !isValidNsid(collection)) {
    throw new ArgumentError(`collection ${quote(collection, 100)} is not an NSID`)
  }
  if (rkey !== undefined && !isValidRecordKey(rkey))
    throw new ArgumentError(`rkey ${quote(rkey, 100)} is not a record key`)
  return [collection, rkey].filter((segment) => segment !== undefined)
}

/** The CID in its usual spelling. */
export function cidParam(text: string): string {
  const cid = parseCid(text)?.toV1()
  if (!cid) throw new ArgumentError(`${quote(text, 100)} is not a CID`)
  return cid.toString(base32)
}

/** A mirror's lists are in the order of DIDs, and any DID, or the start of one, is a place in them. */
export function cursorParam(text: string): string {
  if (/^did:[\x21-\x7e]*$/.test(text)) return text
  throw new ArgumentError(`cursor must be a DID, as the page before gives, not ${quote(text, 100)}`)
}
