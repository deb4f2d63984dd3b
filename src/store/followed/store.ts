// What a server that follows keeps in SQLite: each account's entry and journal, the engine's notes, and a mirror's small
// copies. Every method is synchronous, and sees all that has been written, whether or not that is on the disk yet.
import { crc32 } from 'node:zlib'
import { LRUCache } from 'lru-cache'
import type { NoteName } from '../../runtime/account-row.ts'
import type { Log } from '../../runtime/log.ts'
import { DatabaseError } from '../sqlite.ts'
import type { Batch } from './batch.ts'
import { FollowedDatabase } from './database.ts'
import { collectionId, type Copy, didOf, type Entry, type JournalCommit, keyOf } from './entry.ts'
import type { Due, Link, Reader } from './reader.ts'
import { count, countForHost, type HostUsage, noTotals, type Totals, usageNoteOf } from './totals.ts'
import type { WriterSettings } from './writer.ts'

/** A request or a commit asks for its account's entry several times in a row. */
const RECENT = { entries: 512, notes: 2048 }
const PAGE = 128

export interface DueAccount {
  did: string
  dueAt: number
}

/** Any read may throw a `DatabaseError`. If that is for damage, `onDamage` has been told. */
export class FollowedStore {
  totals: Totals = noTotals()
  /** It has to stop all that writes, and call `rebuild`. */
  onDamage: (error: DatabaseError) => void = () => undefined
  readonly #path: string
  readonly #database: FollowedDatabase
  readonly #entries = new LRUCache<string, { entry: Entry | undefined }>({ max: RECENT.entries })
  readonly #notes = new LRUCache<string, { value: string | undefined }>({ max: RECENT.notes })

