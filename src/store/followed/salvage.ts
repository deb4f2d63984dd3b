// Copies whatever is sound in a damaged database into a new one. Only the rest has to be fetched again.
import { readFileSync, rmSync, writeFileSync } from 'node:fs'
import type { DatabaseSync } from 'node:sqlite'
import { crc32 } from 'node:zlib'
import { systemClock } from '../../runtime/clock.ts'
import { connect, PAGE_FILES } from '../sqlite.ts'
import { decodeEntry } from './encoding.ts'
import type { Entry, JournalCommit } from './entry.ts'
import { Reader } from './reader.ts'
import { accountWrite, commitChecksum, noteChecksum, noteWrite, type Write } from './schema.ts'
import { count, countForHost, type HostUsage, noTotals } from './totals.ts'
import { Writer, type WriterSettings } from './writer.ts'

const PAGE = 200
/** Places in the header of a SQLite file. */
const PAGE_SIZE_FIELD = 16
const PAGE_COUNT_FIELD = [28, 32] as const
/** A stretch that cannot be read is stepped over by changing the key's characters, from this place back to the first. */
const DEEPEST_STEP = 12
const PRINTABLE = Array.from({ length: 0x7f - 0x20 }, (_, index) => String.fromCharCode(0x20 + index))

export function salvagedPathOf(path: string): string {
  return `${path}.salvaged`
}

function orUndefined<T>(read: () => T): T | undefined {
  try {
    return read()
  } catch {
    return undefined
  }
}

/** Ever later keys, the first of them close to this one. */
function* keysBeyond(key: string): Generator<string, void> {
  for (let place = Math.min(DEEPEST_STEP, key.length); place >= 0; place--)
    for (const character of PRINTABLE)
      if (character > (key[place] ?? '')) yield key.slice(0, place) + character
}

/** The rows that can be read and that `isSound` accepts, by their first column. `sql` takes the key to begin after. */
function* soundRows(
  sqlite: DatabaseSync,
  sql: string,
  isSound: (cells: unknown[]) => boolean,
): Generator<unknown[], void> {
  const statement = orUndefined(() => sqlite.prepare(sql))
  statement?.setReturnArrays(true)
  let last = ''
  for (
    let starts: Iterator<string, void> = [''].values(), start;
    statement && !(start = starts.next()).done;
  ) {
    const before = last
    const rows = statement.iterate(start.value) as unknown as Iterator<unknown[]>
    for (let next; (next = orUndefined(() => rows.next()));) {
      if (next.done) return
      const [key] = next.value
      if (typeof key !== 'string' || key <= last || !isSound(next.value)) continue
      last = key
      yield next.value
    }
    orUndefined(() => rows.return?.())
    if (last !== before || start.value === '') starts = keysBeyond(last)
  }
}

function applyInPages(writer: Writer, writes: Iterable<Write>): void {
  const page: Write[] = []
  for (const write of writes) if (page.push(write) === PAGE) writer.apply(page.splice(0))
  writer.apply(page)
}

function* soundState(old: DatabaseSync): Generator<Write, void> {
  const accounts = 'SELECT key, dueAt, data FROM accounts WHERE key > ? ORDER BY key'
  const entryIn = ([key, dueAt, data]: unknown[]): Entry | undefined => decodeEntry(key, dueAt, data)
  for (const cells of soundRows(old, accounts, (each) => entryIn(each) !== undefined))
    yield accountWrite(String(cells[0]), entryIn(cells) as Entry)
  const notes = 'SELECT name, value, checksum FROM notes WHERE name > ? ORDER BY name'
  const isSound = ([name, value, checksum]: unknown[]): boolean =>
    noteChecksum(String(name), String(value)) === checksum
  for (const [name, value] of soundRows(old, notes, isSound))
    if (!String(name).startsWith('usage ')) yield noteWrite(String(name), String(value))
}

