// An account's key, PDS and handle: how long they are believed, and what a change of them means.
import { type Identity, KEY_LIFETIME } from '../../format/account/did-document.ts'
import { ASK, isHeld, type VisitJob } from './account.ts'
import type { LookUpResult } from './messages.ts'
import {
  ask,
  enqueue,
  fail,
  follows,
  giveUp,
  hostFor,
  isUrgent,
  isWithin,
  markChecked,
  noteHint,
  RECHECKS,
  rest,
  markGone,
  type Transition,
} from './step.ts'

/** A change of key need not come as an event, so a look-up is believed for only so long, unless the directory would have told. */
export function believesKey({ account, now, directoryHeardSince }: Transition): boolean {
  const { did, state, keyAt, rechecks } = account
  // The look-up that is to come may be for a key that the directory's stream has contradicted.
  const awaitsLookUp = rechecks > 0 || state.is === 'due' || state.is === 'resolving'
  const isWatched = keyAt > directoryHeardSince && !awaitsLookUp && did.startsWith('did:plc:')
  return isWithin(keyAt, isWatched ? Infinity : KEY_LIFETIME, now)
}

/** Every visit begins with a look-up. */
export function resolve(step: Transition, job: VisitJob, hasQueued = false): void {
  step.account.state = { is: 'resolving', job, hasQueued }
  step.effects.push({ is: 'lookUp', isUrgent: hasQueued || isUrgent(step) })
}

/** For an identity event. The key is believed no longer, so the account's commits wait for a look-up. */
export function doubtIdentity(step: Transition): void {
  const { account } = step
  account.keyAt = 0
  account.keyVoidedAt = step.now
  account.rechecks = RECHECKS.count
  if (account.error === undefined) account.failures = 0
  ask(step, ASK.handle)
}

/** Takes in what a look-up that began at that time has found, unless something later is known. */
export function adopt(step: Transition, identity: Identity, startedAt: number): void {
  const { account } = step
  if (startedAt <= account.keyVoidedAt || (startedAt < account.keyAt && believesKey(step))) return
  if (identity.signingKey !== account.identity.signingKey) {
    // Whoever had the old key may have signed a rev that the PDS will never reach.
    noteHint(account, account.signedRev)
    account.signedRev = undefined
  }
  account.identity = identity
  account.keyAt = startedAt
  if (identity.contradictsStream) account.rechecks = Math.max(account.rechecks, 1)
}

export function onResolved(step: Transition, result: LookUpResult, startedAt: number): void {
  const { account } = step
  if (startedAt <= account.keyVoidedAt) {
    if (account.state.is === 'resolving') resolve(step, account.state.job, account.state.hasQueued)
    return
  }
  if (result.is === 'found') return onFound(step, result.identity, startedAt)

  // A look-up that was only for a commit's key decides nothing. It leaves the account to a visit.
  if (result.is === 'gone') account.keyAt = 0
  for (const commit of account.waiting) giveUp(step, commit, 'gap')
  account.waiting = []
  const { state } = account
  if (state.is !== 'resolving') return ask(step, ASK.repo)
  if (result.is === 'failed') return fail(step, state.job, result)
  markChecked(account, startedAt, step.era)
  markGone(step, state.job, result, 0)
}

function onFound(step: Transition, identity: Identity, startedAt: number): void {
  const { account } = step
  const { identity: before, tip } = account
  adopt(step, identity, startedAt)
  // In a run that ends, every account is asked about anyway, unless a list has given its rev.
  const hasMoved = follows(step) && before.pds !== undefined && before.pds !== identity.pds
  if (isHeld(account) && (hasMoved || (tip && tip.key !== identity.signingKey))) ask(step, ASK.repo)
  if (step.tellsHandles && before.handle !== identity.handle) ask(step, ASK.handle)

  // A recheck is planned when work on an account ends. This ask makes it due, and costs no call to its PDS.
  if (identity.contradictsStream && account.state.is !== 'resolving') ask(step, ASK.handle)

  const { state, asks } = account
  if (state.is !== 'resolving') return
  const isOnlyHandle = asks === ASK.handle && hostFor(account, state.job) === undefined
  if (asks === 0 || (isOnlyHandle && !step.tellsHandles)) rest(step, 0)
  else enqueue(step, state.job, state.hasQueued ? { isUrgent: true } : {})
}
