// When each followed account was last checked, and why it has to be checked again.
import type { Database } from './database.ts'

export interface Check {
  did: string
  /** The firehose's era when the check began. */
  era: number
  checkedAt: number
  /** When the directory last gave the key that the folder has. */
  keyAt: number
}

export interface Doubt {
  did: string
  /** A bit for each thing that is in doubt. With none, it only marks that events of the account wait in memory. */
  about: number
  /** Null while the run has it in hand. */
  dueAt: number | null
  failures: number
}

export class Checks {
  readonly #database: Database

  constructor(database: Database) {
    this.#database = database
  }

  last(did: string): Check | undefined {
    return this.#database.get('SELECT * FROM checks WHERE did = :did', { did })
  }

  put(check: Check): void {
    this.#database.write('REPLACE INTO checks VALUES (:did, :era, :checkedAt, :keyAt)', { ...check })
  }

  doubt(did: string): Doubt | undefined {
    return this.#database.get('SELECT * FROM doubts WHERE did = :did', { did })
  }

  putDoubt(doubt: Doubt): void {
    this.#database.write('REPLACE INTO doubts VALUES (:did, :about, :dueAt, :failures)', { ...doubt })
  }

  forgetDoubt(did: string): void {
    this.#database.write('DELETE FROM doubts WHERE did = :did', { did })
  }

  dueDoubts(until: number, limit: number): Doubt[] {
    const sql = 'SELECT * FROM doubts WHERE dueAt <= :until ORDER BY dueAt LIMIT :limit'
    return this.#database.all(sql, { until, limit })
  }

  /** Makes all that an earlier run left due at once, with these bits too. */
  reviveDoubts(about: number): void {
    this.#database.write('UPDATE doubts SET dueAt = 0, about = about | :about', { about })
  }
}
