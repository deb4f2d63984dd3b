import { isValidTld } from '@atproto/syntax'
import { codeOf, GatewayError, hasCode } from '../../runtime/errors.ts'
import type { Identity } from '../../format/account/did-document.ts'
import { urlUnder } from '../../format/account/url.ts'
import { isMap } from '../../format/bytes/cbor.ts'
import { decodeText, parseJson, parseJsonIfAny } from '../../format/bytes/text.ts'
import type { HttpClient } from '../upstream/client.ts'
import { isNoSuchName, textRecordsOf } from '../upstream/names.ts'
import type { Patience } from '../upstream/patience.ts'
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
  const { status, body } = await lookUp(client, new URL(`https://${handle}/.well-known/atproto-did`), {
    followRedirects: true,
  })
  const line = decodeText(body).split('\n')[0].trim()
  return status === 200 && line.startsWith('did:') ? line : undefined
}

/** Whether a failed look-up leaves it open where the handle points. */
function isInconclusive(error: Error): boolean {
  if (isNoSuchName(error) || isNoSuchName(error.cause)) return false
  if (hasCode(error, 'UpstreamFailure')) return error.passing || error.retryAt !== undefined
  return !hasCode(error, 'ForbiddenUpstream')
}

/** Asks DNS and `/.well-known` at once. DNS has the first word. */
async function askBoth(handle: string, client: HttpClient): Promise<string | undefined> {
  const failures: (Error & { retryAt?: number })[] = []
  const [byDns, byHttp] = [inTextRecord(handle), inWellKnown(handle, client)].map((asking) =>
    asking.catch((error: Error) => void (isInconclusive(error) && failures.push(error))),
  )
  const did = (await byDns) ?? (await byHttp)
  if (did !== undefined || failures.length === 0) return did
  // Of the two, the one that names a time knows better when to ask again.
  const { message, retryAt } = failures.find(({ retryAt }) => retryAt !== undefined) ?? failures[0]
  throw new GatewayError('UpstreamFailure', `the handle ${handle} could not be looked up: ${message}`, {
    retryAt,
    passing: !failures.some(
      (failure) => hasCode(failure, 'UpstreamTimeout') || codeOf(failure) === 'ETIMEOUT',
    ),
  })
}

export async function resolveHandle(
  handle: string,
  client: HttpClient,
  patience: Patience,
): Promise<string | undefined> {
  if (!isValidTld(handle)) return undefined
  return patience.persist({ host: handle, subject: handle, kind: 'lookup' }, () => askBoth(handle, client))
}

/**
 * No name server knows a handle under `.test`, which is reserved for networks of one's own, so there the gateway is
 * asked. It is never asked about a real handle, as it could name any DID that claims one.
 */
export function handlesThrough(gateway: string, client: HttpClient, patience: Patience): ResolveHandle {
  const askGateway = async (handle: string): Promise<string | undefined> => {
    const { status, body } = await lookUp(client, urlUnder(gateway, `identity/${handle}`), { trusted: true })
    const json = status === 200 && parseJson(body)
    return isMap(json) && typeof json.did === 'string' ? json.did : undefined
  }
  return async (handle) =>
    (handle.endsWith('.test') ? await askGateway(handle).catch(() => undefined) : undefined) ??
    resolveHandle(handle, client, patience)
}

/** The same for an account's PDS, in a network of one's own. Undefined for any other handle, or if it does not say. */
export async function handleAtPds(
  { handle, pds }: Identity,
  client: HttpClient,
): Promise<string | undefined> {
  if (!handle?.endsWith('.test') || pds === undefined) return undefined
  const url = urlUnder(pds, 'xrpc/com.atproto.identity.resolveHandle')
  url.searchParams.set('handle', handle)
  const answer = await lookUp(client, url, {}).catch(() => undefined)
  const json = answer?.status === 200 && parseJsonIfAny(answer.body)
  return isMap(json) && typeof json.did === 'string' ? json.did : undefined
}
