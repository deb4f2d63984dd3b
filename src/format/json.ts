import { decode } from '@ipld/dag-cbor'
import { base64 } from 'multiformats/bases/base64'
import { CID } from 'multiformats/cid'
import { isMap } from './cbor.ts'
import { FormatError, messageOf } from './errors.ts'

export type Json = null | boolean | number | string | Json[] | { [key: string]: Json }

function toJson(value: unknown): Json {
  if (value instanceof Uint8Array) return { $bytes: base64.baseEncode(value) }
  if (value instanceof CID) return { $link: value.toString() }
  if (Array.isArray(value)) return value.map(toJson)
  if (isMap(value)) return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, toJson(item)]))
  if (typeof value === 'bigint') throw new RangeError(`the integer ${value} is too large for JSON`)
  if (typeof value === 'object' && value !== null) throw new TypeError('a map holds a "__proto__" key')
  return value as Json
}

/** A record in atproto's JSON form, with `$link` and `$bytes`. Throws if its bytes are not DAG-CBOR. */
export function recordToJson(bytes: Uint8Array): Json {
  try {
    return toJson(decode(bytes))
  } catch (cause) {
    throw new FormatError('Malformed', `the record has no JSON form: ${messageOf(cause)}`, { cause })
  }
}
