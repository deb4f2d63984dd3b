// The one function that moves an account. It has no I/O, no clock and no promise.
import { type Account, ASK, isInHand } from './account.ts'
import { asksAfterBreak, onDemanded, onWanted } from './checks.ts'
import { onCommit, onVerified, settleWaiting } from './commits.ts'
import { doubtIdentity, onResolved, resolve } from './identity.ts'
import type { Situation, Effect, Hint, Input } from './messages.ts'
import { ask, claimRev, enqueue, fail, RECHECKS, type Transition } from './step.ts'
import { onAttended, onStarted, onVisited } from './visits.ts'

/** A file that cannot be deleted seldom mends itself, so its backoff begins as if after this many failures. */
const LASTING_FAULT = 8

/** Gives the account as the input leaves it, and what has to be done. Its arguments stay as they are. */
export function next(account: Account, input: Input, situation: Situation): [Account, Effect[]] {
  const step: Transition = { ...situation, account: { ...account }, effects: [] }
  if (account.state.is !== 'removed' || input.is === 'faulted') take(step, input)
  if (step.account.state.is === 'removed') step.account.waiting = []
  else settleWaiting(step)
  return [step.account, step.effects]
}

function take(step: Transition, input: Input): void {
  const { account } = step
  switch (input.is) {
    case 'wanted':
      return onWanted(step, input)
    case 'hint':
      return onHint(step, input.hint)
    case 'commit':
      return onCommit(step, input.commit, input.hasRoom)
    case 'verified':
      return onVerified(step, input.commit, input.key, input.proof)
    case 'due':
      return onDue(step, input.notBefore)
    case 'demanded':
      return onDemanded(step)
    case 'attended':
      return onAttended(step)
    case 'resolved':
      return onResolved(step, input.result, input.startedAt)
    case 'started':
      return onStarted(step, input.job)
    case 'visited':
      return onVisited(step, input)
    case 'stored':
      // The consumer has had the changes up to a tip that is lost, so an older version will not do.
      if (!input.tip) claimRev(step, account.tip ?? {})
      account.tip = input.tip
      return
    case 'removed':
      // Its events count no more, so if a kill cuts the removal short, everything has to be asked again.
      account.asks |= ASK.repo | ASK.status | ASK.handle
      account.state = { is: 'removed' }
      step.effects.push({ is: 'erase' })
      return
    case 'faulted':
      // Work that has begun since will meet the same fault.
      if (isInHand(account)) return
      account.failures = Math.max(account.failures, LASTING_FAULT)
      return fail(step, { did: account.did, name: input.name, tries: 0 }, input.fault)
  }
}

function onDue(step: Transition, notBefore: number | undefined): void {
  const { account } = step
  if (account.state.is !== 'due') return
  if (notBefore !== undefined) {
    account.state = { is: 'due', at: notBefore }
    return
  }
  account.asks |= asksAfterBreak(step)
  const job = { did: account.did, tries: 0 }
  // Where each change costs a visit, the first try goes by the key that is believed. `onStarted` sees to it that it is.
  const isRoutine =
    step.followsHints && account.asks === ASK.repo && account.failures + account.rechecks === 0
  if (isRoutine && account.tip) enqueue(step, job)
  else resolve(step, job)
}

/** A hint that agrees with what is known costs nothing, unless a visit may be about to show otherwise. */
function onHint(step: Transition, hint: Hint): void {
  const { state, status, asks, tip } = step.account
  const isSure = status === 'active' && state.is !== 'visiting' && !(asks & (ASK.repo | ASK.status))
  // To void the key would begin the work in hand again, at a cost that no ration bounds. The rechecks come after it.
  if (hint.about === 'identity' && step.followsHints && isInHand(step.account))
    step.account.rechecks = RECHECKS.count
  else if (hint.about === 'identity') doubtIdentity(step)
  else if (hint.about === 'status') {
    if (!(isSure && hint.isActive))
      ask(step, ASK.status | (hint.isActive && status !== 'active' ? ASK.arrival : 0))
  } else if (!(isSure && tip && hint.rev === tip.rev)) claimRev(step, hint)
}
