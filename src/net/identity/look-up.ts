// Look-ups go through our client, and so through its guard, limits and manners.
import type { GetOptions, HttpClient } from '../upstream/client.ts'

export const MAX_DOCUMENT_SIZE = 512 << 10
const MAX_ERROR_SIZE = 4 << 10
const ACCEPT = 'application/did+ld+json, application/json, text/plain'

export interface LookUpAnswer {
  status: 200 | 404 | 410
  body: Uint8Array
}

/** Throws unless the host gives the thing, or says that there is none. */
export async function lookUp(
  client: HttpClient,
  url: URL,
  options: Pick<GetOptions, 'trusted' | 'followRedirects'>,
): Promise<LookUpAnswer> {
  const response = await client.get(url, { lane: 'lookup', accept: ACCEPT, ...options })
  const { status } = response
  if (status === 200) return { status, body: await response.bytes(MAX_DOCUMENT_SIZE) }
  if (status === 404 || status === 410)
    return { status, body: await response.bytes(MAX_ERROR_SIZE).catch(() => new Uint8Array(0)) }
  response.close()
  throw response.unexpected(decodeURIComponent(url.pathname))
}
