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

export function repoUrl(account: string, suffix: string): string {
  return new URL(`repos/${encodeURIComponent(account).replaceAll('%3A', ':')}${suffix}`, document.baseURI)
    .href
}

/** Rejects, in plain words, unless the answer is a success. */
export async function request(url: string, signal: AbortSignal): Promise<Response> {
  const response = await fetch(url, { signal, cache: 'no-store' }).catch(() => {
    throw new Error('The gateway could not be reached')
  })
  if (response.ok) return response
  const { error = '', message } = (await response.json().catch(() => ({}))) as {
    error?: string
    message?: string
  }
  const plain = Object.hasOwn(PLAIN_WORDS, error)
    ? PLAIN_WORDS[error]
    : `The gateway answered with status ${response.status}`
  throw new Error(message ? `${plain} (${message})` : plain)
}

export async function fetchKey(
  did: string,
  signal: AbortSignal,
): Promise<{ signingKey?: string; source: string }> {
  return (await request(`identity/${encodeURIComponent(did)}`, signal)).json() as ReturnType<typeof fetchKey>
}
