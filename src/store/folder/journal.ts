// The live commits that have been proven and listed, and that the accounts' files have yet to catch up with.
import type { Database } from './database.ts'

/** The version that an account's last commit in the journal has led to. */
export interface Head {
  did: string
  cid: string
  rev: string
  root: string
  /** Those of the selections whose changes were listed, with spaces between them. */
  endings: string
  /** When its files are to catch up. */
  dueAt: number
}

export interface Entry {
  /** Records created less records deleted. */
  gained: number
  /** The keys that the consumer has been given a record for, each with its CID. */
  written: [key: string, cid: string][]
  /** The body of a CAR. */
  blocks: Uint8Array
}

export class Journal {
  readonly #database: Database

  constructor(database: Database) {
    this.#database = database
  }

  head(did: string): Head | undefined {
    return this.#database.get('SELECT * FROM heads WHERE did = :did', { did })
  }

  /** The accounts whose files are behind, in the order in which they are due. */
  due(until: number, limit: number): string[] {
    const sql = 'SELECT did FROM heads WHERE dueAt <= :until ORDER BY dueAt LIMIT :limit'
    return this.#database.all<{ did: string }>(sql, { until, limit }).map(({ did }) => did)
  }

  /** How many accounts' files are behind. */
  get size(): number {
    return this.#database.get<{ size: number }>('SELECT count(*) AS size FROM heads')?.size ?? 0
  }

  /** The records that the account has gained since its files were written, or with no DID that all have. */
  gained(did?: string): number {
    const sql = `SELECT total(gained) AS gained FROM commits ${did === undefined ? '' : 'WHERE did = :did'}`
    return this.#database.get<{ gained: number }>(sql, did === undefined ? {} : { did })?.gained ?? 0
  }

  add(head: Head, { gained, written, blocks }: Entry): void {
    const { did, cid } = head
    this.#database.write(
      `INSERT INTO heads VALUES (:did, :cid, :rev, :root, :endings, :dueAt)
       ON CONFLICT (did) DO UPDATE SET cid = :cid, rev = :rev, root = :root`,
      { ...head },
    )
    this.#database.write(
      'INSERT INTO commits (did, cid, gained, written, blocks) VALUES (:did, :cid, :gained, :written, :blocks)',
      { did, cid, gained, written: JSON.stringify(written), blocks },
    )
  }

  lastId(did: string): number {
    const sql = 'SELECT max(id) AS id FROM commits WHERE did = :did'
    return this.#database.get<{ id: number | null }>(sql, { did })?.id ?? 0
  }

  has(did: string, cid: string): boolean {
    return (
      this.#database.get('SELECT 1 FROM commits WHERE did = :did AND cid = :cid', { did, cid }) !== undefined
    )
  }

  /** The blocks of the account's commits up to that one, the latest first. */
  *blocks(did: string, lastId: number): Generator<Uint8Array, void> {
    const sql = 'SELECT id, blocks FROM commits WHERE did = :did AND id <= :id ORDER BY id DESC LIMIT 1'
    for (let id = lastId; ;) {
      const row = this.#database.get<{ id: number; blocks: Uint8Array }>(sql, { did, id })
      if (!row) return
      yield row.blocks
      id = row.id - 1
    }
  }

  /** For files that have caught up with that commit. Any later ones are due at `dueAt`. */
  trim(did: string, lastId: number, dueAt: number): void {
    this.#database.write('DELETE FROM commits WHERE did = :did AND id <= :lastId', { did, lastId })
    if (this.lastId(did) === 0) this.#database.write('DELETE FROM heads WHERE did = :did', { did })
    else this.postpone(did, dueAt)
  }

  postpone(did: string, dueAt: number): void {
    this.#database.write('UPDATE heads SET dueAt = :dueAt WHERE did = :did', { did, dueAt })
  }

  /** For files that cannot catch up. The consumer then has records that no file shows, and those are noted as strays. */
  abandon(did: string): void {
    this.#database.write(
      `REPLACE INTO strays SELECT did, value ->> 0, value ->> 1 FROM commits, json_each(written)
       WHERE did = :did AND json_valid(written) ORDER BY commits.id`,
      { did },
    )
    this.trim(did, this.lastId(did), 0)
  }

  /** Each key with the CID that the consumer was given for it. */
  strays(did: string): Map<string, string> {
    const rows = this.#database.all<{ key: string; cid: string }>(
      'SELECT key, cid FROM strays WHERE did = :did',
      { did },
    )
    return new Map(rows.map(({ key, cid }) => [key, cid]))
  }

  forgetStray(did: string, key: string): void {
    this.#database.write('DELETE FROM strays WHERE did = :did AND key = :key', { did, key })
  }
}
