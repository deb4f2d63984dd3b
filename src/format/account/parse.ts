import { isValidDid, isValidHandle } from '@atproto/syntax'
import { quote } from '../bytes/text.ts'
import { ArgumentError } from '../errors.ts'

const WEB_HOST = /^did:web:[a-z0-9]([a-z0-9.-]*[a-z0-9])?(%3A\d{1,5})?$/i

/** Checks that the text is a did:plc or a did:web that atproto allows, and returns it. */
export function parseDid(text: string): string {
  // One decoding too many, as in an unescaped URL, turns a did:web's port into what looks like a path.
  const did = text.replace(/^(did:web:[^:]+)(?::|%3a)(\d+)$/, '$1%3A$2')
  if (!isValidDid(did)) throw new ArgumentError(`${quote(text, 100)} is not a valid DID`)
  if (did.startsWith('did:plc:') || WEB_HOST.test(did)) return did
  throw new ArgumentError(
    did.startsWith('did:web:')
      ? `${quote(did, 100)} is not supported: a did:web must be a host name, with no path`
      : `the DID method of ${quote(did, 100)} is not supported: only did:plc and did:web are`,
  )
}

/** Whether the text is a DID that `parseDid` returns as it is. */
export function isSupportedDid(text: string): boolean {
  return isValidDid(text) && (text.startsWith('did:plc:') || (WEB_HOST.test(text) && !/%3a/.test(text)))
}

export function decodeOnce(text: string): string {
  try {
    return decodeURIComponent(text)
  } catch {
    return text
  }
}

/** The account in an `at://` URI, in any app's link to one or to a profile, or in a link to a handle's own site. */
const LINKS = [
  /^at:\/\/?([^/?#]*)/i,
  /^(?:https?:\/\/?)?[\w.-]+(?::\d+)?\/(?:[^?#]*?\/)?(?:at(?::|%3A)?\/\/?|profile\/)([^/?#]*)/i,
  /^https?:\/\/?[^/]+\/(?:[^?#]*?\/)?(did(?::|%3A)[^/?#]*)/i,
  /^https?:\/\/?([^/?#]*)\/?(?:[?#].*)?$/i,
]

/** A DID or a lower-case handle, from an account as people type or paste it. */
export function parseAccount(typed: string): string {
  // Handles copied from the Bluesky app come wrapped in invisible direction marks.
  let text = typed.replace(/\p{Cf}/gu, '').trim()
  if (/^(%40|(at|did)%3A)/i.test(text)) text = decodeOnce(text).trim()
  const link = LINKS.map((pattern) => pattern.exec(text)).find(Boolean)
  if (link) text = /^did%3A/i.test(link[1]) ? decodeOnce(link[1]) : link[1]
  text = text.replace(/^@\s*/, '')
  // Phones capitalise a first letter, and spreadsheets may do so to all.
  if (/^DID:(PLC|WEB):/.test(text)) text = text.toLowerCase()
  if (/^did:/i.test(text)) return parseDid(text.replace(/^did:\w+:/i, (method) => method.toLowerCase()))
  const handle = text.toLowerCase()
  if (isValidHandle(handle)) return handle
  throw new ArgumentError(`${quote(typed, 100)} is neither a DID nor a handle such as alice.example.com`)
}

export function isDid(account: string): boolean {
  return account.startsWith('did:')
}
