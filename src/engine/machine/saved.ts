// An account as one flat row. What only lives in memory is saved as a reason to ask again, so a kill loses nothing.
import { hasGone } from '../../format/account/status.ts'
import type { AccountRow } from '../../runtime/account-row.ts'
import { type Account, ASK, newAccount, type State, type Tip } from './account.ts'
import { laterRev } from './step.ts'

/** The `dueAt` of an account that a run is working on. A keeper makes all of these due when it is opened. */
export const IN_HAND = -1

function dueAtOf({ state, waiting }: Account): number | null {
  if (state.is === 'due') return Math.ceil(state.at)
  return (state.is === 'current' || state.is === 'gone') && waiting.length === 0 ? null : IN_HAND
}

function latestRev(commits: Account['waiting'], claimed: string | undefined): string | null {
  return commits.reduce((latest, { rev }) => laterRev(rev, latest), claimed) ?? null
}

export function savedFormOf(account: Account): AccountRow {
  const { did, status, state, asks, failures, rechecks, identity, checked, waiting } = account
  // If the look-up that it waits for gives another key, the claim becomes a hint, as any other does.
  const signed = waiting.filter(({ key, proof }) => proof && key === identity.signingKey)
  return {
    did,
    status,
    activeAt: account.activeAt === undefined ? null : Math.floor(account.activeAt),
    dueAt: dueAtOf(account),
    // The stream's cursor has passed the commits that wait.
    asks: asks | (state.is === 'visiting' ? state.again : 0) | (waiting.length > 0 ? ASK.repo : 0),
    failures,
    error: account.error ?? null,
    handle: identity.handle ?? null,
    pds: identity.pds ?? null,
    key: identity.signingKey ?? null,
    keyAt: Math.floor(account.keyAt),
    rechecks,
    signedRev: latestRev(signed, account.signedRev),
    hintedRev: latestRev(waiting, account.hintedRev),
    checkedAt: checked ? Math.floor(checked.at) : null,
    era: checked?.era ?? null,
  }
}

/** Of the accounts in hand, only those that are queued ever leave memory. */
function stateOf(saved: AccountRow): State {
  if (saved.dueAt === null) return { is: hasGone(saved) ? 'gone' : 'current' }
  return saved.dueAt === IN_HAND ? { is: 'queued' } : { is: 'due', at: saved.dueAt }
}

export function restore(saved: AccountRow, tip: Tip | undefined): Account {
  const { did, status, asks, failures, keyAt, rechecks, handle, pds, key, checkedAt, era } = saved
  return {
    ...newAccount(did),
    state: stateOf(saved),
    asks,
    status,
    activeAt: saved.activeAt ?? undefined,
    identity: { did, handle: handle ?? undefined, pds: pds ?? undefined, signingKey: key ?? undefined },
    keyAt,
    rechecks,
    tip,
    signedRev: saved.signedRev ?? undefined,
    hintedRev: saved.hintedRev ?? undefined,
    checked: checkedAt === null ? undefined : { at: checkedAt, era: era ?? undefined },
    failures,
    error: saved.error ?? undefined,
  }
}
