// What goes into `next`, and what comes out of it.
import type { Identity } from '../../format/account/did-document.ts'
import type { StreamCommit, CommitProof } from '../commit.ts'
import type { VisitJob, Tip } from './account.ts'

/** What `next` may know beside the account and the input. */
export interface Situation {
  now: number
  /** From 0 to 1, for jitter. */
  random: number
  /** Goes up after events may have been missed. Undefined in a run that follows no stream. */
  era: number | undefined
  /** The time between two sweeps. */
  sweepEvery: number
  /** Since when the directory's stream has told of every change to a did:plc. Infinity unless it is alive. */
  directoryHeardSince: number
  /** Whether the consumer is told each account's verified handle. */
  tellsHandles: boolean
  /** Whether the stream has only hints, so that every change costs a visit. */
  followsHints: boolean
  /** Whether repos are asked for at a gateway. */
  hasGateway: boolean
}

/** What a list has said of an account. Any word but `active` is a reason to ask its PDS, and no more. */
export type ListStatus = 'active' | 'inactive' | 'omitted'

/** An account that a user, a list or a sweep has named. */
export interface Mention {
  name?: string
  listed?: ListStatus
  rev?: string
  /** There if that is the word of the host that its DID names. It has the era in which the list was read. */
  fromHost?: { era: number | undefined; status?: string }
  /** A look-up that has just been made, so that none is needed. */
  lookedUp?: { identity: Identity; startedAt: number }
  /** The run has reported on it before, so nothing is said if it needs no work. */
  isRepeat?: boolean
}

/** What an event says with no proof. */
export type Hint =
  { about: 'repo'; rev?: string } | { about: 'status'; isActive: boolean } | { about: 'identity' }

export interface GoneResult {
  is: 'gone'
  status: string
  /** It is blocked or the relay has taken it down, so there is nothing to ask its PDS again. */
  isModerated?: true
}

export interface Failed {
  is: 'failed'
  error: Error
  /** As it is stored. */
  message: string
  /** The directory does not know the DID. */
  isUnknown: boolean
}

export interface Updated {
  is: 'updated'
  outcome: 'downloaded' | 'patched' | 'unchanged'
  rev: string | undefined
  received?: number
  /** The PDS has said that the account is active, or has no method to say so. */
  isStatusChecked: boolean
  /** The repo is current, but what is kept beside it has failed. */
  fault?: Failed
}

export type LookUpResult = { is: 'found'; identity: Identity } | GoneResult | Failed

export type VisitResult =
  | Updated
  | GoneResult
  | Failed
  /** The copy alone could not answer the asks. */
  | { is: 'unconfirmed' }
  /** The account is new, and the keeper has no room for it. */
  | { is: 'declined' }
  /** A fault that may pass. A pause is the whole host's. */
  | { is: 'retry'; at: number; isPause: boolean }

export type Input =
  /** A copy that is not intact has no tip. */
  | { is: 'wanted'; wanted: Mention; isIntact: boolean; tip: Tip | undefined }
  | { is: 'hint'; hint: Hint }
  /** Without `hasRoom`, a commit that would have to wait counts only as a hint. */
  | { is: 'commit'; commit: StreamCommit; hasRoom: boolean }
  | { is: 'verified'; commit: StreamCommit; key: string; proof: CommitProof | undefined }
  /** Its time has come. With `notBefore`, its ration is used up until then. */
  | { is: 'due'; notBefore?: number }
  /** A client is waiting for it, so its PDS is asked now. */
  | { is: 'demanded' }
  /** The keeper is about to ask its PDS, outside the engine's queues. That is a visit, and ends with `visited`. */
  | { is: 'attended' }
  | { is: 'resolved'; result: LookUpResult; startedAt: number }
  /** The scheduler has given its job a place. */
  | { is: 'started'; job: VisitJob }
  /** `refreshed` is the identity that the visit ended with, if it looked the account up again. */
  | { is: 'visited'; result: VisitResult; tip: Tip | undefined; hasCopy: boolean; refreshed?: Identity }
  /** The keeper has changed the copy outside a visit, or has lost it. */
  | { is: 'stored'; tip: Tip | undefined }
  | { is: 'removed' }
  /** The keeper could not carry out `retire` or `erase`. */
  | { is: 'faulted'; name: string; fault: Failed }

/** What a visit is to do. */
export interface VisitPlan {
  job: VisitJob
  /** Whether `getRepoStatus` is called. `VisitOptions` has the meanings. */
  status: 'spared' | 'due' | 'needed'
  /** Passes over the gateway. */
  isDirect: boolean
  /** A copy from elsewhere that has this rev is current, since the account's own host has just listed it. */
  hostRev: string | undefined
  /** Whether the copy is read through, even if it seems untouched. */
  readsThrough: boolean
  /** Whether the handle is verified even if the consumer has the one that is claimed. */
  checksHandle: boolean
  /** Whether it fetches a change that a hint has just told of. */
  isLive: boolean
}

/** What has come of an account's visit, or of a check that needed none. */
export interface Report {
  /** As it was given. */
  account: string
  did?: string
  outcome: 'downloaded' | 'patched' | 'unchanged' | 'inactive' | 'failed'
  rev?: string
  /** Bytes that came over the network. */
  received?: number
  /** Why it is inactive. */
  status?: string
  /** Why it failed. */
  error?: Error
}

export type CommitOutcome = 'proven' | 'unheld' | 'old' | 'gap' | 'invalid' | 'overflow'
export type EventOutcome = CommitOutcome | 'identity' | 'account' | 'sync' | 'hint' | 'other'

export type Effect =
  /** If a look-up of the account is under way, it does for this one too. */
  | { is: 'lookUp'; isUrgent: boolean }
  /** Likewise if one of its commits is being verified. */
  | { is: 'verify'; commit: StreamCommit; key: string }
  | { is: 'enqueue'; job: VisitJob; isUrgent: boolean; retry?: { at: number; isPause: boolean } }
  | { is: 'visit'; plan: VisitPlan }
  | { is: 'append'; proof: CommitProof }
  | { is: 'retire'; report: Report; isModerated: boolean }
  /** `forget` drops a row that has no copy. `erase` deletes the copy too, on the user's word. */
  | { is: 'forget' | 'erase' }
  | { is: 'report'; report: Report }
  | { is: 'count'; outcome: CommitOutcome }
