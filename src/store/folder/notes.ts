import type { Database } from './database.ts'

/**
 * `ids`: no change has had an id above this.
 * `cursor`: the last event of the firehose that has been dealt with, and what was being followed.
 * `directory`: the same for the directory's stream of operations.
 * `era`: goes up whenever events may have been missed.
 * `broken`: events may have been missed, and the era has yet to go up.
 * `list URL`: where the reading of a list of accounts has got to.
 */
export type NoteName = 'ids' | 'cursor' | 'directory' | 'era' | 'broken' | `list ${string}`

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
