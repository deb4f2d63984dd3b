// Routine checks: whether an account that has been named needs one, and what that has to ask.
import { type Account, ASK, hasGone, isHeld, type Tip } from './account.ts'
import { resolve } from './identity.ts'
import type { Wanted } from './messages.ts'
import { ask, follows, isWithin, laterRev, markChecked, reportOn, rest, type Step } from './step.ts'

const HOUR = 3_600_000
/** A sweep passes over what was checked within this time. With the time between sweeps it is under a day. */
const CHECK_LIFETIME = 11 * HOUR
/** How long a PDS's word that an account is active stands. A run that follows asks early, as its next sweep is far off. */
const STATUS_LIFETIME = { ending: 24 * HOUR, following: 18 * HOUR }

/** Whether events of the account may have been missed since its last check. */
function hasBreak(step: Step): boolean {
  return follows(step) && step.account.checked?.era !== step.era
}

/** A break may have hidden the event of an account that has gone, and some hosts go on exporting one. */
export function asksAfterBreak(step: Step): number {
  return hasBreak(step) ? ASK.check | (isHeld(step.account) ? ASK.status : 0) : 0
}

function asksFor(step: Step, { listed }: Wanted): number {
  const { status, activeAt = 0 } = step.account
  const lifetime = follows(step) ? STATUS_LIFETIME.following : STATUS_LIFETIME.ending
  if (listed === 'active' && !hasGone(step.account)) return ASK.check
  if (asksAfterBreak(step) & ASK.status) return ASK.check | ASK.status
  const isStatusDue = status === 'active' ? !isWithin(activeAt, lifetime, step.now) : status !== 'pending'
  return listed !== undefined || isStatusDue ? ASK.check | ASK.status | ASK.scrub : ASK.check
}

/** Whether an unbroken stream has kept the account current since a recent check. */
function isKeptByStream(step: Step): boolean {
  const { account, now } = step
  if (!follows(step) || hasBreak(step) || account.error !== undefined) return false
  return (
    isWithin(account.checked?.at ?? 0, CHECK_LIFETIME, now) && (hasGone(account) || account.tip !== undefined)
  )
}

function reportAsIs({ account, effects }: Step, { name }: Wanted): void {
  const { did, status, tip } = account
  const facts = hasGone(account)
    ? ({ outcome: 'inactive', status } as const)
    : ({ outcome: 'unchanged', rev: tip?.rev } as const)
  effects.push({ is: 'report', report: reportOn({ did, name }, facts) })
}

function mayHaveRev({ status, tip }: Account, rev: string | undefined): boolean {
  return status === 'active' && rev !== undefined && (!tip || tip.rev === rev)
}

export function onWanted(step: Step, wanted: Wanted, tip: Tip | undefined): void {
  const { account } = step
  const { state, did } = account
  const asks = asksFor(step, wanted)
  if (state.is === 'visiting') {
    if (state.era !== step.era || !(account.asks & ASK.check)) ask(step, asks)
    return
  }
  account.tip = tip
  if (isKeptByStream(step)) return wanted.isRepeat ? undefined : reportAsIs(step, wanted)

  account.asks |= asks
  // A list's rev is a claim like any other, and the host's export may be behind it.
  if (follows(step)) account.hintedRev = laterRev(wanted.rev, account.hintedRev)
  if (state.is === 'resolving' || state.is === 'queued') return
  const listedRev = mayHaveRev(account, wanted.rev) ? wanted.rev : undefined
  // A list says nothing of handles.
  if (listedRev === undefined || !tip || account.asks !== ASK.check || step.tellsHandles)
    return resolve(step, { did, name: wanted.name, listedRev, tries: 0 })
  markChecked(account, step.now, step.era)
  account.hintedRev = undefined
  rest(step, 0)
  reportAsIs(step, wanted)
}
