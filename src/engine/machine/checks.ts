// Routine checks: whether an account that has been named needs one, and what that has to ask.
import { hasGone } from '../../format/account/status.ts'
import { type Account, ASK, isHeld } from './account.ts'
import { resolve } from './identity.ts'
import type { Input, Mention } from './messages.ts'
import {
  ask,
  follows,
  isWithin,
  laterRev,
  markChecked,
  replaceTip,
  reportOn,
  rest,
  type Transition,
} from './step.ts'

const HOUR = 3_600_000
/** A sweep passes over what was checked within this time. With the time between sweeps it is under a day. */
const CHECK_LIFETIME = 11 * HOUR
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
  const { account, now } = step
  if (!follows(step) || hasBreak(step) || !isIntact || account.error !== undefined) return false
  return (
    isWithin(account.checked?.at ?? 0, CHECK_LIFETIME, now) && (hasGone(account) || account.tip !== undefined)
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

export function onWanted(
  step: Transition,
  { wanted, tip, isIntact }: Extract<Input, { is: 'wanted' }>,
): void {
  const { account } = step
  const { state, did } = account
  const asks = asksFor(step, wanted)
  if (state.is === 'visiting') {
    if (state.era !== step.era || !(account.asks & ASK.check)) ask(step, asks)
    return
  }
  replaceTip(step, tip)
  if (isKeptByStream(step, isIntact)) return wanted.isRepeat ? undefined : reportAsIs(step, wanted)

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
