// The freshness rule: whether a snapshot is served, and what is asked first. In each function the first case that applies decides.
// An outage is no answer, a 5xx, a 408, a 429, or an answer that is not XRPC, such as a CDN's error page.
import { GatewayError, hasCode, isAccountError, isInactive, isOutage } from '../runtime/errors.ts'
import type { Identity } from '../format/account/did-document.ts'
import { compareRevs, isFutureRev } from '../format/repo/rev.ts'
import { KEY_LIFETIME } from '../format/account/did-document.ts'
import { mayHaveMoved, type Session } from '../net/identity/session.ts'
import { judge, type Source, sourceOf, type StatusAnswer, type Verdict } from '../net/identity/standing.ts'
import type { StoredFile } from '../store/cache/stored-file.ts'
import { isDisputed, isGroundsToDrop, type Known, REVOKED } from './accounts.ts'
import type { Export, Unchanged } from './downloader.ts'
import { isEmpty } from './snapshot.ts'

export interface Policy {
  maxStaleness: number
  staleIfError: number
  followStaleness: number
  /** The gateway's own address, if it stands in for every PDS. */
  publicUrl?: string
  /** When this gateway started, in epoch milliseconds. */
  startedAt: number
}

/** A commit that the PDS has named, or has sent with a signature that holds. */
export interface Offer {
  commit: string
  rev?: string
}

/** What the PDS has said in this refresh. A call that has not been made has no answer. */
export interface Answers {
  getRepoStatus?: StatusAnswer
  getLatestCommit?: Offer | GatewayError
  /** Only a failure is kept here. A download that works goes to `weighDownload` while it is open. */
  getRepo?: GatewayError
  /** The other PDS that served the snapshot, once it has been asked about what this one says. */
  source?: Source
}

/** What the firehose has shown of a held repo. */
export interface Followed {
  /** Its journal has commits that the snapshot lacks. */
  unfolded: boolean
  /** An event could not be applied, so only the PDS can say what the repo now holds. */
  doubted: boolean
  /** The stream is live and caught up, and has had no break since the PDS confirmed the snapshot. */
  unbroken: boolean
}

export interface Facts extends Known, Answers {
  now: number
  /** The snapshot in the cache, even if it is empty or signed by a retired key. */
  stored: StoredFile | undefined
  followed: Followed | undefined
  /** There is a mirror that has not been asked in this refresh, or what is stored has just come from it. */
  mirror?: 'unasked' | 'stored'
  /** How a refresh ended a moment ago, if it failed or served a stale copy. */
  recentFailure?: 'stale' | GatewayError
  /** What came of resolving the DID in this refresh. */
  directory?: Session | GatewayError
}

export type Serve = { do: 'serve'; held: StoredFile; as: 'hit' | 'revalidated' | 'stale' }
type ResolveAfresh = { do: 'resolve afresh'; session: Session }

/** What can be done while no download is open. */
export type Step =
  | Serve
  | { do: 'fail'; error: GatewayError; drop: boolean }
  | { do: 'withhold'; error: GatewayError }
  | { do: 'fold'; held: StoredFile }
  | { do: 'resolve' }
  | ResolveAfresh
  | { do: 'ask the source'; source: Source }
  | { do: 'getRepoStatus' | 'getLatestCommit' | 'mirror'; session: Session }
  | { do: 'getRepo'; session: Session; base: StoredFile | undefined }

/** What can be done with an open download. It holds a memory permit and a host permit, so no step here may wait for either. */
export type DownloadStep =
  Serve | ResolveAfresh | { do: 'store'; download: Export; stale: boolean } | { do: 'discard' }

/** The stored snapshot, unless it is empty or signed by a retired key. */
interface Holding {
  held: StoredFile | undefined
  /** Milliseconds since its PDS confirmed it. */
  age: number
  /** The same file, if it may be served in an outage. */
  inGrace: StoredFile | undefined
}

function failed(answer: unknown): answer is GatewayError {
  return answer instanceof GatewayError
}

