// One step of the machine while it is being taken, and the moves that all its parts share.
import { hostOf } from '../../format/account/did-document.ts'
import { compareRevs, isFutureRev } from '../../format/repo/rev.ts'
import { backoff } from '../../runtime/backoff.ts'
import type { StreamCommit } from '../commit.ts'
import { hasGone } from '../../format/account/status.ts'
import { type Account, ASK, isHeld, type Tip, type VisitJob } from './account.ts'
import type { Situation, CommitOutcome, Effect, Failed, GoneResult, Report } from './messages.ts'

/** An account's visits are at least this far apart, whatever the relay sends. */
const SPACING = 500
const AFTER_FAILURE = { first: 2000, last: 3_600_000 }
/** News of an account that is failing cuts its wait to this, as its host is then likely to be back. */
const AFTER_NEWS = { first: 2000, last: 8000 }
/** A new account may reach the relay before the directory has it, so it gets this many tries. */
const TRIES_IF_UNKNOWN = 5
/** The look-ups that follow an identity event's first. */
export const RECHECKS = { count: 3, first: 1000, factor: 5, last: 25_000 }

/** `account` is a copy, which the step changes in place. */
export interface Transition extends Situation {
  account: Account
  effects: Effect[]
}

export function follows({ era }: Situation): boolean {
  return era !== undefined
}

/** A time in the future is from a clock that has since been set back, and proves nothing. */
export function isWithin(time: number, lifetime: number, now: number): boolean {
  return time <= now + 1 && now - time < lifetime
}

export function laterRev(a: string | undefined, b: string | undefined): string | undefined {
  return compareRevs(a, b) > 0 ? a : b
}

export function reportOn(
  { did, name }: Pick<VisitJob, 'did' | 'name'>,
  facts: Omit<Report, 'account'>,
): Report {
  return { account: name ?? did, did, ...facts }
}

/** Opens these questions, and sees to it that a visit will answer them. */
export function ask(step: Transition, asks: number): void {
  const { account, now } = step
  const { state } = account
  if (state.is === 'visiting') {
    account.state = { ...state, again: state.again | asks }
    return
  }
  const isNews = (account.asks & asks) !== asks
  account.asks |= asks
  if (state.is === 'resolving') return
  if (state.is === 'queued') {
    // A second job goes ahead of the backfill. Whichever starts later finds nothing to do.
    if (isNews && isUrgent(step)) enqueue(step, { did: account.did, tries: 0 })
    return
  }
  const soonest =
    account.error === undefined
      ? account.visitedAt + SPACING
      : now + backoff(AFTER_NEWS, account.failures, step.random)
  account.state = {
    is: 'due',
    at: Math.min(state.is === 'due' ? state.at : Infinity, Math.max(soonest, now)),
  }
}

/** A rev that someone says the account has reached. `key` is the one under which its signature has held, if any. */
type Claim = Partial<Pick<Tip, 'rev' | 'key'>>

/** The PDS may never reach a rev that another key has signed, or one that is dated in the future, so those are only hints. */
export function noteClaim({ account, now }: Transition, { rev, key }: Claim): void {
  const isSigned = key !== undefined && key === account.identity.signingKey && !isFutureRev(rev, now)
  if (isSigned) account.signedRev = laterRev(rev, account.signedRev)
  else noteHint(account, rev)
}

/** Anyone may have made up a rev that is later than its host's list, so that gets only the usual tries. */
export function noteHint(account: Account, rev: string | undefined): void {
  if (compareRevs(rev, account.hintedRev) <= 0) return
  account.hintedRev = rev
  account.asks &= ~ASK.listed
}

/** Takes the keeper's word for the tip. The consumer has had the changes up to the former one, so no older one will do. */
export function replaceTip(step: Transition, tip: Tip | undefined): void {
  const { account } = step
  if (follows(step) && account.tip && compareRevs(tip?.rev, account.tip.rev) < 0) {
    noteClaim(step, account.tip)
    account.failures = 0
  }
  account.tip = tip
}

