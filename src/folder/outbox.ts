// The changes that have yet to be delivered.
import { zstdCompressSync, zstdDecompressSync } from 'node:zlib'
import { zstdOptions } from '../compression/compress.ts'
import { discarded } from '../memory/tuning.ts'
import type { Database } from './database.ts'

/** Whole lines of one account. `place` is its parcel's in the outbox. */
export interface Batch {
  id: number
  place: number
  did: string
  /** Undefined if they have been damaged on the disk. */
  lines: Uint8Array | undefined
}

/** The changes from one version of an account to the next. They count only once all of them are there. */
export interface Parcel {
  add(this: void, lines: Uint8Array): void
  /** Puts it at the end of the outbox, and returns its place. Undefined if it is empty. */
  post(): number | undefined
  discard(): void
}

function countLines(lines: Uint8Array): number {
  const buffer = Buffer.from(lines.buffer, lines.byteOffset, lines.length)
  let count = 0
  for (let at = -1; (at = buffer.indexOf(0x0a, at + 1)) >= 0;) count++
  return count
}

/** The lowest level costs little, saves most of the writing, and adds a checksum. */
function packLines(lines: Uint8Array): Uint8Array {
  const size = { pledgedSrcSize: lines.length, chunkSize: (lines.length >> 1) + 1024 }
  return zstdCompressSync(lines, { ...zstdOptions(1), ...size })
}

function unpackLines(packed: Uint8Array): Uint8Array | undefined {
  try {
    const lines = zstdDecompressSync(packed)
    discarded(2 * lines.length)
    return lines.at(-1) === 0x0a ? lines : undefined
  } catch {
    return undefined
  }
}

export class Outbox {
  readonly #database: Database
  #lastParcel: number

  constructor(database: Database) {
    this.#database = database
    const unposted = 'FROM batches WHERE parcel NOT IN (SELECT parcel FROM outbox)'
    if (database.get(`SELECT 1 ${unposted}`)) database.write(`DELETE ${unposted}`)
    this.#lastParcel =
      database.get<{ last: number | null }>('SELECT max(parcel) AS last FROM outbox')?.last ?? 0
  }

  /** How many changes wait. */
  get size(): number {
    const sql = 'SELECT total(changes) AS size FROM outbox JOIN batches USING (parcel)'
    return this.#database.get<{ size: number }>(sql)?.size ?? 0
  }

  get lastPlace(): number {
    return this.#database.get<{ last: number | null }>('SELECT max(id) AS last FROM outbox')?.last ?? 0
  }

  begin(did: string): Parcel {
    const database = this.#database
    const parcel = ++this.#lastParcel
    let isEmpty = true
    return {
      add(lines) {
        const sql = 'INSERT INTO batches (parcel, changes, lines) VALUES (:parcel, :changes, :lines)'
        database.write(sql, { parcel, changes: countLines(lines), lines: packLines(lines) })
        discarded(2 * lines.length)
        isEmpty = false
      },
      post: () =>
        isEmpty
          ? undefined
          : database.write('INSERT INTO outbox (parcel, did) VALUES (:parcel, :did)', { parcel, did }),
      discard() {
        if (!isEmpty) database.write('DELETE FROM batches WHERE parcel = :parcel', { parcel })
        isEmpty = true
      },
    }
  }

  /** The batch that follows this one, or with none the first, unless its parcel stands after `lastPlace`. */
  after({ place, id }: Pick<Batch, 'place' | 'id'>, lastPlace: number): Batch | undefined {
    const select =
      'SELECT batches.id, outbox.id AS place, did, lines FROM outbox CROSS JOIN batches USING (parcel)'
    type Stored = Batch & { lines: Uint8Array }
    const row =
      this.#database.get<Stored>(
        `${select} WHERE outbox.id = :place AND batches.id > :id ORDER BY batches.id LIMIT 1`,
        { place, id },
      ) ??
      this.#database.get<Stored>(
        `${select} WHERE outbox.id = (SELECT min(id) FROM outbox WHERE id > :place AND id <= :lastPlace) ORDER BY batches.id LIMIT 1`,
        { place, lastPlace },
      )
    return row && { ...row, lines: unpackLines(row.lines) }
  }

  /** For a batch that the consumer can no longer lose. */
  remove({ id, place }: Pick<Batch, 'place' | 'id'>): void {
    this.#database.write('DELETE FROM batches WHERE id = :id', { id })
    this.#database.write(
      'DELETE FROM outbox WHERE id = :place AND NOT EXISTS (SELECT 1 FROM batches WHERE parcel = outbox.parcel)',
      { place },
    )
  }
}
