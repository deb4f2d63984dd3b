import { isValidTld } from '@atproto/syntax'
import { hasCode } from '../errors.ts'
import { decodeText } from '../format/bytes/text.ts'
import type { HttpClient } from '../upstream/client.ts'
import { isNoSuchName, textRecordsOf } from '../upstream/names.ts'
import { upstreamFailure } from '../upstream/response.ts'
import { lookUp } from './look-up.ts'

/** The DID that a handle points to, or undefined if it points to none. */
export type ResolveHandle = (handle: string) => Promise<string | undefined>

async function inTextRecord(handle: string): Promise<string | undefined> {
  const claims = (await textRecordsOf(`_atproto.${handle}`))
    .map((parts) => parts.join(''))
    .filter((text) => text.startsWith('did='))
  return claims.length === 1 ? claims[0].slice('did='.length) : undefined
}

async function inWellKnown(handle: string, client: HttpClient): Promise<string | undefined> {
  const body = await lookUp(client, new URL(`https://${handle}/.well-known/atproto-did`), {
    followRedirects: true,
  })
  const line = body && decodeText(body).split('\n')[0].trim()
  return line?.startsWith('did:') ? line : undefined
}

/** Whether a failed look-up leaves it open where the handle points. */
function isInconclusive(error: Error): boolean {
  if (isNoSuchName(error) || isNoSuchName(error.cause)) return false
  return hasCode(error, 'UpstreamFailure') ? error.passing : !hasCode(error, 'ForbiddenUpstream')
}

/** Asks DNS and `/.well-known` at once. DNS has the first word. */
export async function resolveHandle(handle: string, client: HttpClient): Promise<string | undefined> {
  if (!isValidTld(handle)) return undefined
  let failure: Error | undefined
  const [byDns, byHttp] = [inTextRecord(handle), inWellKnown(handle, client)].map((asking) =>
    asking.catch((error: Error) => void (isInconclusive(error) && (failure ??= error))),
  )
  const did = (await byDns) ?? (await byHttp)
  if (did !== undefined || !failure) return did
  throw upstreamFailure(`the handle ${handle} could not be looked up: ${failure.message}`)
}