  constructor(settings: WriterSettings, log: Log) {
    this.#path = settings.path
    this.#database = new FollowedDatabase(settings, {
      log,
      beforeWriting: ({ entries, notes }) =>
        void (entries.size > 0 && notes.set('totals', JSON.stringify(this.totals))),
      onDamage: (error) => this.onDamage(error),
    })
  }

  /** Whether the last write has failed, as on a full disk. */
  get isFailing(): boolean {
    return this.#database.failure !== undefined
  }

  /** Whether so much waits to be written that no more should be. */
  get isOverloaded(): boolean {
    return this.#database.isOverloaded
  }

  async open(): Promise<void> {
    await this.#database.open()
    this.#loadTotals()
  }

  async rebuild(): Promise<void> {
    await this.#database.rebuild()
    this.#loadTotals()
  }

  /** For an engine that is about to start. */
  async wake(): Promise<void> {
    await this.#database.wake()
    this.#entries.clear()
  }

  close(): Promise<void> {
    return this.#database.close()
  }

  /** Resolves once all that has been written would outlast a kill, or the disk is known to be full. Undefined if that is so now. */
  saved(): Promise<void> | undefined {
    return this.#database.saved()
  }

  /** For a write that no one waits for, but that a kill should have little time to undo. */
  saveSoon(): void {
    this.#database.saveSoon()
  }

  isUnsaved(did: string): boolean {
    const key = keyOf(did)
    return this.#unsaved((batch) => batch.entries, key) !== undefined
  }

  get(did: string): Entry | undefined {
    const key = keyOf(did)
    let known = this.#entries.get(key)
    if (known) return known.entry
    const unsaved = this.#unsaved((batch) => batch.entries, key)?.get(key)
    known = { entry: unsaved ? unsaved.after : this.#database.read((reader) => reader.entry(key)) }
    this.#entries.set(key, known)
    return known.entry
  }

  /** With no entry, drops the account. A packed copy or a journal that it no longer has goes too. */
  set(did: string, entry: Entry | undefined): void {
    const [key, before] = [keyOf(did), this.get(did)]
    if (before?.journal && !entry?.journal) this.dropCommits(this.links(before))
    const { batch } = this.#database
    const old = before?.copy
    if (old && !old.isFile && old.id !== entry?.copy?.id) batch.setBody(old.id, undefined)
    if (before) this.#count(before, -1, old !== entry?.copy)
    if (entry) this.#count(entry, 1, old !== entry.copy)
    batch.setEntry(key, before, entry)
    this.#entries.set(key, { entry })
  }

  /** Changes some of an entry. An account that has none is left as it is. */
  update(did: string, changes: Partial<Entry>): void {
    const entry = this.get(did)
    if (entry) this.set(did, { ...entry, ...changes })
  }

  /** In the order of their DIDs, as each is when it is given. An account that has yet to be saved may be left out. */
  *entriesAfter(did: string | undefined): Generator<Entry, void> {
    for (let after = did === undefined ? '' : keyOf(did); ;) {
      const { batches } = this.#database
      const page = this.#database.read((reader) => reader.entriesAfter(after, PAGE))
      for (const [key, saved] of page) {
        const isAsRead =
          this.#database.batches === batches && !batches.some(({ entries }) => entries.has(key))
        const entry = isAsRead ? saved : this.get(didOf(key))
        if (entry) yield entry
      }
      if (page.length < PAGE) return
      after = page[PAGE - 1][0]
    }
  }

  /** Like `entriesAfter`, for the accounts that have records in one of the collections, and perhaps those that are due. */
  *membersAfter(did: string | undefined, nsids: string[], withDue: boolean): Generator<Entry, void> {
    const ids = nsids.map(collectionId)
    for (let after = did === undefined ? '' : keyOf(did); ;) {
      const [due, ...lists] = this.#database.read((reader) => [
        withDue ? reader.keysDueAfter(after, PAGE) : [],
        ...ids.map((id) => reader.membersAfter(id, after, PAGE)),
      ])
      const page = [...new Set([due, ...lists].flat())].sort().slice(0, PAGE)
      for (const key of page) {
        const entry = this.get(didOf(key))
        for (const [index, id] of ids.entries())
          if (!entry?.collections?.has(id) && lists[index].includes(key))
            this.#database.read((reader) => reader.requireMember(id, key))
        if (entry) yield entry
      }
      if (page.length < PAGE) return
      after = page[PAGE - 1]
    }
  }

  nextDue(areHeld: boolean, limit: number): DueAccount[] {
    const timeOf = ({ row }: Entry): number | undefined =>
      (row.status !== 'pending') === areHeld && row.dueAt !== null && row.dueAt >= 0 ? row.dueAt : undefined
    return this.#earliest(limit, timeOf, (reader, rows) => reader.nextDue(areHeld, rows))
  }

  nextUpkeep(limit: number): DueAccount[] {
    return this.#earliest(
      limit,
      (entry) => entry.upkeepAt,
      (reader, rows) => reader.nextUpkeep(rows),
    )
  }

  /** For an index that has given an account which is not due. */
  reportDamage(what: string): void {
    this.#database.reportDamage(new DatabaseError(this.#path, what, true))
  }

  /** The relay's takedowns that have been saved. */
  takedownNotes(): NoteName[] {
    return this.#database.read((reader) => reader.noteNames('takedown ')) as NoteName[]
  }

  newId(): number {
    return ++this.totals.lastId
  }

  /** The entry that is to have it has to be set in the same step. */
  addBody(bytes: Uint8Array): Pick<Copy, 'id' | 'isFile' | 'length' | 'checksum'> {
    const id = this.newId()
    this.#database.batch.setBody(id, bytes)
    return { id, isFile: false, length: bytes.length, checksum: crc32(bytes) }
  }

  /** Undefined if it is missing or damaged. */
  body({ id, checksum }: Copy): Uint8Array | undefined {
    const unsaved = this.#unsaved((batch) => batch.bodies, id)
    const bytes = unsaved ? unsaved.get(id) : this.#database.read((reader) => reader.body(id))
    return bytes && crc32(bytes) === checksum ? bytes : undefined
  }

  /** Likewise. Returns its id. */
  addCommit(commit: Omit<JournalCommit, 'id'>): number {
    const id = this.newId()
    this.#database.batch.setCommit(id, { ...commit, id })
    return id
  }

  /** Undefined if it is missing or damaged. */
  commit(id: number): JournalCommit | undefined {
    const unsaved = this.#unsaved((batch) => batch.commits, id)
    return unsaved ? unsaved.get(id) : this.#database.read((reader) => reader.commit(id))
  }

  /** The entry's journal, the latest commit first, as far as it can be followed. */
  *links({ journal }: Entry): Generator<Link, void> {
    for (let [id, left] = [journal?.lastId ?? 0, journal?.commits ?? 0]; left > 0; left--) {
      const unsaved = this.#unsaved((batch) => batch.commits, id)
      const commit = unsaved?.get(id)
      const link = unsaved
        ? commit && { ...commit, bytes: commit.blocks.length }
        : this.#database.read((reader) => reader.link(id))
      if (!link) return
      yield link
      id = link.previous
    }
  }

  dropCommits(links: Iterable<Link>): void {
    for (const { id } of [...links]) this.#database.batch.setCommit(id, undefined)
  }

  readonly notes = {
    get: (name: NoteName): string | undefined => this.#note(name),
    set: (name: NoteName, value: string | undefined): void => this.#setNote(name, value),
  }

  usageOf(host: string): HostUsage {
    return this.#usageIn(usageNoteOf(host))
  }

  readonly #usageIn = (note: string): HostUsage =>
    JSON.parse(this.#note(note) ?? '{"accounts":0,"bytes":0}') as HostUsage

  #note(name: string): string | undefined {
    let known = this.#notes.get(name)
    if (known) return known.value
    const unsaved = this.#unsaved((batch) => batch.notes, name)
    known = { value: unsaved ? unsaved.get(name) : this.#database.read((reader) => reader.note(name)) }
    this.#notes.set(name, known)
    return known.value
  }

  #setNote(name: string, value: string | undefined): void {
    if (this.#note(name) === value) return
    this.#database.batch.notes.set(name, value)
    this.#notes.set(name, { value })
  }

  #count(entry: Entry, sign: 1 | -1, withHost: boolean): void {
    count(this.totals, entry, sign)
    const [note, usage] = (withHost && countForHost(entry, sign, this.#usageIn)) || []
    if (note !== undefined) this.#setNote(note, usage?.accounts ? JSON.stringify(usage) : undefined)
  }

  #loadTotals(): void {
    const { lastId } = this.totals
    this.#entries.clear()
    this.#notes.clear()
    const stored = this.#database.read((reader) => {
      const note = reader.note('totals')
      if (note === undefined && reader.entriesAfter('', 1).length > 0)
        throw new DatabaseError(this.#path, 'its totals are missing', true)
      return note
    })
    this.totals = stored === undefined ? noTotals() : (JSON.parse(stored) as Totals)
    this.totals.lastId = Math.max(this.totals.lastId, lastId)
  }

  /** The latest batch's map that has the key. */
  #unsaved<Key, Value>(mapOf: (batch: Batch) => Map<Key, Value>, key: Key): Map<Key, Value> | undefined {
    for (const batch of this.#database.batches) if (mapOf(batch).has(key)) return mapOf(batch)
    return undefined
  }

  /** The first accounts by one of their times. The index has those that are saved, and may be out of date for the rest. */
  #earliest(
    limit: number,
    timeOf: (entry: Entry) => number | undefined,
    query: (reader: Reader, rows: number) => Due[],
  ): DueAccount[] {
    const { batches } = this.#database
    const unsaved: Due[] = []
    for (const [index, { entries }] of batches.entries()) {
      for (const [key, { after }] of entries) {
        const at = after && timeOf(after)
        if (at !== undefined && !batches.slice(0, index).some((later) => later.entries.has(key)))
          unsaved.push({ key, at })
      }
    }
    for (let rows = 2 * limit; ; rows *= 4) {
      const found = this.#database.read((reader) => query(reader, rows))
      const saved = found.filter(({ key }) => !this.#unsaved((batch) => batch.entries, key))
      if (saved.length < limit && found.length === rows) continue
      const first = [...saved, ...unsaved].sort((a, b) => a.at - b.at).slice(0, limit)
      return first.map(({ key, at }) => ({ did: didOf(key), dueAt: at }))
    }
  }
}
