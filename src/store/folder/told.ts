// What the consumer has been told of each account, beside its records.
import type { Database } from './database.ts'

interface ToldRow {
  /** The status with which it has gone. Null once its records have been listed again. */
  status: string | null
  handle: string | null
  /** The handle has to be told, or told again. This lasts through runs that tell no handles. */
  owesHandle: 0 | 1
}

const NOTHING: ToldRow = { status: null, handle: null, owesHandle: 1 }

export class Told {
  readonly #database: Database

  constructor(database: Database) {
    this.#database = database
  }

  of(did: string): ToldRow {
    return (
      this.#database.get('SELECT status, handle, owesHandle FROM told WHERE did = :did', { did }) ?? NOTHING
    )
  }

  set(did: string, columns: Partial<ToldRow>): void {
    const old = this.of(did)
    const row = { ...old, ...columns }
    if (row.status === old.status && row.handle === old.handle && row.owesHandle === old.owesHandle) return
    this.#database.write('REPLACE INTO told VALUES (:did, :status, :handle, :owesHandle)', { did, ...row })
  }

  oweEveryHandle(): void {
    this.#database.write('UPDATE told SET owesHandle = 1')
  }
}
