// The changes that have yet to be delivered.
import { crc32, zstdCompressSync, zstdDecompressSync } from 'node:zlib'
import { systemClock } from '../../runtime/clock.ts'
import { zstdOptions } from '../../runtime/compression/compress.ts'
import { discarded } from '../../runtime/memory/tuning.ts'
import { withKeyParts } from './old-lines.ts'
import type { Database } from './database.ts'
import type { Notes } from './notes.ts'
import { costOf, RECENT_SIZE, RecentParcels } from './recent-parcels.ts'

/** The most ids that are given out before the note of the highest is written again. */
const ID_LEASE = 1e8
const WORTH_PACKING = 16 << 10
/** SQLite copies what it is given, so one buffer serves for every batch that is not compressed. */
const PLAIN = Buffer.alloc(WORTH_PACKING + 4)
const OPENING_BRACE = 0x7b

/** `live` ones come from the firehose, or were fetched on a hint, and `records` from any other visit. The other two are one line about the account. */
export type ParcelKind = 'records' | 'live' | 'identity' | 'account'

/** A parcel that has been posted. `place` is its own in the outbox. */
export interface Posted {
  place: number
  did: string
  kind: ParcelKind
}

/** Whole lines of one parcel. They are numbered from `id` on, and no other change ever has one of those numbers. */
export interface Batch extends Posted {
  id: number
  changes: number
  /** A bit for each consumer that has kept it, where there are two. */
  taken: number
  /** It has one of these: its lines as they were posted, or as they are stored. */
  lines?: Uint8Array
  packed?: Uint8Array
}

/** Names a batch, without its bytes. */
export type Receipt = Pick<Batch, 'id' | 'place' | 'changes'>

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

/** The lowest level costs little, saves most of the writing, and adds a checksum. A few lines get only a CRC-32 after them. */
function packLines(lines: Uint8Array): Uint8Array {
  if (lines.length < WORTH_PACKING) {
    PLAIN.set(lines)
    return PLAIN.subarray(0, PLAIN.writeUInt32BE(crc32(lines), lines.length))
  }
  const size = { pledgedSrcSize: lines.length, chunkSize: (lines.length >> 1) + 1024 }
  return zstdCompressSync(lines, { ...zstdOptions(1), ...size })
}

/** Undefined if they have been damaged on the disk. */
export function linesOf({ lines, packed }: Batch): Uint8Array | undefined {
  if (!packed) return lines
  try {
    if (packed[0] === OPENING_BRACE) {
      const plain = packed.subarray(0, -4)
      return Buffer.from(packed.subarray(-4)).readUInt32BE() === crc32(plain)
        ? withKeyParts(plain)
        : undefined
    }
    const decoded = zstdDecompressSync(packed, { chunkSize: Math.min(4 * packed.length + 64, 1 << 16) })
    discarded(2 * decoded.length)
    return decoded.at(-1) === 0x0a ? withKeyParts(decoded) : undefined
  } catch {
    return undefined
  }
}

const POSTED = 'outbox.id AS place, did, kind'
const BATCHES = `SELECT batches.id, ${POSTED}, changes, taken, lines AS packed FROM outbox CROSS JOIN batches INDEXED BY batchesByParcel USING (parcel)`

export class Outbox {
  readonly #database: Database
  readonly #notes: Notes
  readonly #recent: RecentParcels
  #lastParcel: number
  #size: number | undefined
  #nextId: number
  #leasedUpTo = 0

