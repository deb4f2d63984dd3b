// A visit: what it is to do when its job starts, and what its result means.
import { compareRevs } from '../../format/repo/rev.ts'
import { backoff } from '../../runtime/backoff.ts'
import { hasGone } from '../../format/account/status.ts'
import { ASK, isHeld, type State, type VisitJob } from './account.ts'
import { adopt, believesKey, resolve } from './identity.ts'
import type { GoneResult, Input, Updated } from './messages.ts'
import {
  enqueue,
  fail,
  follows,
  forget,
  hostFor,
  markChecked,
  replaceTip,
  reportOn,
  rest,
  markGone,
  type Transition,
} from './step.ts'

/** The wait after a visit that has worked, but has not reached a claimed rev or has had no word on the status. */
const UNANSWERED = { first: 1000, last: 3_600_000 }
/** Anyone can make a claim with no proof, so that is worth only so many further visits. */
const TRIES = { forHint: 4, ifStreamAgrees: 2 }
/** Where no claim has a proof, one for a rev gets more, which reach a host that is half an hour behind. */
const TRIES_FOR_JETSTREAM = 11

type Visiting = Extract<State, { is: 'visiting' }>

/** A gateway may be behind the stream, so once an account's commits are followed, only its PDS is asked. */
function isDirect(step: Transition, { skipsGateway }: VisitJob): boolean {
  return !step.hasGateway || skipsGateway === true || (follows(step) && isHeld(step.account))
}

/** A break since the list was read may have hidden a later commit. */
function hostRevOf({ vouched }: VisitJob, era: number | undefined): string | undefined {
  return vouched?.era === era ? vouched?.rev : undefined
}

export function onAttended({ account, now, era }: Transition): void {
  if (account.state.is === 'visiting') return
  account.asks |= ASK.check
  account.state = { is: 'visiting', job: { did: account.did, tries: 0 }, again: 0, startedAt: now, era }
}

export function onStarted(step: Transition, job: VisitJob): void {
  const { account } = step
  const { asks } = account
  if (account.state.is !== 'queued') return
  if (!believesKey(step)) return resolve(step, job, true)
  // It must not take up a place of the host that it was queued for.
  if (hostFor(account, job) !== job.host) return enqueue(step, job)
  account.state = { is: 'visiting', job, again: 0, startedAt: step.now, era: step.era }
  step.effects.push({
    is: 'visit',
    plan: {
      job,
      status: hasGone(account) ? 'needed' : asks & (ASK.status | ASK.audit) ? 'due' : 'spared',
      isDirect: isDirect(step, job),
      hostRev: hostRevOf(job, step.era),
      readsThrough: (asks & ASK.audit) !== 0,
      // A visit that only closes a gap may come often.
      checksHandle: asks !== ASK.repo,
      isLive:
        step.followsHints &&
        account.tip !== undefined &&
        account.hintedRev !== undefined &&
        !(asks & ASK.check),
    },
  })
}

export function onVisited(step: Transition, input: Extract<Input, { is: 'visited' }>): void {
  const { account } = step
  const { state: visit } = account
  if (visit.is !== 'visiting') return
  const { result, refreshed } = input
  const { job } = visit
  // The visit has told the handle that it began with.
  const isRenamed = step.tellsHandles && refreshed && refreshed.handle !== account.identity.handle
  const again = visit.again | (isRenamed ? ASK.handle : 0)
  const isFromGateway = !isDirect(step, job) && input.hasCopy
  if (refreshed) adopt(step, refreshed, visit.startedAt)
  if (!isHeld(account) && input.hasCopy) account.status = 'active'
  replaceTip(step, input.tip)
  account.visitedAt = step.now

  if (result.is === 'updated') {
    const hostRev = hostRevOf(job, visit.era)
    if (isFromGateway && !follows(step) && compareRevs(result.rev, hostRev) < 0)
      return enqueue(step, { ...job, listedRev: undefined, skipsGateway: true })
    // Its commits have to go on from the PDS's own version.
    const needsPds = isFromGateway && follows(step) && (hostRev === undefined || hostRev !== result.rev)
    return onUpdated(step, { ...visit, again: again | (needsPds ? ASK.repo : 0) }, result)
  }
  if (result.is === 'declined') return forget(step)
  if (result.is === 'gone') return onGone(step, { ...visit, again }, result)
  account.asks |= again
  if (result.is === 'failed') return fail(step, job, result)
  if (result.is === 'retry')
    return enqueue(step, { ...job, tries: job.tries + Number(!result.isPause) }, { retry: result })
  account.asks |= ASK.repo
  enqueue(step, job)
}

