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

export interface Translation {
  isLive: boolean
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

let lastCollection = ''

/** Records come in runs of one collection, and the check is slow. */
function isCollection(name: string): boolean {
  if (name === '' || (name !== lastCollection && !isValidNsid(name))) return false
  lastCollection = name
  return true
}

/** Undefined for a line that the protocol has no event for. */
export function eventOf(
  id: number,
  line: string,
  { isLive, handleOf, onUnsendable }: Translation,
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
  // None of these can hold a character that JSON escapes.
  const head = `{"id":${id},"type":"record","record":{"live":${isLive},"did":"${did}","rev":"${rev}","collection":"${collection}","rkey":"${rkey}","action":"${action}"`
  if (action === 'delete') return `${head}}}`
  const record = isReadable(change.value, line.length)
    ? `,"record":${line.slice(line.indexOf(VALUE) + VALUE.length, -1)}`
    : ''
  return `${head}${record},"cid":"${cid}"}}`
}