  constructor(database: Database, notes: Notes) {
    this.#database = database
    this.#notes = notes
    const unposted = 'FROM batches WHERE parcel NOT IN (SELECT parcel FROM outbox)'
    if (database.get(`SELECT 1 ${unposted}`)) database.write(`DELETE ${unposted}`)
    this.#lastParcel =
      database.get<{ last: number | null }>('SELECT max(parcel) AS last FROM outbox')?.last ?? 0
    this.#recent = new RecentParcels(
      database.get<{ last: number | null }>('SELECT max(id) AS last FROM outbox')?.last ?? 0,
    )
    // The clock keeps the ids rising even if the database is lost, or is put back from a copy.
    this.#nextId = Math.max(Number(notes.get('ids') ?? 0), systemClock.wall() * 1000)
  }

  /** How many changes wait. */
  get size(): number {
    const sql = 'SELECT total(changes) AS size FROM outbox JOIN batches USING (parcel)'
    return (this.#size ??= this.#database.get<{ size: number }>(sql)?.size ?? 0)
  }

  /** No parcel stands after this place. */
  get lastPlace(): number {
    return this.#recent.lastPlace
  }

  begin(did: string, kind: ParcelKind = 'records'): Parcel {
    const database = this.#database
    const parcel = ++this.#lastParcel
    let size = 0
    let cost = 0
    let batches: Batch[] | undefined = []
    return {
      add: (lines) => {
        const changes = countLines(lines)
        const id = this.#takeIds(changes)
        const sql = 'INSERT INTO batches (id, parcel, changes, lines) VALUES (:id, :parcel, :changes, :lines)'
        database.write(sql, { id, parcel, changes, lines: packLines(lines) })
        discarded(2 * lines.length)
        size += changes
        if ((cost += costOf({ lines })) > RECENT_SIZE / 2) batches = undefined
        batches?.push({ id, place: 0, did, kind, changes, taken: 0, lines })
      },
      post: () => {
        if (size === 0) return undefined
        if (this.#size !== undefined) this.#size += size
        const sql = 'INSERT INTO outbox (parcel, did, kind) VALUES (:parcel, :did, :kind)'
        const place = database.write(sql, { parcel, did, kind })
        for (const batch of batches ?? []) batch.place = place
        this.#recent.add({ place, did, kind }, batches)
        return place
      },
      discard() {
        if (size > 0) database.write('DELETE FROM batches WHERE parcel = :parcel', { parcel })
        size = 0
        batches = undefined
      },
    }
  }

  /** The batch that follows this one in its parcel. An id of 0 stands before the first. */
  nextInParcel({ place, id }: Pick<Batch, 'place' | 'id'>): Batch | undefined {
    if (place > this.#recent.floor) return this.#recent.batchesAt(place).find((batch) => batch.id > id)
    const sql = `${BATCHES} WHERE outbox.id = :place AND batches.id > :id ORDER BY batches.id LIMIT 1`
    return this.#database.get(sql, { place, id })
  }

  /** The batch that follows this one, or with none the first, unless its parcel stands after `lastPlace`. */
  after(last: Pick<Batch, 'place' | 'id'>, lastPlace: number): Batch | undefined {
    const batch = this.nextInParcel(last)
    if (batch) return batch
    const [next] = this.parcelsBetween(last.place, lastPlace, 1)
    return next && this.nextInParcel({ place: next.place, id: 0 })
  }

  /** The first parcels that stand after one place, and not after the other. */
  parcelsBetween(place: number, lastPlace: number, limit: number): Posted[] {
    if (place >= this.#recent.floor) return this.#recent.between(place, lastPlace, limit)
    const sql = `SELECT ${POSTED} FROM outbox WHERE id > :place AND id <= :lastPlace ORDER BY id LIMIT :limit`
    return this.#database.all(sql, { place, lastPlace, limit })
  }

  /** The same account's next parcel, unless that stands after `lastPlace`. */
  parcelAfter(parcel: Posted, lastPlace: number): Posted | undefined {
    const { did, place } = parcel
    const sql = `SELECT ${POSTED} FROM outbox WHERE did = :did AND id > :place ORDER BY id LIMIT 1`
    const next =
      place >= this.#recent.floor
        ? this.#recent.nextOfAccount(parcel)
        : this.#database.get<Posted>(sql, { did, place })
    return next && next.place <= lastPlace ? next : undefined
  }

  /** For a batch that a consumer can no longer lose. Each of two consumers gives its bit, and the second removes it. Returns whether it has gone. */
  remove({ id, place, changes }: Receipt, bit = 0): boolean {
    const database = this.#database
    if (bit !== 0 && !database.get('SELECT 1 FROM batches WHERE id = :id AND taken != 0', { id })) {
      database.write('UPDATE batches SET taken = :bit WHERE id = :id', { id, bit })
      for (const batch of this.#recent.batchesAt(place)) if (batch.id === id) batch.taken = bit
      return false
    }
    database.write('DELETE FROM batches WHERE id = :id', { id })
    database.write(
      'DELETE FROM outbox WHERE id = :place AND NOT EXISTS (SELECT 1 FROM batches WHERE parcel = outbox.parcel)',
      { place },
    )
    this.#recent.remove(place, id)
    if (this.#size !== undefined) this.#size -= changes
    return true
  }

  /** How many of the changes that wait have been kept by the consumer with this bit. */
  takenBy(bit: number): number {
    const sql = 'SELECT total(changes) AS size FROM batches WHERE taken & :bit'
    return this.#database.get<{ size: number }>(sql, { bit })?.size ?? 0
  }

  #takeIds(count: number): number {
    const first = this.#nextId
    this.#nextId += count
    if (this.#nextId > this.#leasedUpTo)
      this.#notes.set('ids', String((this.#leasedUpTo = this.#nextId + ID_LEASE)))
    return first
  }
}
