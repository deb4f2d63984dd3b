// The live commits that have been proven and listed, and that the accounts' files have yet to catch up with.
import { digestOfLink, parseCid } from '../../format/bytes/cid.ts'
import { carHeader } from '../../format/codecs/car/header.ts'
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

type Due = Pick<Head, 'did' | 'dueAt'>

export interface Entry {
  /** Records created less records deleted. */
  gained: number
  /** The keys that the consumer has been given a record for, each with its CID. */
  written: [key: string, cid: string][]
  /** The body of a CAR. */
  blocks: Uint8Array
}

/** What goes before an account's blocks to make them a diff that leads to its head. */
export function diffHeaderOf({ cid }: Pick<Head, 'cid'>): Uint8Array {
  return carHeader([digestOfLink(parseCid(cid)) ?? ''])
}

/** About what a commit's row and its index take beside its blocks. */
const ROW_SIZE = 256
const SIZE = `length(blocks) + ${ROW_SIZE}`

export class Journal {
  readonly #database: Database
  #bytes: number | undefined

  constructor(database: Database) {
    this.#database = database
  }

  head(did: string): Head | undefined {
    return this.bytes === 0 ? undefined : this.#database.get('SELECT * FROM heads WHERE did = :did', { did })
  }

  /** The first accounts whose files are behind, in the order in which they are due. */
  due(until: number, limit: number, isPassedOver?: (did: string) => boolean): Due[] {
    const sql = 'SELECT did, dueAt FROM heads WHERE dueAt <= :until ORDER BY dueAt LIMIT :rows'
    for (let rows = 2 * limit; ; rows *= 4) {
      const all = this.#database.all<Due>(sql, { until, rows })
      const wanted = all.filter(({ did }) => !isPassedOver?.(did))
      if (wanted.length >= limit || all.length < rows) return wanted.slice(0, limit)
    }
  }

  /** About how much of the disk it takes. */
  get bytes(): number {
    const sql = `SELECT total(${SIZE}) AS bytes FROM commits`
    return (this.#bytes ??= this.#database.get<{ bytes: number }>(sql)?.bytes ?? 0)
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
    if (this.#bytes !== undefined) this.#bytes += blocks.length + ROW_SIZE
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
    const trimmed = 'FROM commits WHERE did = :did AND id <= :lastId'
    const sql = `SELECT total(${SIZE}) AS bytes ${trimmed}`
    if (this.#bytes) this.#bytes -= this.#database.get<{ bytes: number }>(sql, { did, lastId })?.bytes ?? 0
    this.#database.write(`DELETE ${trimmed}`, { did, lastId })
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
    this.trim(did, Infinity, 0)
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
