// How @atproto/identity reaches the network: through our client, and so through its guard, limits and manners.
import { DidPlcResolver } from '@atproto/identity'
import { parseJson } from '../format/text.ts'
import type { GetOptions, HttpClient } from '../upstream/client.ts'

const MAX_DOCUMENT_SIZE = 512 << 10
const ACCEPT = 'application/did+ld+json, application/json, text/plain'

export type Fetch = (url: URL, init?: RequestInit) => Promise<Response>

/** The body, or null if the host says that there is none. */
async function lookUp(
  client: HttpClient,
  url: URL,
  options: Pick<GetOptions, 'trusted' | 'followRedirects'>,
): Promise<Uint8Array | null> {
  const response = await client.get(url, { lane: 'lookup', accept: ACCEPT, ...options })
  if (response.status === 200) return response.bytes(MAX_DOCUMENT_SIZE)
  response.close()
  // The library reads any failure of a did:web host as "not found", so only these two may reach it.
  if (response.status === 404 || response.status === 410) return null
  throw response.unexpected(decodeURIComponent(url.pathname))
}

export function lookupFetch(client: HttpClient): Fetch {
  return async (url, init) => {
    const body = await lookUp(client, url, { followRedirects: init?.redirect === 'follow' })
    return new Response(body as BodyInit | null, { status: body ? 200 : 404 })
  }
}

/** The operator's directory. Every cold repo asks it, so it does without the cost of a `Response`. */
export class Directory extends DidPlcResolver {
  readonly #client: HttpClient

  constructor(plcUrl: string, client: HttpClient) {
    super(plcUrl, 0)
    this.#client = client
  }

  override async resolveNoCheck(did: string): Promise<unknown> {
    const url = new URL(`/${encodeURIComponent(did)}`, this.plcUrl)
    const body = await lookUp(this.#client, url, { trusted: true, followRedirects: false })
    return body && parseJson(body)
  }
}
