import { FetchError, request } from '../browser/request.ts'
import { didOf } from '../browser/resolve.ts'
import type { Identity } from '../format/account/did-document.ts'
import { isSigningKey } from '../format/account/did-key.ts'
import { isDid, parseDid } from '../format/account/parse.ts'
import { urlUnder } from '../format/account/url.ts'
import { ArgumentError, messageOf } from '../format/errors.ts'
import type { FormatName } from '../format/repo/archive.ts'
import type { CollectionSize } from '../format/repo/tally.ts'

/** The answer of `/repos/{account}.json`. */
export interface Repo {
  did: string
  handle: string | null
  pds: string
  rev: string | null
  commit: string
  records: number
  collections: Record<string, CollectionSize>
  sizes: Record<FormatName, { identity: number; zstd: number }>
}

const PLAIN_WORDS: Record<string, string> = {
  RepoNotFound: 'No such account was found',
  RepoDeactivated: 'This account has been deactivated',
  RepoTakendown: 'This account has been taken down',
  RepoSuspended: 'This account has been suspended',
  RateLimitExceeded: 'There have been too many requests, so try again in a few minutes',
  InvalidSignature: 'The repo is not signed by this account’s key, so it is not served',
  InvalidRepo: 'The account’s server sent a damaged repo',
  RepoTooLarge: 'The repo is larger than this gateway allows',
  ForbiddenUpstream: 'The account’s server is at an address that this gateway may not contact',
  UpstreamFailure: 'A server that this account depends on is not answering properly',
  UpstreamTimeout: 'The account’s server took too long to answer',
  NotEnoughResources: 'This gateway is too busy, so try again shortly',
}

export function repoUrl(gateway: string, account: string, suffix: string): URL {
  return urlUnder(gateway, `repos/${encodeURIComponent(account).replaceAll('%3A', ':')}${suffix}`)
}

export function sentence(text: string): string {
  const capital = /^[a-z]+ /.test(text) ? text[0].toUpperCase() + text.slice(1) : text
  return /[.?]$/.test(capital) ? capital : `${capital}.`
}

export function inPlainWords(error: unknown): string {
  const plain =
    error instanceof FetchError && Object.hasOwn(PLAIN_WORDS, error.code) && PLAIN_WORDS[error.code]
  return sentence(plain ? `${plain} (${messageOf(error)})` : messageOf(error))
}

/** Where the page is served from, and the key that the user has typed, if any. */
export interface Trust {
  gateway: string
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

export async function findKey(account: string, { gateway, typedKey }: Trust): Promise<Key> {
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
  const response = await request(urlUnder(gateway, `identity/${encodeURIComponent(account)}`))
  const { did, signingKey, source } = (await response.json()) as Identity & { source: string }
  const story = signingKey
    ? `That key came from this gateway, which says that it read it in the account’s DID document at ${source}. To use your own, paste it under “Options for checking”. ${LEFT_TO_TRUST}`
    : 'The account’s DID document holds no key.'
  return { did: isDid(account) ? account : parseDid(did), key: signingKey, story }
}
