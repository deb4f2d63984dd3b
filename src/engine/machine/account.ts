// All that the engine knows of one account. Only `next` changes it.
import type { Identity } from '../../format/account/did-document.ts'
import type { StreamCommit } from '../commit.ts'

/** The questions that are open about an account. Each is a bit, and a visit that began later answers it. */
export const ASK = {
  /** There is reason to think that its repo has changed. */
  repo: 1,
  /** Its PDS has to say whether it is active. */
  status: 2,
  /** Its handle may have changed. */
  handle: 4,
  /** A routine check that the copy is current. A list's rev can answer it, with no call to the PDS. */
  check: 8,
  /** A check that also asks for the status, if the PDS will give it, and reads the copy through for a disk's decay. */
  audit: 16,
  /** The stream shows it as active, against its row or its PDS. That PDS may be behind, or no longer its own. */
  arrival: 32,
  /** Its own host has listed `hintedRev`, so that is asked for until the copy reaches it. */
  listed: 64,
}

/** The version that the copy and its journal lead to, and that the next commit has to follow. */
export interface Tip {
  cid: string
  rev: string | undefined
  /** The CID of its tree, unless the keeper does not note that. */
  root: string | undefined
  /** The key under which its signature held. */
  key: string | undefined
}

/** A visit that has yet to begin. It is plain JSON, as a long queue goes to disk. */
export interface VisitJob {
  did: string
  /** What the user called the account, if that was not its DID. */
  name?: string
  /** The rev that a list has just given. If the copy has it, the PDS is not asked. */
  listedRev?: string
  /** The rev that its own host has listed, and in which era. */
  vouched?: { rev: string; era: number | undefined }
  /** A gateway's copy has turned out to be behind that rev. */
  skipsGateway?: true
  /** The PDS that it is queued for. Undefined for work on the copy alone. */
  host?: string
  /** Its tries that have failed and were repeated at once. */
  tries: number
}

export type State =
  /** New, in doubt or failed. It is looked up at that time. */
  | { is: 'due'; at: number }
  /** Waits for its DID document. `hasQueued` if it has had its wait at its host already. */
  | { is: 'resolving'; job: VisitJob; hasQueued: boolean }
  /** Waits for a place at its host. */
  | { is: 'queued' }
  /** `again` has the asks that have come since the visit began. They need another. A rev that is hinted meanwhile, and sets `hasHint`, does only if this one falls short of it. */
  | {
      is: 'visiting'
      job: VisitJob
      again: number
      hasHint?: true
      startedAt: number
      era: number | undefined
    }
  | { is: 'current' }
  /** Its PDS or a tombstone has said so. `status` has the word. */
  | { is: 'gone' }
  | { is: 'removed' }

export interface Account {
  did: string
  state: State
  /** The bits of `ASK`. */
  asks: number
  /** `pending` until there is a copy, then `active`, or else the protocol's word for how it has gone. */
  status: string
  /** When `getRepoStatus` last called it active. */
  activeAt: number | undefined

  /** As the last look-up gave it. */
  identity: Identity
  /** When that look-up began. It is 0 once an event has said that the identity may have changed. */
  keyAt: number
  /** When that event came. A look-up that began earlier does not count. */
  keyVoidedAt: number
  /** How many more look-ups are planned, after that event or a key that contradicts the directory's stream. A replica may be behind. */
  rechecks: number

  /** Undefined unless the copy is sound and signed, and the consumer has had all its changes. */
  tip: Tip | undefined
  /** Commits that wait for a visit to end, or for a key. They keep their order. */
  waiting: readonly StreamCommit[]
  /** The latest rev that the account is proven to have signed. It stays due until its copy gets there. */
  signedRev: string | undefined
  /** The latest rev that anyone has claimed with no proof. It gets a few tries. */
  hintedRev: string | undefined

  /** When its last routine check began, and in which era of the stream. */
  checked: { at: number; era: number | undefined } | undefined
  visitedAt: number
  /** Visits in a row that have failed, or have left an ask open. */
  failures: number
  /** Why the last one failed, if it did. */
  error: string | undefined
}

export function newAccount(did: string): Account {
  return {
    did,
    state: { is: 'due', at: 0 },
    asks: ASK.check,
    status: 'pending',
    activeAt: undefined,
    identity: { did },
    keyAt: 0,
    keyVoidedAt: 0,
    rechecks: 0,
    tip: undefined,
    waiting: [],
    signedRev: undefined,
    hintedRev: undefined,
    checked: undefined,
    visitedAt: 0,
    failures: 0,
    error: undefined,
  }
}

/** Whether it has been fetched or has gone, so that a wrong word on it would cost something. */
export function isHeld({ status }: Pick<Account, 'status'>): boolean {
  return status !== 'pending'
}

/** Whether work on the account has begun and has yet to end. */
export function isInHand({ state }: Account): boolean {
  return state.is === 'resolving' || state.is === 'queued' || state.is === 'visiting'
}
