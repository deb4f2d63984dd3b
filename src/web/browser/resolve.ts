import { documentOf, documentUrl, type Identity, readDocument } from '../../format/account/did-document.ts'
import { isDid, parseAccount, parseDid } from '../../format/account/parse.ts'
import { urlUnder } from '../../format/account/url.ts'
import { ArgumentError } from '../../format/errors.ts'
import { FetchError, jsonOf, request } from './request.ts'

export interface ResolveOptions {
  /** The gateway's URL. A browser cannot ask DNS, so a handle needs one. */
  gateway?: string
  /** The did:plc directory. Default `https://plc.directory`. */
  plcUrl?: string
  signal?: AbortSignal
}

export interface ResolvedAccount extends Identity {
  signingKey: string
  /** The host that the DID document came from. */
  source: string
}

/** A DID as it is, or the DID that the gateway says a handle points to. */
export async function didOf(name: string, { gateway, signal }: ResolveOptions): Promise<string> {
  if (isDid(name)) return name
  if (gateway === undefined)
    throw new ArgumentError(`the handle ${name} cannot be looked up without a gateway`)
  const { did } = (await jsonOf(
    await request(urlUnder(gateway, `identity/${name}`), signal),
  )) as Partial<Identity>
  return parseDid(String(did))
}

/** Reads an account's key from its DID document, at the directory or the did:web host and not through the gateway. */
export async function resolveAccount(
  account: string,
  options: ResolveOptions = {},
): Promise<ResolvedAccount> {
  const name = parseAccount(account)
  const did = await didOf(name, options)
  const url = documentUrl(did, new URL(options.plcUrl ?? 'https://plc.directory'))
  const { signingKey, ...identity } = readDocument(
    documentOf(did, await jsonOf(await request(url, options.signal))),
  )
  if (name !== did && identity.handle !== name)
    throw new FetchError('RepoNotFound', `${did} does not claim the handle ${name}`)
  if (signingKey === undefined)
    throw new FetchError('InvalidSignature', `the DID document of ${did} holds no signing key`)
  return { ...identity, signingKey, source: url.host }
}
