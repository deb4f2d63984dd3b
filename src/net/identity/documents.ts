import { timeout } from '../../runtime/clock.ts'
import { GatewayError } from '../../runtime/errors.ts'
import { type DidDocument, documentOf, documentUrl } from '../../format/account/did-document.ts'
import { isMap } from '../../format/bytes/cbor.ts'
import { bodyOf } from '../../format/bytes/response-body.ts'
import { parseJson } from '../../format/bytes/text.ts'
import { FormatError } from '../../format/errors.ts'
import type { HttpClient } from '../upstream/client.ts'
import type { Patience } from '../upstream/patience.ts'
import { type LookUpAnswer, lookUp, MAX_DOCUMENT_SIZE } from './look-up.ts'

export type Fetch = (url: URL, init?: RequestInit) => Promise<Response>

/** For an injected `fetch`. Ours has the client's own. */
const TIMEOUT = 10_000

/** Why there is no document. Any stopped proxy can make a DID `unknown`, so only a `tombstone` says that it has gone. */
export type Absence = 'tombstone' | 'unknown'

function isTombstone({ status, body }: LookUpAnswer): boolean {
  if (status === 410) return true
  try {
    const json = parseJson(body)
    return isMap(json) && typeof json.message === 'string' && json.message.startsWith('DID not available')
  } catch {
    return false
  }
}

/** A look-up through an injected `fetch`. */
export async function fetchAnswer(fetch: Fetch, url: URL, did: string, limit: number): Promise<LookUpAnswer> {
  const response = await fetch(url, {
    redirect: 'error',
    headers: { accept: 'application/did+ld+json,application/json' },
    signal: timeout(TIMEOUT),
  })
  const { ok, status } = response
  const body = await bodyOf(response, limit)
  if (ok) return { status: 200, body }
  if (status === 404 || status === 410) return { status, body }
  throw new GatewayError('UpstreamFailure', `${url.host} answered HTTP ${status} for ${did}`, {
    passing: status >= 500 || status === 429,
    status,
  })
}

/** Fetches DID documents. */
export class Documents {
  readonly #directory: URL
  readonly #client: HttpClient
  readonly #patience: Patience
  readonly #fetch: Fetch | undefined

  constructor(plcUrl: string, client: HttpClient, patience: Patience, fetch?: Fetch) {
    this.#directory = new URL(plcUrl)
    this.#client = client
    this.#patience = patience
    this.#fetch = fetch
  }

  /** The host that a DID's document comes from. */
  sourceOf(did: string): string {
    return did.startsWith('did:web:') ? documentUrl(did, this.#directory).host : this.#directory.host
  }

  async fetch(did: string): Promise<DidDocument | Absence> {
    try {
      const call = { host: this.sourceOf(did), subject: did, kind: 'lookup' } as const
      const answer = await this.#patience.persist(call, () => this.#ask(did))
      if (answer.status === 200) return documentOf(did, parseJson(answer.body))
      return did.startsWith('did:plc:') && isTombstone(answer) ? 'tombstone' : 'unknown'
    } catch (cause) {
      if (cause instanceof GatewayError) throw cause
      const reason = cause instanceof FormatError ? `: ${cause.message}` : ''
      throw new GatewayError(
        'UpstreamFailure',
        `${this.sourceOf(did)} gave no valid DID document for ${did}${reason}`,
        { cause },
      )
    }
  }

  #ask(did: string): Promise<LookUpAnswer> {
    const url = documentUrl(did, this.#directory)
    if (!this.#fetch)
      return lookUp(this.#client, url, { trusted: did.startsWith('did:plc:'), followRedirects: false })
    return fetchAnswer(this.#fetch, url, did, MAX_DOCUMENT_SIZE)
  }
}
