// Look-ups go through our client, and so through its guard, limits and manners.
import type { GetOptions, HttpClient } from '../upstream/client.ts'

const MAX_DOCUMENT_SIZE = 512 << 10
const ACCEPT = 'application/did+ld+json, application/json, text/plain'

/** The body, or null if the host says that there is none. */
export async function lookUp(
  client: HttpClient,
  url: URL,
  options: Pick<GetOptions, 'trusted' | 'followRedirects'>,
): Promise<Uint8Array | null> {
  const response = await client.get(url, { lane: 'lookup', accept: ACCEPT, ...options })
  if (response.status === 200) return response.bytes(MAX_DOCUMENT_SIZE)
  response.close()
  if (response.status === 404 || response.status === 410) return null
  throw response.unexpected(decodeURIComponent(url.pathname))
}