/** A time from the future means that the clock was set back, and then the age is unknown. */
function ageOf({ checkedAt }: StoredFile, now: number): number {
  return checkedAt === REVOKED || checkedAt > now + 1000 ? Infinity : Math.max(now - checkedAt, 0)
}

function isUnder(file: StoredFile, identity: Identity | undefined): boolean {
  return !identity || identity.signingKey === file.trailer.signingKey
}

function holdingOf({ stored, identity, inactive, now }: Facts, policy: Policy): Holding {
  const held = stored && isUnder(stored, identity) && !isEmpty(stored.length) ? stored : undefined
  const age = held && !inactive ? ageOf(held, now) : Infinity
  return { held, age, inGrace: age < policy.maxStaleness + policy.staleIfError ? held : undefined }
}

/** What is held, what the directory and the PDS have said, and the time → what to do next. */
export function nextStep(facts: Facts, policy: Policy): Step {
  const { stored, recentFailure, directory } = facts
  const holding = holdingOf(facts, policy)
  const { inGrace } = holding
  const fromCache = withoutAsking(facts, holding, policy)
  if (fromCache) return fromCache
  if (failed(recentFailure)) return staleOr(recentFailure, holding)
  if (recentFailure && inGrace) return { do: 'serve', held: inGrace, as: 'stale' }

  if (!directory) return { do: 'resolve' }
  if (failed(directory)) return conclude(directory, verdictOn(directory, facts), holding)
  // Once `--stale-if-error` has run out, the cached DID document is not relied on either.
  if (directory.recency === 'cached' && stored && !inGrace && policy.staleIfError > 0)
    return { do: 'resolve afresh', session: directory }
  return askingPds(facts, holding, directory)
}

function withoutAsking({ identity, followed }: Facts, holding: Holding, policy: Policy): Step | undefined {
  const { held, age } = holding
  if (!held || age === Infinity) return undefined
  if (followed?.unfolded) return identity && { do: 'fold', held }
  // The cache of DIDs does not outlast a restart, so the snapshot's own age stands in for it then.
  const keyIsBelieved = identity !== undefined || (held.checkedAt < policy.startedAt && age < KEY_LIFETIME)
  const freshFor = Math.max(policy.maxStaleness, followed?.unbroken ? policy.followStaleness : 0)
  return keyIsBelieved && !followed?.doubted && age < freshFor ? { do: 'serve', held, as: 'hit' } : undefined
}

function askingPds(facts: Facts, holding: Holding, session: Session): Step {
  const { stored, inactive, statusDue, mirror } = facts
  const { getRepoStatus: status, getLatestCommit: latest, getRepo: repo } = facts
  const { held, inGrace } = holding
  const giveUp = (error: GatewayError): Step => afterFailure(error, facts, holding, session)

  // An account that was inactive, or that getRepoStatus has just called so.
  if (inactive && !status) return { do: 'getRepoStatus', session }
  if (failed(status) && (inactive ? status.code !== 'MethodNotImplemented' : isAccountError(status)))
    return giveUp(status)

  // The cheap calls.
  const mayUseMirror = mirror === 'unasked' && !inactive && !inGrace
  if ((held || mayUseMirror) && !inactive && !latest && !repo) return { do: 'getLatestCommit', session }
  const isDown = failed(latest) && latest.upstream === 'down'
  if (failed(latest) && (isInactive(latest) || (inGrace && isDown))) return giveUp(latest)
  const isSuspect = failed(latest) && !isAccountError(latest) && verdictOn(latest, facts).is === 'open'
  // A new PDS has to call the account active before it becomes the snapshot's source.
  const isDue = (statusDue || sourceIn(facts) !== undefined) && !isDown && mirror !== 'stored'
  if (stored && !status && (isSuspect || isDue)) return { do: 'getRepoStatus', session }

  // The mirror if nothing is held that could be served, then the download.
  const isBarred = hasCode(latest, 'RepoNotFound', 'ForbiddenUpstream')
  if (mayUseMirror && !isBarred && (held ? isOutage(repo) : !repo)) return { do: 'mirror', session }
  if (repo) return giveUp(repo)
  if (!latest || failed(latest)) return { do: 'getRepo', session, base: held }
  // No diff leads to a lower rev.
  const base = compareRevs(latest.rev, held?.trailer.rev) > 0 ? held : undefined
  return insteadOf(latest, facts, holding, session) ?? { do: 'getRepo', session, base }
}

