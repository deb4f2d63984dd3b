// Routine checks: whether an account that has been named needs one, and what that has to ask.
import { hasGone } from '../../format/account/status.ts'
import { compareRevs, isFutureRev } from '../../format/repo/rev.ts'
import { STATUS_LIFETIME } from '../../net/identity/standing.ts'
import { type Account, ASK, isHeld } from './account.ts'
import { adopt, onResolved, resolve } from './identity.ts'
import type { Input, Mention } from './messages.ts'
import {
  ask,
  follows,
  isWithin,
  markChecked,
  noteHint,
  replaceTip,
  reportOn,
  rest,
  type Transition,
} from './step.ts'

const HOUR = 3_600_000
/** A sweep passes over what was checked within this share of the time between sweeps, so none waits for two. */
const CHECK_LIFETIME = 11 / 12
/** How long a PDS's word that an account is active stands. A run that follows asks early, as its next sweep is far off. */
const AUDIT_EVERY = { ending: 24 * HOUR, following: 18 * HOUR }

/** Whether events of the account may have been missed since its last check. */
function hasBreak(step: Transition): boolean {
  return follows(step) && step.account.checked?.era !== step.era
}

/** A break may have hidden the event of an account that has gone, and some hosts go on exporting one. */
export function asksAfterBreak(step: Transition): number {
  return hasBreak(step) ? ASK.check | (isHeld(step.account) ? ASK.status : 0) : 0
}

/** What a check has to ask. Only a list that calls the account active spares the question of its status. */
function asksFor(step: Transition, { listed }: Mention): number {
  const { account, now } = step
  if (hasGone(account)) return ASK.check | ASK.status | ASK.audit
  if (listed === 'active') return ASK.check
  if (hasBreak(step) && isHeld(account)) return ASK.check | ASK.status
  const lifetime = follows(step) ? AUDIT_EVERY.following : AUDIT_EVERY.ending
  const isAuditDue = isHeld(account) && !isWithin(account.activeAt ?? 0, lifetime, now)
  return listed !== undefined || isAuditDue ? ASK.check | ASK.audit : ASK.check
}

/** Whether an unbroken stream has kept the account current since a recent check. */
function isKeptByStream(step: Transition, isIntact: boolean): boolean {
  const { account, now, sweepEvery } = step
  if (!follows(step) || hasBreak(step) || !isIntact || account.error !== undefined) return false
  return (
    isWithin(account.checked?.at ?? 0, CHECK_LIFETIME * sweepEvery, now) &&
    (hasGone(account) || account.tip !== undefined)
  )
}

function reportAsIs({ account, effects }: Transition, { name }: Mention): void {
  const { did, status, tip } = account
  const facts = hasGone(account)
    ? ({ outcome: 'inactive', status } as const)
    : ({ outcome: 'unchanged', rev: tip?.rev } as const)
  effects.push({ is: 'report', report: reportOn({ did, name }, facts) })
}

function mayHaveRev({ status, tip }: Account, rev: string | undefined): boolean {
  return status === 'active' && rev !== undefined && (!tip || tip.rev === rev)
}

/** Whether its own host lists an account that has gone just as it is known, or leaves it out. */
function isStillGone({ state, status }: Account, { fromHost, listed }: Mention): boolean {
  if (state.is !== 'gone' || !fromHost) return false
  return listed === 'omitted' || (listed === 'inactive' && (fromHost.status ?? status) === status)
}

/** Ends a check that a list has answered. */
function confirm(step: Transition, wanted: Mention): void {
  markChecked(step.account, step.now, step.era)
  step.account.hintedRev = undefined
  rest(step, 0)
  if (!wanted.isRepeat) reportAsIs(step, wanted)
}

/** A list's rev is a claim, and the host's export may be behind it. That of its own host stands until the host lists another. */
function noteListedRev(step: Transition, { rev, fromHost }: Mention): void {
  const { account, now } = step
  if (!follows(step)) return
  if (fromHost && account.asks & ASK.listed) {
    account.hintedRev = undefined
    account.asks &= ~ASK.listed
  }
  noteHint(account, rev)
  const isAhead = compareRevs(rev, account.tip?.rev) > 0 && !isFutureRev(rev, now)
  if (fromHost && isAhead && account.hintedRev === rev) account.asks |= ASK.listed
}

export function onWanted(step: Transition, input: Extract<Input, { is: 'wanted' }>): void {
  const { account } = step
  const { state, did } = account
  const { tip, isIntact } = input
  // A list that was read before a break shows nothing of what the break has hidden.
  const isOutdated = input.wanted.fromHost && input.wanted.fromHost.era !== step.era
  const wanted: Mention = isOutdated ? { isRepeat: input.wanted.isRepeat } : input.wanted
  const { name, rev, fromHost, lookedUp } = wanted
  const asks = asksFor(step, wanted)
  if (state.is === 'visiting') {
    if (fromHost) noteListedRev(step, wanted)
    if (state.era !== step.era || !(account.asks & ASK.check)) ask(step, asks)
    return
  }
  replaceTip(step, tip)
  // The relay may have left out an event, and only the account's own host can show that.
  if (!fromHost && isKeptByStream(step, isIntact))
    return wanted.isRepeat ? undefined : reportAsIs(step, wanted)
  if (isIntact && isStillGone(account, wanted)) return confirm(step, wanted)

  account.asks |= asks
  noteListedRev(step, wanted)
  if (state.is === 'resolving' || state.is === 'queued') return
  const listedRev = mayHaveRev(account, rev) ? rev : undefined
  const isSameKey = !lookedUp || lookedUp.identity.signingKey === tip?.key
  // A list says nothing of handles.
  if (listedRev !== undefined && tip && isSameKey && account.asks === ASK.check && !step.tellsHandles) {
    if (lookedUp) adopt(step, lookedUp.identity, lookedUp.startedAt)
    return confirm(step, wanted)
  }
  const vouched = fromHost && rev !== undefined ? { rev, era: fromHost.era } : undefined
  // A gateway may not have heard what its host's list shows.
  const isDoubted = fromHost !== undefined && (wanted.listed === 'inactive' || wanted.listed === 'omitted')
  const job = { did, name, listedRev, vouched, tries: 0, ...(isDoubted && { skipsGateway: true as const }) }
  if (!lookedUp) return resolve(step, job)
  account.state = { is: 'resolving', job, hasQueued: false }
  onResolved(step, { is: 'found', identity: lookedUp.identity }, lookedUp.startedAt)
}

/** Cuts short any wait for a retry, and goes ahead of the backfill. A visit that is under way will do. */
export function onDemanded(step: Transition): void {
  const { account, now } = step
  if (account.state.is === 'visiting') return
  const isStatusDue = hasBreak(step) || !isWithin(account.activeAt ?? 0, STATUS_LIFETIME, now)
  ask(step, ASK.repo | ASK.check | (isStatusDue ? ASK.audit : 0))
  if (account.state.is === 'due') resolve(step, { did: account.did, tries: 0 })
}
