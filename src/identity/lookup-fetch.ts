import type { HttpClient } from '../upstream/client.ts'

const MAX_DOCUMENT_SIZE = 512 << 10

export type Fetch = (url: URL, init?: RequestInit) => Promise<Response>

/** A `fetch` for @atproto/identity that goes through our client, and so through its guard, limits and manners. */
export function lookupFetch(client: HttpClient, trusted: boolean): Fetch {
  return async (url, init) => {
    const response = await client.get(url, {
      lane: 'lookup',
      accept: 'application/did+ld+json, application/json, text/plain',
      trusted,
      followRedirects: init?.redirect === 'follow',
    })
    if (response.status === 200) return new Response((await response.bytes(MAX_DOCUMENT_SIZE)) as BodyInit)
    response.close()
    // The library reads any failure of a did:web host as "not found", so only these two may reach it.
    if (response.status === 404 || response.status === 410) return new Response(null, { status: 404 })
    throw response.unexpected(decodeURIComponent(url.pathname))
  }
}
