// Commits from a stream. None is trusted: one that does not follow the tip with a proof costs a visit.
import { compareRevs, isFutureRev } from '../../format/repo/rev.ts'
import type { StreamCommit, CommitProof } from '../commit.ts'
import type { Tip } from './account.ts'
import { believesKey } from './identity.ts'
import type { Effect } from './messages.ts'
import { giveUp, type Transition } from './step.ts'

/** Whether the copy already has what the commit brings. A tip that is dated in the future shows nothing. */
export function isBehindTip(
  { cid, rev }: Pick<StreamCommit, 'cid' | 'rev'>,
  tip: Tip | undefined,
  now: number,
): boolean {
  if (!tip) return false
  return cid === tip.cid || (rev !== undefined && compareRevs(rev, tip.rev) < 0 && !isFutureRev(tip.rev, now))
}

export function onCommit(step: Transition, commit: StreamCommit, hasRoom: boolean): void {
  const { account } = step
  if (hasRoom || (account.waiting.length === 0 && !obstacleTo(step, commit)))
    account.waiting = [...account.waiting, commit]
  else giveUp(step, commit, 'overflow')
}

export function onVerified(
  { account }: Transition,
  commit: StreamCommit,
  key: string,
  proof: CommitProof | undefined,
): void {
  account.waiting = account.waiting.map((each) => (each === commit ? { ...commit, key, proof } : each))
}

/** Settles the waiting commits in their order, up to the first that still has to wait. Every step ends with this. */
export function settleWaiting(step: Transition): void {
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
function obstacleTo(step: Transition, commit: StreamCommit): Effect | 'visit' | undefined {
  const { state, tip, identity } = step.account
  const key = identity.signingKey
  if (state.is === 'visiting') return 'visit'
  if (isBehindTip(commit, tip, step.now)) return undefined
  if (!believesKey(step)) return { is: 'lookUp', isUrgent: tip !== undefined }
  return key === undefined || key === commit.key ? undefined : { is: 'verify', commit, key }
}

function settle(step: Transition, commit: StreamCommit): void {
  const { account, effects } = step
  const { tip, identity } = account
  const proof = commit.key === identity.signingKey ? commit.proof : undefined
  if (isBehindTip(commit, tip, step.now)) effects.push({ is: 'count', outcome: 'old' })
  else if (!proof) giveUp(step, commit, tip ? 'invalid' : 'gap')
  else if (account.status === 'active' && tip && tip.key === commit.key && continues(proof, tip)) {
    account.tip = { cid: proof.cid, rev: proof.rev, root: proof.root, key: tip.key }
    effects.push({ is: 'append', proof }, { is: 'count', outcome: 'proven' })
  } else giveUp(step, commit, 'gap')
}

function continues(proof: CommitProof, tip: Tip): boolean {
  const isNext = proof.previousRoot === undefined ? proof.since === tip.rev : proof.previousRoot === tip.root
  return isNext && compareRevs(proof.rev, tip.rev) > 0 && proof.hasRecords
}