/** A PDS that has yet to export a new account, or that a directory which is behind still names, also says "gone". */
function onGone(step: Transition, { job, again, startedAt, era }: Visiting, gone: GoneResult): void {
  const { status, isModerated } = gone
  const { account } = step
  const { asks, error } = account
  const tries = error === undefined ? account.failures : 0
  const mayHaveMoved = account.rechecks > 0 && (status === 'deleted' || status === 'deactivated')
  const isArriving =
    ((asks | again) & ASK.arrival) !== 0 || (account.status !== 'active' && account.waiting.length > 0)
  // An event has opened the question of its status, so the stream may well agree with the PDS.
  const forMove = asks & ASK.status ? TRIES.ifStreamAgrees : TRIES.forHint
  const limit = isArriving ? TRIES.forHint : mayHaveMoved ? forMove : 0
  const isFinal = !follows(step) || isModerated === true || tries >= limit
  if (isFinal || hasGone(account)) {
    markChecked(account, startedAt, era)
    markGone(step, job, gone, again)
  }
  if (isFinal) return
  account.error = undefined
  account.failures = tries + 1
  // The next visit has to get the same number of tries, and `ASK.arrival` is what gives it the larger one.
  const reasons = ASK.status | (limit === TRIES.forHint ? ASK.arrival : 0)
  rest(step, asks | again | reasons, backoff(UNANSWERED, account.failures, step.random))
}

function onUpdated(
  step: Transition,
  { job, again, hasHint, startedAt, era }: Visiting,
  result: Updated,
): void {
  const { account } = step
  const { asks } = account
  const { outcome, rev, received, isStatusChecked, fault } = result
  account.status = 'active'
  if (isStatusChecked) account.activeAt = step.now
  if (asks & ASK.check) markChecked(account, startedAt, era)
  if (fault) {
    account.asks = again
    return fail(step, job, fault)
  }
  if (account.error !== undefined) account.failures = 0
  account.error = undefined
  dropSettledClaims(step, rev)
  const isBehind = account.signedRev !== undefined || account.hintedRev !== undefined
  const listed = account.hintedRev === undefined ? 0 : asks & ASK.listed
  const unanswered = (isBehind ? ASK.repo : 0) | listed | (isStatusChecked ? 0 : asks & ASK.status)
  if (unanswered === 0) account.failures = 0
  if (again !== 0 || hasHint || unanswered === 0) rest(step, again | unanswered)
  else rest(step, unanswered, backoff(UNANSWERED, ++account.failures, step.random))
  const isOnlyHandle = job.host === undefined && !(asks & ASK.check)
  if (!isOnlyHandle) step.effects.push({ is: 'report', report: reportOn(job, { outcome, rev, received }) })
}

/** A claim is settled once the copy has reached it, or, if it had no proof and is not its host's own, once its tries are used up. */
function dropSettledClaims({ account, followsHints }: Transition, rev: string | undefined): void {
  if (compareRevs(rev, account.signedRev) >= 0) account.signedRev = undefined
  const tries = followsHints ? TRIES_FOR_JETSTREAM : TRIES.forHint
  const isGivenUp = account.failures >= tries && !(account.asks & ASK.listed)
  if (compareRevs(rev, account.hintedRev) >= 0 || isGivenUp) account.hintedRev = undefined
}
