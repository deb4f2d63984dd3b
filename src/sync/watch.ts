import type { Listed } from './listing.ts'

/** What is in doubt about an account: its repo, its status, or what its DID document says. */
export const DOUBT = { repo: 1, status: 2, identity: 4 }

/** What a check of an account has shown. */
export interface Shown {
  /** When the directory gave its key, if it was asked. */
  keyAt?: number
  /** Its PDS was to be asked whether it is active, and gave no answer. */
  lacksStatus?: boolean
  /** Its repo came from a gateway, which may have been behind the firehose. */
  isSecondHand?: boolean
}

/** What the stages ask and tell in a run that follows, where an account is dealt with more than once. */
export interface Watch {
  /** Whether the firehose has been unbroken since the account was checked, and that was not long ago. */
  covers(did: string): boolean
  /** Whether an account that joined a queue, because of a doubt or not, still needs its turn. It may have been removed. */
  needsVisit(did: string, forDoubt: boolean): boolean
  /** Runs work on an account whose files have caught up. Its events wait meanwhile. */
  exclusively<T>(did: string, work: () => Promise<T>): Promise<T>
  /** The same for work that asks its PDS. That is given the bits of what is in doubt, and settles them if it succeeds. */
  visit<T>(did: string, listed: Listed, work: (doubts: number) => Promise<T>): Promise<T>
  /** Called from inside such work. */
  checked(did: string, shown: Shown): void
  /** Returns whether the account is tried again even if the directory does not know it. */
  failed(did: string): boolean
}
