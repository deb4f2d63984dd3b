// An account as the engine saves it and a store holds it. Neither imports the other, so the row is declared here.

/** `engine/machine/account.ts` explains the columns. */
export interface AccountRow {
  did: string
  /** `pending` until it has been fetched, then `active`, or else the status with which it has gone. */
  status: string
  activeAt: number | null
  /** Null if nothing is to be asked, and negative while a run is working on it. */
  dueAt: number | null
  asks: number
  failures: number
  /** Why the last try failed, if it did. */
  error: string | null
  /** As its DID document last gave them. */
  handle: string | null
  pds: string | null
  key: string | null
  keyAt: number
  rechecks: number
  signedRev: string | null
  hintedRev: string | null
  checkedAt: number | null
  era: number | null
}

/** Whether writing this row, or any other of plain columns, would change nothing. */
export function isSameRow<Row extends object>(stored: Row | undefined, row: Row): boolean {
  if (stored === undefined) return false
  for (const name in row) if (stored[name] !== row[name]) return false
  return true
}

/**
 * The single values that the engine stores.
 *
 * `cursor`: for each stream that is followed, the last event that has been dealt with.
 * `directory`: the same for the directory's stream of operations.
 * `coverage`: where several relays are followed, the breaks of each that the others have to make up for.
 * `questions`: the accounts whose takedown the first relay has yet to be asked about.
 * `echoes`: the hints that an account has gone which are still to be taken again.
 * `era`: goes up whenever events may have been missed.
 * `broken`: events may have been missed, and the era has yet to go up.
 * `list URL`: where the reading of a list of accounts has got to.
 * `hosts`, `round`, `host URL`: the relay's hosts, when the last round of their lists began, and how far each has got.
 * `blocked`: the block list that was last applied.
 * `takedown DID`: the status with which the relay has taken an account down.
 */
export type NoteName =
  | 'cursor'
  | 'coverage'
  | 'questions'
  | 'echoes'
  | 'directory'
  | 'era'
  | 'broken'
  | 'hosts'
  | 'round'
  | 'blocked'
  | 'refusal'
  | `${'list' | 'host' | 'takedown'} ${string}`
