import { GatewayError } from '../errors.ts'
import type { Identity } from '../format/account/did-document.ts'
import type { Origin } from '../upstream/sync.ts'

export function originOf({ did, pds }: Identity): Origin {
  if (pds === undefined)
    throw new GatewayError('RepoNotFound', `the DID document of ${did} names no HTTP(S) PDS`)
  return { did, url: pds }
}

export function signingKeyOf({ did, signingKey }: Identity): string {
  if (signingKey !== undefined) return signingKey
  throw new GatewayError('InvalidSignature', `the DID document of ${did} holds no k256 or p256 signing key`)
}
