// Commits from a stream. None is trusted: one that does not follow the tip with a proof costs a visit.
import { compareRevs, isFutureRev } from '../../format/repo/rev.ts'
import type { Commit, Proof } from '../commit.ts'
import type { Tip } from './account.ts'
import { believesKey } from './identity.ts'
import type { Effect } from './messages.ts'
import { claimRev, giveUp, type Step } from './step.ts'

/** Whether the copy already has what the commit brings. A tip that is dated in the future shows nothing. */
export function isOld({ cid, rev }: Commit, tip: Tip | undefined, now: number): boolean {
  if (!tip) return false
  return cid === tip.cid || (rev !== undefined && compareRevs(rev, tip.rev) < 0 && !isFutureRev(tip.rev, now))
}

export function onCommit(step: Step, commit: Commit, hasRoom: boolean): void {
  const { account } = step
  if (hasRoom || (account.waiting.length === 0 && !obstacleTo(step, commit)))
    account.waiting = [...account.waiting, commit]
  else giveUp(step, commit, 'overflow')
}

export function onVerified({ account }: Step, commit: Commit, key: string, proof: Proof | undefined): void {
  account.waiting = account.waiting.map((each) => (each === commit ? { ...commit, key, proof } : each))
}

/** Settles the waiting commits in their order, up to the first that still has to wait. Every step ends with this. */
export function settleWaiting(step: Step): void {
  const { account } = step
  let settled = 0
  for (const commit of account.waiting) {
    const obstacle = obstacleTo(step, commit)
    if (obstacle && obstacle !== 'visit') step.effects.push(obstacle)
    if (obstacle) break
    settle(step, commit)
    settled++
  }
  if (settled > 0) account.waiting = account.waiting.slice(settled)
}

/** What has to happen before the commit can be settled, if anything. */
function obstacleTo(step: Step, commit: Commit): Effect | 'visit' | undefined {
  const { state, tip, identity } = step.account
  const key = identity.signingKey
  if (state.is === 'visiting') return 'visit'
  if (isOld(commit, tip, step.now)) return undefined
  if (!believesKey(step)) return { is: 'lookUp', isUrgent: tip !== undefined }
  return key === undefined || key === commit.key ? undefined : { is: 'verify', commit, key }
}

function settle(step: Step, commit: Commit): void {
  const { account, effects } = step
  const { tip, identity } = account
  const proof = commit.key === identity.signingKey ? commit.proof : undefined
  if (isOld(commit, tip, step.now)) effects.push({ is: 'count', outcome: 'old' })
  else if (!proof) giveUp(step, commit, tip ? 'invalid' : 'gap')
  else if (account.status === 'active' && tip && tip.key === commit.key && continues(proof, tip)) {
    account.tip = { cid: proof.cid, rev: proof.rev, root: proof.root, key: tip.key }
    effects.push({ is: 'append', proof }, { is: 'count', outcome: 'proven' })
  } else {
    claimRev(step, proof.rev, true)
    effects.push({ is: 'count', outcome: 'gap' })
  }
}

function continues(proof: Proof, tip: Tip): boolean {
  return proof.previousRoot === tip.root && compareRevs(proof.rev, tip.rev) > 0 && proof.hasRecords
}