/** Notes the claim, and asks for the repo. */
export function claimRev(step: Transition, claim: Claim): void {
  const { account } = step
  noteClaim(step, claim)
  // A new claim gets all of its tries.
  if (account.error === undefined) account.failures = 0
  const { state, status, asks } = account
  if (
    step.followsHints &&
    state.is === 'visiting' &&
    claim.rev !== undefined &&
    status === 'active' &&
    asks & ASK.repo
  ) {
    // The visit under way may bring that rev. If it does not, `hasHint` has the next one follow with no backoff. The
    // claim itself has been noted, and so outlasts a visit that fails or finds the account gone.
    account.state = { ...state, hasHint: true }
    return
  }
  const arrival = claim.rev !== undefined && account.status !== 'active' ? ASK.arrival : 0
  ask(step, arrival | (hasGone(account) ? ASK.status : ASK.repo))
}

/** Drops a commit, and keeps only its word that there is such a rev. */
export function giveUp(step: Transition, { rev, key, proof }: StreamCommit, outcome: CommitOutcome): void {
  claimRev(step, { rev, key: proof && key })
  step.effects.push({ is: 'count', outcome })
}

/** An account whose live changes are held up goes ahead of the backfill. */
export function isUrgent(step: Transition): boolean {
  const { asks } = step.account
  return follows(step) && isHeld(step.account) && ((asks & ASK.repo) !== 0 || (asks & ASK.check) === 0)
}

/** The PDS that the job has to wait for. Undefined if the copy alone may answer the asks. */
export function hostFor(
  { status, asks, tip, identity }: Account,
  { listedRev }: VisitJob,
): string | undefined {
  if (status !== 'active' || asks & (ASK.repo | ASK.status | ASK.audit)) return hostOf(identity)
  // What is left is a routine check, which a list's rev may answer, or else only the handle.
  const hasAnswer = asks & ASK.check ? listedRev !== undefined : tip !== undefined
  return hasAnswer ? undefined : hostOf(identity)
}

export function enqueue(
  step: Transition,
  job: VisitJob,
  more: Partial<Extract<Effect, { is: 'enqueue' }>> = {},
): void {
  const { account } = step
  account.state = { is: 'queued' }
  const host = hostFor(account, job)
  step.effects.push({ is: 'enqueue', job: { ...job, host }, isUrgent: isUrgent(step), ...more })
}

/** Ends the work on an account. Any asks that are left, and any recheck, make it due again. */
export function rest(step: Transition, asks: number, wait = SPACING): void {
  const { account, now } = step
  account.asks = asks
  if (asks !== 0) account.state = { is: 'due', at: now + wait }
  else if (account.rechecks > 0 && follows(step)) {
    account.rechecks--
    account.state = { is: 'due', at: now + backoff(RECHECKS, RECHECKS.count - account.rechecks) }
  } else account.state = { is: hasGone(account) ? 'gone' : 'current' }
}

/** For an account that has no copy. A list or an event may add it again. */
export function forget({ account, effects }: Transition): void {
  account.state = { is: 'removed' }
  effects.push({ is: 'forget' })
}

export function fail(step: Transition, job: VisitJob, { error, message, isUnknown }: Failed): void {
  const { account, effects } = step
  account.failures++
  account.error = message
  rest(step, account.asks | ASK.repo, backoff(AFTER_FAILURE, account.failures, step.random))
  // A DID that has never resolved and that the directory does not know is a mistake in a list.
  const isMistake = isUnknown && !isHeld(account) && account.identity.pds === undefined
  if (isMistake && (!follows(step) || account.failures >= TRIES_IF_UNKNOWN)) forget(step)
  effects.push({ is: 'report', report: reportOn(job, { outcome: 'failed', error }) })
}

/** For an account that has gone, on the word of its PDS or of a tombstone. Claimed revs stay, for if it returns. */
export function markGone(
  step: Transition,
  job: VisitJob,
  { status, isModerated }: GoneResult,
  asksLeft: number,
): void {
  const { account } = step
  account.status = status
  // A mirror deletes the copy, and the export may be behind it when the account returns.
  replaceTip(step, undefined)
  account.activeAt = account.error = undefined
  account.failures = 0
  rest(step, asksLeft)
  step.effects.push({
    is: 'retire',
    report: reportOn(job, { outcome: 'inactive', status }),
    isModerated: isModerated === true,
  })
}

/** Notes a routine check that began at that time. A run that follows no stream leaves the era as it was. */
export function markChecked(account: Account, at: number, era: number | undefined): void {
  account.checked = { at, era: era ?? account.checked?.era }
}
