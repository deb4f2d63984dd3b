import { isValidHandle } from '@atproto/syntax'
import { base58btc } from 'multiformats/bases/base58'
import { isMap } from '../bytes/cbor.ts'
import { memoized } from '../bytes/memo.ts'
import { isSigningKey, MULTICODECS } from './did-key.ts'

// A DID document may hold much that atproto does not use, in any shape. Only the parts that it does use are read.
export type DidDocument = Record<string, unknown> & { id: string }

/** What we keep of a DID document. Each part is checked, so it is small and safe to show. */
export interface Identity {
  did: string
  /** As the document claims it: nothing has checked that the handle points back. */
  handle?: string
  pds?: string
  signingKey?: string
  /** @internal The document and the directory's stream disagree on the key, so it has to be looked up again. */
  contradictsStream?: true
}

/** How long a DID's document, and so its key, is believed. */
export const KEY_LIFETIME = 5 * 60_000

const hostIn = memoized((url) => URL.parse(url)?.host ?? '')

/** The name under which an account's PDS is queued for and retried, whether or not a gateway stands before it. */
export function hostOf({ pds }: Identity): string {
  return hostIn(pds ?? '')
}

/** Older documents give a bare point, compressed or not. These are the multicodec prefixes that it lacks. */
const LEGACY_KEY_TYPES = new Map<unknown, number[]>([
  ['EcdsaSecp256k1VerificationKey2019', MULTICODECS.k256],
  ['EcdsaSecp256r1VerificationKey2019', MULTICODECS.p256],
])

export function documentUrl(did: string, directory: URL): URL {
  if (did.startsWith('did:web:')) {
    const host = decodeURIComponent(did.slice('did:web:'.length))
    return new URL(`${/^localhost(:|$)/i.test(host) ? 'http' : 'https'}://${host}/.well-known/did.json`)
  }
  return new URL(`${directory.origin}${directory.pathname.replace(/\/+$/, '')}/${encodeURIComponent(did)}`)
}

export function documentOf(did: string, json: unknown): DidDocument {
  if (isMap(json) && json.id === did) return json as DidDocument
  throw new Error(`the answer is not the DID document of ${did}`)
}

function listOf(value: unknown): unknown[] {
  return Array.isArray(value) ? value : []
}

function itemOf(document: DidDocument, list: string, id: string): Record<string, unknown> | undefined {
  return listOf(document[list])
    .filter(isMap)
    .find((item) => item.id === id || item.id === document.id + id)
}

export function pdsServiceOf(document: DidDocument): Record<string, unknown> | undefined {
  const service = itemOf(document, 'service', '#atproto_pds')
  return service?.type === 'AtprotoPersonalDataServer' ? service : undefined
}

function signingKeyIn(document: DidDocument): string | undefined {
  const { type, publicKeyMultibase: text } = itemOf(document, 'verificationMethod', '#atproto') ?? {}
  if (typeof text !== 'string' || !/^z[1-9A-HJ-NP-Za-km-z]{40,100}$/.test(text)) return undefined
  if (type === 'Multikey') return `did:key:${text}`
  const prefix = LEGACY_KEY_TYPES.get(type)
  const point = base58btc.decode(text)
  const compressed = point.length === 65 ? [2 + (point[64] & 1), ...point.subarray(1, 33)] : point
  return prefix && `did:key:${base58btc.encode(Uint8Array.of(...prefix, ...compressed))}`
}

export function readDocument(document: DidDocument): Identity {
  const handle = listOf(document.alsoKnownAs)
    .map((alias) =>
      typeof alias === 'string' && alias.startsWith('at://') ? alias.slice(5).toLowerCase() : '',
    )
    .find((claimed): boolean => isValidHandle(claimed))
  const endpoint = pdsServiceOf(document)?.serviceEndpoint
  const pds =
    typeof endpoint === 'string' && /^https?:\/\//.test(endpoint) ? URL.parse(endpoint)?.origin : undefined
  const key = signingKeyIn(document)
  return {
    did: document.id,
    handle,
    pds: pds !== undefined && pds.length <= 300 ? pds : undefined,
    signingKey: key !== undefined && isSigningKey(key) ? key : undefined,
  }
}

/** A document that says what the identity does, for when the real one cannot be had. */
export function documentFor({ did, handle, pds, signingKey }: Identity): DidDocument {
  const publicKeyMultibase = signingKey?.slice('did:key:'.length)
  return {
    id: did,
    alsoKnownAs: handle ? [`at://${handle}`] : [],
    verificationMethod: signingKey
      ? [{ id: `${did}#atproto`, type: 'Multikey', controller: did, publicKeyMultibase }]
      : [],
    service: pds ? [{ id: '#atproto_pds', type: 'AtprotoPersonalDataServer', serviceEndpoint: pds }] : [],
  }
}
