import type { NoteName as EngineNoteName } from '../../runtime/account-row.ts'
import type { Database } from './database.ts'

/**
 * `ids`: no change has had a higher id.
 * `acked`: the id of a batch in the outbox, and how many of its changes a program has had.
 * `joining`: the `--using` and `--all` that the folder was last given.
 */
export type NoteName = 'ids' | 'acked' | 'joining' | EngineNoteName

/** The single values that a folder keeps. */
export class Notes {
  readonly #database: Database

  constructor(database: Database) {
    this.#database = database
  }

  get(name: NoteName): string | undefined {
    return this.#database.get<{ value: string }>('SELECT value FROM notes WHERE name = :name', { name })
      ?.value
  }

  set(name: NoteName, value: string | undefined): void {
    if (this.get(name) === value) return
    if (value === undefined) this.#database.write('DELETE FROM notes WHERE name = :name', { name })
    else this.#database.write('REPLACE INTO notes VALUES (:name, :value)', { name, value })
  }
}