/** What to do with a download whose commit is signed by the account's key. */
export function weighDownload(
  download: Export | Unchanged,
  session: Session,
  facts: Facts,
  policy: Policy,
): DownloadStep {
  const { version } = download
  const { pds, signingKey } = session.identity
  if (version.pds !== pds || version.signingKey !== signingKey) return { do: 'discard' }
  const instead = insteadOf(version, facts, holdingOf(facts, policy), session)
  if (instead) return instead
  if (!('conversion' in download)) return { do: 'discard' }
  return { do: 'store', download, stale: isLagging(version, facts) }
}

/** Undefined if the commit on offer is to take the place of what is held. */
function insteadOf(
  offer: Offer,
  facts: Facts,
  { held, inGrace }: Holding,
  session: Session,
): Serve | ResolveAfresh | undefined {
  if (!held) return undefined
  const { commit, rev, pds } = held.trailer
  if (offer.commit === commit)
    return { do: 'serve', held, as: isLagging(offer, facts) ? 'stale' : 'revalidated' }
  if (facts.mirror === 'stored' || compareRevs(offer.rev, rev) >= 0) return undefined
  if (session.recency === 'cached') return { do: 'resolve afresh', session }
  const stands = inGrace && pds === session.identity.pds && !isFutureRev(rev, facts.now)
  return stands ? { do: 'serve', held, as: 'stale' } : undefined
}

/** Whether the PDS has just named a later commit than this one. */
function isLagging({ commit, rev }: Offer, { getLatestCommit: named }: Facts): boolean {
  return named !== undefined && !failed(named) && commit !== named.commit && compareRevs(rev, named.rev) < 0
}

function sourceIn({ stored, identity, source }: Facts): Source | undefined {
  return source ?? (identity && sourceOf(identity, stored?.trailer.pds))
}

function verdictOn(error: GatewayError, facts: Facts): Verdict {
  const { stored, directory, getRepoStatus } = facts
  const lookUp = !directory || failed(directory) ? 'failed' : directory.lookUp
  const status = failed(getRepoStatus) ? 'unclear' : (getRepoStatus ?? 'not asked')
  return judge(error, { held: stored !== undefined, lookUp, status, source: sourceIn(facts) })
}

function afterFailure(error: GatewayError, facts: Facts, holding: Holding, session: Session): Step {
  const verdict = verdictOn(error, facts)
  if (verdict.is === 'open' && verdict.next === 'ask the source')
    return { do: verdict.next, source: verdict.source }
  if (verdict.is === 'open')
    return { do: verdict.next === 'getRepoStatus' ? 'getRepoStatus' : 'resolve afresh', session }
  if (mayHaveMoved(error, session.recency)) return { do: 'resolve afresh', session }
  // Only a download, or getRepoStatus, can overrule a getLatestCommit that found no such repo where the snapshot came from.
  const { getLatestCommit: latest, getRepoStatus: status } = facts
  if (isOutage(error) && failed(latest) && isGroundsToDrop(latest) && status !== 'active' && !sourceIn(facts))
    return { do: 'fail', error, drop: true }
  return conclude(error, verdict, holding)
}

function conclude(cause: GatewayError, verdict: Verdict, holding: Holding): Step {
  const error = verdict.is === 'open' ? cause : verdict.error
  if (isDisputed(verdict)) return { do: 'withhold', error }
  return isGroundsToDrop(cause, verdict) ? { do: 'fail', error, drop: true } : staleOr(error, holding)
}

function staleOr(error: GatewayError, { inGrace }: Holding): Step {
  if (inGrace && isOutage(error)) return { do: 'serve', held: inGrace, as: 'stale' }
  return { do: 'fail', error, drop: false }
}
