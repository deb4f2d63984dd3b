import { GatewayError } from '../errors.ts'
import { type DidDocument, documentOf, documentUrl } from '../format/account/did-document.ts'
import { parseJson } from '../format/bytes/text.ts'
import type { HttpClient } from '../upstream/client.ts'
import { retryOnce } from '../upstream/retry.ts'
import { lookUp } from './look-up.ts'

export type Fetch = (url: URL, init?: RequestInit) => Promise<Response>

/** For an injected `fetch`. Ours has the client's own. */
const TIMEOUT = 10_000

/** Fetches DID documents. */
export class Documents {
  readonly #directory: URL
  readonly #client: HttpClient
  readonly #fetch: Fetch | undefined

  constructor(plcUrl: string, client: HttpClient, fetch?: Fetch) {
    this.#directory = new URL(plcUrl)
    this.#client = client
    this.#fetch = fetch
  }

  /** The host that a DID's document comes from. */
  sourceOf(did: string): string {
    return documentUrl(did, this.#directory).host
  }

  /** The DID's document, or null if its source says that there is none. */
  async fetch(did: string): Promise<DidDocument | null> {
    try {
      const body = await retryOnce(() => this.#bytes(did))
      return body && documentOf(did, parseJson(body))
    } catch (cause) {
      if (cause instanceof GatewayError) throw cause
      throw new GatewayError(
        'UpstreamFailure',
        `${this.sourceOf(did)} gave no valid DID document for ${did}`,
        { cause },
      )
    }
  }

  async #bytes(did: string): Promise<Uint8Array | null> {
    const url = documentUrl(did, this.#directory)
    if (!this.#fetch)
      return lookUp(this.#client, url, { trusted: did.startsWith('did:plc:'), followRedirects: false })
    const response = await this.#fetch.call(null, url, {
      redirect: 'error',
      headers: { accept: 'application/did+ld+json,application/json' },
      signal: AbortSignal.timeout(TIMEOUT),
    })
    const bytes = new Uint8Array(await response.arrayBuffer())
    if (response.ok) return bytes
    if (response.status === 404 || response.status === 410) return null
    throw new Error(`HTTP ${response.status}`)
  }
}
