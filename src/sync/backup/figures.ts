/** What a run has done beyond saving repos. The blobs are those of the accounts that had their turn. */
export interface BackupFigures {
  /** Accounts that have their repo, their identity and every blob that their PDS has. */
  complete: number
  blobs: {
    /** Those that are in the backup, and their size. */
    held: number
    bytes: number
    /** Those of them that this run fetched. */
    fetched: number
    /** Those that their PDS says it does not have, or whose CID cannot be checked. */
    lost: number
    /** Those that are not saved for any other reason. */
    failed: number
  }
  /** Earlier versions that this run has put in `kept/`, and those that it has deleted from there. */
  versions: { kept: number; expired: number }
}

/** The blobs that have to be fetched, as far as they are known, and how many have had their turn. */
export interface BlobProgress {
  done: number
  due: number
  received: number
  /** By the sizes that records state. */
  dueBytes: number
}
