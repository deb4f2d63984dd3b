// The freshness rule. docs/promises.md has the same rows, in the same order.
import { GatewayError, hasCode, isInactive, isOutage } from '../errors.ts'
import type { Identity } from '../format/account/did-document.ts'
import { compareRevs, isFutureRev } from '../format/repo/rev.ts'
import { mayHaveMoved, type Recency } from '../identity/session.ts'
import type { Version } from '../snapshot/body.ts'

export interface Policy {
  maxStaleness: number
  staleIfError: number
  followStaleness: number
}

export interface Held extends Version {
  /** When its PDS last vouched for it, in epoch milliseconds. */
  checkedAt: number
}

/** A commit that the PDS has named, or has sent with a signature that holds. */
export interface Offer {
  commit: string
  rev?: string
}

/** What the PDS has said in this round. A call that has not been made has no answer. */
export interface Answers {
  getRepoStatus?: 'active' | GatewayError
  getLatestCommit?: Offer | GatewayError
  getRepo?: Offer | GatewayError
}

/** What the firehose has shown of a held repo. */
export interface Followed {
  /** Its journal has commits that the snapshot lacks. */
  unfolded: boolean
  /** An event has left it open what the repo now holds. */
  doubted: boolean
  /** The stream is live and caught up, and has had no break since the PDS vouched for the snapshot. */
  unbroken: boolean
}

export interface Facts extends Answers {
  now: number
  held?: Held
  /** What the gateway knows of the DID, if anything. */
  identity?: Identity
  /** The account has been seen to be inactive, and not to be active since. */
  inactive: boolean
  followed?: Followed
  /** There is a mirror that has not been asked in this round, or what is held has just come from it. */
  mirror?: 'unasked' | 'held'
  /** How a round ended a moment ago, if it ended badly. */
  lately?: 'stale' | GatewayError
  /** What came of resolving the DID in this round. */
  directory?: Recency | GatewayError
}

/** The held snapshot's Cache-Status, something to find out, what to do with the download, or the answer's error. */
export type Step =
  | 'hit'
  | 'revalidated'
  | 'stale'
  | 'resolve'
  | 'resolve afresh'
  | keyof Answers
  | 'fold'
  | 'mirror'
  | 'store'
  | 'store as stale'
  | GatewayError

/** The `checkedAt` of a snapshot that nothing vouches for any more. It can still be revalidated. */
export const REVOKED = 0

/** A time from the future means that the clock was set back, and then the age is unknown. */
function ageOf({ checkedAt }: Held, now: number): number {
  return checkedAt === REVOKED || checkedAt > now + 1000 ? Infinity : Math.max(now - checkedAt, 0)
}

function failed(answer: unknown): answer is GatewayError {
  return answer instanceof GatewayError
}

/** What is held, what the directory and the PDS have said, and the time → what to do next. */
export function nextStep(facts: Facts, { maxStaleness, staleIfError, followStaleness }: Policy): Step {
  const { now, identity, inactive, followed, mirror, lately, directory } = facts
  const { getRepoStatus: status, getLatestCommit: latest, getRepo: repo } = facts

  // A snapshot counts only under the key that the DID is known to have.
  const held = !identity || identity.signingKey === facts.held?.signingKey ? facts.held : undefined
  const age = held && !inactive ? ageOf(held, now) : Infinity
  const inGrace = age < maxStaleness + staleIfError
  const staleOr = (error: GatewayError): Step => (inGrace && isOutage(error) ? 'stale' : error)
  if (followed?.unfolded && age < Infinity) return 'fold'
  const freshFor = followed?.doubted ? 0 : Math.max(maxStaleness, followed?.unbroken ? followStaleness : 0)
  if (age < freshFor) return 'hit'
  if (failed(lately)) return staleOr(lately)
  if (lately && inGrace) return 'stale'

  // The directory. What was cached during a grace that has run out is not relied on.
  if (!directory) return 'resolve'
  if (failed(directory)) return staleOr(directory)
  if (directory === 'cached' && facts.held && !inGrace && staleIfError > 0) return 'resolve afresh'
  const giveUp = (error: GatewayError): Step =>
    mayHaveMoved(error, directory) ? 'resolve afresh' : staleOr(error)

  // An account that was inactive.
  if (inactive && !status) return 'getRepoStatus'
  if (failed(status) && status.code !== 'MethodNotImplemented') return giveUp(status)

  // The cheap call, then the mirror if nothing is held that could be served, then the download.
  const mayBorrow = mirror === 'unasked' && !inactive && !inGrace
  if ((held || mayBorrow) && !inactive && !latest && !repo) return 'getLatestCommit'
  if (failed(latest) && (isInactive(latest) || (inGrace && latest.upstream === 'down'))) return giveUp(latest)
  if (mayBorrow && (held ? isOutage(repo) : !repo && !hasCode(latest, 'RepoNotFound', 'ForbiddenUpstream')))
    return 'mirror'
  if (failed(repo)) return giveUp(repo)
  const named = failed(latest) ? undefined : latest
  const offer = repo ?? named
  if (!offer) return 'getRepo'

  // The commit on offer.
  const lagging =
    named !== undefined && compareRevs(offer.rev, named.rev) < 0 && offer.commit !== named.commit
  if (offer.commit === held?.commit) return lagging ? 'stale' : 'revalidated'
  if (held && mirror !== 'held' && compareRevs(offer.rev, held.rev) < 0) {
    if (directory === 'cached') return 'resolve afresh'
    if (inGrace && held.pds === identity?.pds && !isFutureRev(held.rev, now)) return 'stale'
  }
  if (!repo) return 'getRepo'
  return lagging ? 'store as stale' : 'store'
}
