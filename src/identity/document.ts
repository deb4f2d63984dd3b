import { type DidDocument, getHandle, getKey, getPds } from '@atproto/identity'
import { isValidHandle } from '@atproto/syntax'
import { GatewayError } from '../errors.ts'
import { isSigningKey } from '../format/signature.ts'
import type { Origin } from '../upstream/sync.ts'

/** What we keep of a DID document. Each part is checked, so it is small and safe to show. */
export interface Identity {
  did: string
  /** As the document claims it: nothing has checked that the handle points back. */
  handle?: string
  pds?: string
  signingKey?: string
}

function signingKeyIn(document: DidDocument): string | undefined {
  const method = document.verificationMethod?.find(
    ({ id }) => id === '#atproto' || id === `${document.id}#atproto`,
  )
  try {
    // A Multikey is a did:key already. The library would decompress the point only to compress it again.
    const key = method?.type === 'Multikey' ? `did:key:${method.publicKeyMultibase}` : getKey(document)
    return key !== undefined && isSigningKey(key) ? key : undefined
  } catch {
    return undefined
  }
}

export function readDocument(document: DidDocument): Identity {
  const handle = getHandle(document)?.toLowerCase()
  const pds = URL.parse(getPds(document) ?? '')?.origin
  return {
    did: document.id,
    handle: isValidHandle(handle) ? handle : undefined,
    pds: pds !== undefined && pds.length <= 300 ? pds : undefined,
    signingKey: signingKeyIn(document),
  }
}

export function originOf({ did, pds }: Identity): Origin {
  if (pds === undefined)
    throw new GatewayError('RepoNotFound', `the DID document of ${did} names no HTTP(S) PDS`)
  return { did, url: pds }
}

export function signingKeyOf({ did, signingKey }: Identity): string {
  if (signingKey !== undefined) return signingKey
  throw new GatewayError('InvalidSignature', `the DID document of ${did} holds no k256 or p256 signing key`)
}
