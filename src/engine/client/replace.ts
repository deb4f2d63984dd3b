// When a saved file may be replaced, and when it has to be set aside first. It may be the last copy.
import type { Contents, Examined } from '../../runtime/files/saved-repo.ts'
import { compareRevs } from '../../format/repo/rev.ts'

export interface Revision {
  cid: string
  rev: string | undefined
}

export function isLater(next: Revision, saved: Revision): boolean {
  return compareRevs(next.rev, saved.rev) > 0
}

/** The version that is to take the file's place. */
export interface Successor extends Revision {
  did: string
  /** It is a STAR-lite slice, which has no commit. */
  isUnsigned: boolean
}

/** Why a file has to be kept, and what to call it. */
export interface Objection {
  /** Ends a sentence that begins with the file. */
  reason: string
  /** Its rev, as far as that is known. */
  label: string
  did: string | undefined
}

function objection(reason: string, commit: Contents['commit'], otherwise: string): Objection {
  return { reason, label: commit?.rev ?? otherwise, did: commit?.did }
}

export function objectionToVersion(
  saved: Revision & { did: string },
  next: Successor,
): Objection | undefined {
  const { did, rev = 'earlier' } = saved
  if (did !== next.did) return { reason: `held the repo of another account, ${did}`, label: rev, did }
  if (next.cid === saved.cid || isLater(next, saved)) return undefined
  const reason = `held rev ${saved.rev ?? '(none)'}, but the account's PDS has gone back to rev ${next.rev ?? '(none)'}`
  return { reason, label: rev, did }
}

/**
 * `old` is the file as it was examined for the successor's selection. A file with no commit says neither whose nor how
 * old it is, so `losesRecords` is asked whether the successor lacks or changes any record of it.
 */
export async function objectionTo(
  old: Examined,
  next: Successor,
  losesRecords: () => Promise<boolean>,
): Promise<Objection | undefined> {
  if (old.is === 'absent' || old.is === 'foreign') return undefined
  if (old.is === 'damaged') {
    const label = old.commit?.rev === undefined ? 'damaged' : `${old.commit.rev}-damaged`
    return { reason: `was damaged (${old.reason})`, label, did: old.commit?.did }
  }
  const { commit } = old.contents
  const toVersion = commit && objectionToVersion(commit, next)
  if (toVersion) return toVersion
  if (old.holdsMore || (commit && next.isUnsigned))
    return objection('held more of the repo than the slice that replaces it', commit, 'unsigned')
  if (commit || !(await losesRecords())) return undefined
  return objection(
    'had no commit to show whose or how old it is, and held records that are now gone',
    commit,
    'unsigned',
  )
}
