// An entry as the bytes of its row. There are 40 million of them, so they are packed tightly.
//
// A number is a varint of one more than its value, and 0 if it is absent. A text is its length as such a number, and then
// its UTF-8. The row ends in a CRC-32, which also covers its key.
import { crc32 } from 'node:zlib'
import { base32 } from 'multiformats/bases/base32'
import { CID_PREFIX, formatCid } from '../../format/bytes/cid.ts'
import { DIGEST_SIZE, digestAt } from '../../format/bytes/digest.ts'
import type { AccountRow } from '../../runtime/account-row.ts'
import { didOf, type Entry } from './entry.ts'

const CHECKSUM_SIZE = 4
const KEY_PREFIX = 'did:key:'
/** How the CID of a commit or a tree's node begins. Any other is stored as a text. */
const USUAL_CID = /^bafyrei[a-h][a-z2-7]{51}$/
const MAX_ERROR = 300

type Maybe<T> = T | null | undefined

class Writer {
  #bytes = Buffer.allocUnsafeSlow(4096)
  #length = 0

  number(value: Maybe<number>): void {
    this.#reserve(8)
    let rest = value === null || value === undefined ? 0 : Math.max(Math.floor(value), 0) + 1
    for (; rest >= 0x80; rest = Math.floor(rest / 0x80)) this.#bytes[this.#length++] = (rest % 0x80) | 0x80
    this.#bytes[this.#length++] = rest
  }

  text(value: Maybe<string>): void {
    if (value === null || value === undefined) return this.number(undefined)
    const size = Buffer.byteLength(value)
    this.number(size)
    this.#reserve(size)
    this.#length += this.#bytes.write(value, this.#length)
  }

  /** Returns the flag. */
  flag(isSet: boolean): boolean {
    this.number(isSet ? 0 : undefined)
    return isSet
  }

  /** One byte if it has the value that it usually shares with an earlier field. */
  textOr(usual: Maybe<string>, value: Maybe<string>): void {
    if (this.flag((value ?? undefined) !== (usual ?? undefined))) this.text(value)
  }

  cid(value: string | undefined): void {
    if (!this.flag(value !== undefined && USUAL_CID.test(value))) return this.text(value)
    this.#reserve(DIGEST_SIZE)
    this.#bytes.set(base32.decode(String(value)).subarray(CID_PREFIX.length), this.#length)
    this.#length += DIGEST_SIZE
  }