/** The entry's body and commits, from whichever database has them. Undefined if any is lost. */
function contentsOf({ copy, journal }: Entry, readers: Reader[]): Write[] | undefined {
  const find = <T>(read: (reader: Reader) => T): T | undefined =>
    readers.reduce<T | undefined>((found, reader) => found ?? orUndefined(() => read(reader)), undefined)
  const writes: Write[] = []
  if (copy && !copy.isFile) {
    const bytes = find((reader) => reader.body(copy.id))
    if (!bytes || crc32(bytes) !== copy.checksum) return undefined
    writes.push(['putBody', copy.id, bytes])
  }
  for (let [id, left] = [journal?.lastId ?? 0, journal?.commits ?? 0]; left > 0; left--) {
    const commit: JournalCommit | undefined = find((reader) => reader.commit(id))
    if (!commit) return undefined
    writes.push(['putCommit', id, commit.previous, commit.since, commitChecksum(commit), commit.blocks])
    id = commit.previous
  }
  return writes
}

/** Gives each account its contents, or has it fetched again, and makes all that is derived from the accounts afresh. */
function* rebuilt(fresh: Reader, old: Reader[]): Generator<Write, void> {
  const totals = noTotals()
  const usage = new Map<string, HostUsage>()
  for (
    let page = fresh.entriesAfter('', PAGE);
    page.length > 0;
    page = fresh.entriesAfter(page[page.length - 1][0], PAGE)
  ) {
    for (const [key, found] of page) {
      const contents = contentsOf(found, [fresh, ...old])
      const { row, floor, withheldAs, upkeepAt } = found
      const entry = contents ? found : { row: { ...row, dueAt: 0 }, floor, withheldAs, upkeepAt }
      yield* contents ?? [accountWrite(key, entry)]
      for (const collection of entry.collections?.keys() ?? []) yield ['putMember', collection, key]
      count(totals, entry, 1)
      const counted = countForHost(entry, 1, (note) => usage.get(note) ?? { accounts: 0, bytes: 0 })
      if (counted) usage.set(...counted)
      totals.lastId = Math.max(totals.lastId, found.copy?.id ?? 0, found.journal?.lastId ?? 0)
    }
  }
  for (const [note, used] of usage) yield noteWrite(note, JSON.stringify(used))
  yield noteWrite('totals', JSON.stringify(totals))
  // Accounts may have been lost, so every list is read again. The era may have been lost too, and none was ever this high.
  yield noteWrite('era', String(Math.floor(systemClock.wall() / 1000)))
  yield noteWrite('broken', '')
  yield noteWrite('blocked', undefined)
}

function openSound(path: string): DatabaseSync | undefined {
  const sqlite = orUndefined(() => connect(path))
  const isSound = orUndefined(() =>
    sqlite?.prepare('SELECT * FROM accounts, bodies, commits, notes LIMIT 0').all(),
  )
  if (!isSound) sqlite?.close()
  return isSound && sqlite
}

/**
 * SQLite reads nothing of a file whose first page is damaged, or that is shorter than that page says. But the page holds only
 * the schema, which is the same in every such database, so the new one lends its own, with no length in it.
 */
function openDamaged(path: string, firstPage: Buffer): DatabaseSync | undefined {
  return (
    openSound(path) ??
    orUndefined(() => {
      rmSync(`${path}-wal`, { force: true })
      writeFileSync(path, firstPage.fill(0, ...PAGE_COUNT_FIELD), { flag: 'r+' })
      return openSound(path)
    })
  )
}

/** Leaves the new database at `salvagedPathOf`. `unsaved` is what the old one could not take. */
export function salvage(settings: WriterSettings, unsaved: Write[]): void {
  const path = salvagedPathOf(settings.path)
  const remove = (): void => PAGE_FILES.forEach((ending) => rmSync(path + ending, { force: true }))
  remove()
  let old: DatabaseSync | undefined
  let writer: Writer | undefined
  try {
    new Writer({ ...settings, path }).close()
    const empty = readFileSync(path)
    old = openDamaged(settings.path, empty.subarray(0, empty.readUInt16BE(PAGE_SIZE_FIELD)))
    writer = new Writer({ ...settings, path })
    if (old) applyInPages(writer, soundState(old))
    writer.apply(unsaved.filter(([statement]) => statement !== 'putMember'))
    applyInPages(
      writer,
      rebuilt(new Reader(writer.sqlite, path), old ? [new Reader(old, settings.path)] : []),
    )
    writer.emptyLog()
    writer.close()
  } catch (error) {
    writer?.close()
    remove()
    throw error
  } finally {
    old?.close()
  }
}
