import { jsonOf, request } from '../browser/request.ts'
import { didOf } from '../browser/resolve.ts'
import type { Identity } from '../../format/account/did-document.ts'
import { isSigningKey } from '../../format/account/did-key.ts'
import { isDid, parseDid } from '../../format/account/parse.ts'
import { urlUnder } from '../../format/account/url.ts'
import { ArgumentError } from '../../format/errors.ts'
import type { FormatName } from '../../format/repo/archive.ts'
import type { CollectionSize } from '../../format/repo/tally.ts'

/** The answer of `/repos/{account}.json`, less its sizes. */
export interface Repo {
  did: string
  pds: string | null
  rev: string | null
  commit: string
  records: number
  collections: Record<string, CollectionSize>
  confirmedAt: string | null
  /** Only the viewer of a folder gives these two. */
  status?: string
  slices?: string[]
}

/** What serves the page: a gateway, or the viewer of a folder. */
export type SourceKind = 'gateway' | 'mirror' | 'folder' | 'backup'

export function isOfFolder(kind: SourceKind): boolean {
  return kind === 'folder' || kind === 'backup'
}

export type Sizes = Record<FormatName, { identity: number; zstd: number }>

export function repoUrl(gateway: string, account: string, suffix: string): URL {
  return urlUnder(gateway, `repos/${encodeURIComponent(account).replaceAll('%3A', ':')}${suffix}`)
}

export async function jsonAt<T>(url: URL, signal?: AbortSignal): Promise<T> {
  return (await jsonOf(await request(url, signal))) as T
}

export function identityOf(
  gateway: string,
  account: string,
  signal?: AbortSignal,
): Promise<Identity & { source: string }> {
  return jsonAt(urlUnder(gateway, `identity/${encodeURIComponent(account)}`), signal)
}

export async function describeRepo(
  gateway: string,
  account: string,
  signal?: AbortSignal,
): Promise<Repo & { headers: Headers }> {
  const response = await request(repoUrl(gateway, account, '.json?sizes=false'), signal)
  return { ...((await jsonOf(response)) as Repo), headers: response.headers }
}

/** This costs the gateway a pass over the repo. */
export async function sizesOf(gateway: string, did: string, signal: AbortSignal): Promise<Sizes> {
  return (await jsonAt<{ sizes: Sizes }>(repoUrl(gateway, did, '.json'), signal)).sizes
}

/** Where the page is served from, and the key that the user has typed, if any. */
export interface Trust {
  gateway: string
  kind: SourceKind
  typedKey: string
}

export interface Key {
  did: string
  key: string | undefined
  /** Where the key came from and what is left to trust, or why there is none. */
  story: string
}

const LEFT_TO_TRUST =
  'This page’s own code comes from the gateway, and no signature can show that a commit is the latest.'

export async function findKey(account: string, { gateway, kind, typedKey }: Trust): Promise<Key> {
  if (typedKey && !isSigningKey(typedKey))
    throw new ArgumentError('The signing key under “Options for checking” is not a did:key')
  if (typedKey) {
    const did = await didOf(account, { gateway })
    return {
      did,
      key: typedKey,
      story: `That key came from you, under “Options for checking”. ${LEFT_TO_TRUST}`,
    }
  }
  const { did, signingKey, source } = await identityOf(gateway, account)
  const [origin, lack] = isOfFolder(kind)
    ? ['the folder’s own notes', 'The folder has no note of the account’s key.']
    : [
        `this gateway, which says that it read it in the account’s DID document at ${source}`,
        'The account’s DID document holds no key.',
      ]
  const story = signingKey
    ? `That key came from ${origin}. To use your own, paste it under “Options for checking”. ${LEFT_TO_TRUST}`
    : lack
  return { did: isDid(account) ? account : parseDid(did), key: signingKey, story }
}