  /** The bytes so far, and their checksum. The writer starts again from empty. */
  finish(key: string): Buffer {
    const row = Buffer.allocUnsafe(this.#length + CHECKSUM_SIZE)
    this.#bytes.copy(row, 0, 0, this.#length)
    row.writeUInt32LE(crc32(row.subarray(0, this.#length), crc32(key)), this.#length)
    this.#length = 0
    return row
  }

  #reserve(more: number): void {
    if (this.#length + more > this.#bytes.length)
      this.#bytes = Buffer.concat([this.#bytes], 2 * (this.#length + more))
  }
}

class Reader {
  readonly #bytes: Buffer
  #at = 0

  constructor(bytes: Buffer) {
    this.#bytes = bytes
  }

  maybeNumber(): number | undefined {
    let value = 0
    for (let scale = 1, byte = 0x80; byte >= 0x80; scale *= 0x80)
      value += ((byte = this.#bytes[this.#at++]) & 0x7f) * scale
    return value === 0 ? undefined : value - 1
  }

  number(): number {
    return this.maybeNumber() ?? 0
  }

  text(): string | undefined {
    const size = this.maybeNumber()
    return size === undefined ? undefined : this.#bytes.toString('utf8', this.#at, (this.#at += size))
  }

  flag(): boolean {
    return this.maybeNumber() !== undefined
  }

  textOr(usual: Maybe<string>): string | undefined {
    return this.flag() ? this.text() : (usual ?? undefined)
  }

  cid(): string | undefined {
    return this.flag()
      ? formatCid(digestAt(this.#bytes, (this.#at += DIGEST_SIZE) - DIGEST_SIZE))
      : this.text()
  }
}

const out = new Writer()

/** No one is told an account's handle, so that is left out. `dueAt` has a column of its own. */
function writeRow(row: AccountRow): void {
  out.text(row.status)
  for (const number of [
    row.activeAt,
    row.asks,
    row.failures,
    row.keyAt,
    row.rechecks,
    row.checkedAt,
    row.era,
  ])
    out.number(number)
  const key = row.key?.slice(KEY_PREFIX.length)
  for (const text of [row.error?.slice(0, MAX_ERROR), row.pds, key, row.signedRev, row.hintedRev])
    out.text(text)
}

function readRow(from: Reader, did: string, dueAt: number | null): AccountRow {
  const withPrefix = (key: string | undefined): string | null => (key === undefined ? null : KEY_PREFIX + key)
  return {
    did,
    dueAt,
    handle: null,
    status: String(from.text()),
    activeAt: from.maybeNumber() ?? null,
    asks: from.number(),
    failures: from.number(),
    keyAt: from.number(),
    rechecks: from.number(),
    checkedAt: from.maybeNumber() ?? null,
    era: from.maybeNumber() ?? null,
    error: from.text() ?? null,
    pds: from.text() ?? null,
    key: withPrefix(from.text()),
    signedRev: from.text() ?? null,
    hintedRev: from.text() ?? null,
  }
}

export function encodeEntry(key: string, entry: Entry): Uint8Array {
  const { row, tip, copy, collections, journal } = entry
  writeRow(row)
  if (out.flag(!!tip) && tip) {
    out.cid(tip.cid)
    out.text(tip.rev)
    out.cid(tip.root)
    out.textOr(row.key, tip.key)
  }
  if (out.flag(!!copy) && copy) {
    out.flag(copy.isFile)
    for (const number of [copy.id, copy.length, copy.checksum, copy.confirmedAt]) out.number(number)
    out.textOr(tip?.cid, copy.cid)
    out.textOr(tip?.rev, copy.rev)
    out.textOr(row.pds, copy.pds)
  }
  out.number(collections?.size)
  for (const [id, records] of collections ?? []) for (const number of [id, records]) out.number(number)
  if (out.flag(!!journal) && journal)
    for (const number of [journal.lastId, journal.commits, journal.bytes]) out.number(number)
  out.text(entry.floor)
  out.text(entry.withheldAs)
  out.number(entry.upkeepAt)
  return out.finish(key)
}

function readCollections(from: Reader): Entry['collections'] {
  const size = from.maybeNumber()
  const collections = new Map<number, number>()
  for (let left = size ?? 0; left > 0; left--) collections.set(from.number(), from.number())
  return size === undefined ? undefined : collections
}

/** Undefined if the row is damaged, in which case its cells may be of any type. */
export function decodeEntry(key: unknown, dueAt: unknown, data: unknown): Entry | undefined {
  if (typeof key !== 'string' || !(data instanceof Uint8Array) || data.length <= CHECKSUM_SIZE)
    return undefined
  const bytes = Buffer.from(data.buffer, data.byteOffset, data.length)
  const end = bytes.length - CHECKSUM_SIZE
  if (crc32(bytes.subarray(0, end), crc32(key)) !== bytes.readUInt32LE(end)) return undefined
  const from = new Reader(bytes)
  const row = readRow(from, didOf(key), dueAt === null ? null : Number(dueAt) || 0)
  const tip = from.flag()
    ? { cid: String(from.cid()), rev: from.text(), root: from.cid(), key: from.textOr(row.key) }
    : undefined
  const copy = from.flag()
    ? {
        isFile: from.flag(),
        id: from.number(),
        length: from.number(),
        checksum: from.number(),
        confirmedAt: from.maybeNumber(),
        cid: String(from.textOr(tip?.cid)),
        rev: from.textOr(tip?.rev),
        pds: from.textOr(row.pds) ?? '',
      }
    : undefined
  return {
    row,
    tip,
    copy,
    collections: readCollections(from),
    journal: from.flag()
      ? { lastId: from.number(), commits: from.number(), bytes: from.number() }
      : undefined,
    floor: from.text(),
    withheldAs: from.text(),
    upkeepAt: from.maybeNumber(),
  }
}
