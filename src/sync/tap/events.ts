// Turns the outbox's change lines into Tap's events.
import { jsonToLex } from '@atproto/lex-json'
import { isValidNsid, isValidRecordKey } from '@atproto/syntax'
import { isPassingStatus } from '../../format/account/status.ts'
import { isMap } from '../../format/bytes/cbor.ts'
import type { JsonObject } from '../../format/json.ts'
import type { IdentityChange, SyncChange } from '../api.ts'

const STATUSES = ['takendown', 'suspended', 'deactivated', 'deleted']
const VALUE = ',"value":'
/** The official client parses a record recursively, so a deeper one could overflow its stack. */
const MAX_DEPTH = 500

/** A created or updated record whose fields need no escapes. It captures all but the URI, and the value only as text. */
const PLAIN_WRITE =
  /^\{"action":"(create|update)","did":"([^"\\]*)","rev":"([^"\\]*)","key":"[^"\\]*","collection":"([^"\\]*)","rkey":"([^"\\]*)","uri":"[^"\\]*","cid":"(\w*)","value":(?=\{)/
/**
 * Whatever in a value's JSON could make the official client refuse it: a key with a `$` other than an ordinary `$type`,
 * `__proto__`, and a number that may not be a safe integer. Text that only looks like one of them costs a parse.
 */
const MAY_BE_REFUSED = /"\$(?!type":"(?!"|blob"))|__proto__|[:,[]-?(?:\d{16}|\d+[.e][-+\de]+[,\]}])/

export interface Translation {
  handleOf(this: void, did: string): string
  /** Called for a record that is skipped, as its collection or rkey is not valid. */
  onUnsendable(this: void, uri: string): void
}

function isShallow(value: unknown, depth: number): boolean {
  if (typeof value !== 'object' || value === null) return true
  return depth > 0 && Object.values(value).every((item) => isShallow(item, depth - 1))
}

/** The official client never acks an event that it cannot parse, so its own parser is asked first. */
function isReadable(value: JsonObject | undefined, size: number): boolean {
  if (!isMap(value) || '$link' in value || '$bytes' in value) return false
  if (size > 2 * MAX_DEPTH && !isShallow(value, MAX_DEPTH)) return false
  try {
    jsonToLex(value, { strict: true })
    return true
  } catch {
    return false
  }
}

function identityEvent(id: number, did: string, handle: string, status: string): string {
  return JSON.stringify({
    id,
    type: 'identity',
    identity: { did, handle, is_active: status === 'active', status },
  })
}

/** The check is slow, and few names are in use. */
const validCollections = new Set<string>()
const MAX_COLLECTIONS = 1000

function isCollection(name: string): boolean {
  if (validCollections.has(name)) return true
  if (!isValidNsid(name)) return false
  if (validCollections.size === MAX_COLLECTIONS) validCollections.clear()
  // A copy, since a part of a string keeps all of that string in memory.
  validCollections.add(Buffer.from(name).toString())
  return true
}

interface RecordFields {
  action: string
  did: string
  rev: string
  collection: string
  rkey: string
  cid: string
}

/** None of the fields can hold a character that JSON escapes. `value` is JSON. */
function recordEvent(id: number, isLive: boolean, fields: RecordFields, value: string | undefined): string {
  const { action, did, rev, collection, rkey, cid } = fields
  const head = `{"id":${id},"type":"record","record":{"live":${isLive},"did":"${did}","rev":"${rev}","collection":"${collection}","rkey":"${rkey}","action":"${action}"`
  if (action === 'delete') return `${head}}}`
  return `${head}${value === undefined ? '' : `,"record":${value}`},"cid":"${cid}"}}`
}

/** Nearly every line is of this kind, and is not parsed. Undefined for any other. */
function plainEventOf(id: number, line: string, isLive: boolean): string | undefined {
  const match = PLAIN_WRITE.exec(line)
  if (!match) return undefined
  const { 1: action, 2: did, 3: rev, 4: collection, 5: rkey, 6: cid } = match
  const value = line.slice(match[0].length, -1)
  if (value.length > 2 * MAX_DEPTH || MAY_BE_REFUSED.test(value)) return undefined
  if (!isCollection(collection) || !isValidRecordKey(rkey)) return undefined
  return recordEvent(id, isLive, { action, did, rev, collection, rkey, cid }, value)
}

/** A character for each byte. Lines are read as that, so that the bytes of most are passed on with no decoding. */
export function latin1Of(bytes: Uint8Array): string {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('latin1')
}

/** `line` is from `latin1Of`. Undefined for a line that the protocol has no event for. */
export function eventOf(
  id: number,
  line: string,
  isLive: boolean,
  translation: Translation,
): Buffer | undefined {
  const plain = plainEventOf(id, line, isLive)
  if (plain !== undefined) return Buffer.from(plain, 'latin1')
  const text = parsedEventOf(id, Buffer.from(line, 'latin1').toString(), isLive, translation)
  return text === undefined ? undefined : Buffer.from(text)
}

function parsedEventOf(
  id: number,
  line: string,
  isLive: boolean,
  { handleOf, onUnsendable }: Translation,
): string | undefined {
  const change = JSON.parse(line) as SyncChange | IdentityChange
  const { did, action } = change
  if (action === 'identity') return identityEvent(id, did, change.handle, 'active')
  if (action === 'account') {
    if (isPassingStatus(change.status)) return undefined
    return identityEvent(
      id,
      did,
      handleOf(did),
      STATUSES.includes(change.status) ? change.status : 'deactivated',
    )
  }
  const { key, rev = '', cid, uri } = change
  const slash = key.indexOf('/')
  const [collection, rkey] = [key.slice(0, Math.max(slash, 0)), key.slice(slash + 1)]
  if (!isCollection(collection) || !isValidRecordKey(rkey)) return void onUnsendable(uri)
  const hasValue = action !== 'delete' && isReadable(change.value, line.length)
  const value = hasValue ? line.slice(line.indexOf(VALUE) + VALUE.length, -1) : undefined
  return recordEvent(id, isLive, { action, did, rev, collection, rkey, cid }, value)
}
