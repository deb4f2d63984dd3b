import { systemClock } from '../../runtime/clock.ts'
import type { Log } from '../../runtime/log.ts'
import { CatalogDatabase } from './catalog-database.ts'
import { type FileName, isShard, parseName, shardOf, SNAPSHOT } from './names.ts'

/** What a file costs on a usual disk, however small it is. */
const BLOCK_SIZE = 4096
/** Uses wait in memory, so that a hit costs no write. */
const MOST_WAITING_USES = 256

// The three parts of a name are kept as bytes. A snapshot's variant is empty.
const SCHEMA = `
  CREATE TABLE IF NOT EXISTS files (
    repo BLOB, version BLOB, variant BLOB, size INTEGER NOT NULL, used INTEGER NOT NULL,
    PRIMARY KEY (repo, version, variant)
  ) WITHOUT ROWID;
  CREATE INDEX IF NOT EXISTS by_use ON files (used);
  CREATE INDEX IF NOT EXISTS by_commit ON files (version) WHERE variant = x'';
  CREATE TABLE IF NOT EXISTS shards (
    shard TEXT PRIMARY KEY, stamp REAL NOT NULL, files INTEGER NOT NULL, bytes INTEGER NOT NULL
  ) WITHOUT ROWID`
const SELECT = `
  SELECT lower(hex(repo) || '-' || hex(version) || '-' || iif(variant = x'', '${SNAPSHOT}', hex(variant))) AS name, size
  FROM files`
const IS_FILE = 'repo = unhex(?) AND version = unhex(?) AND variant = unhex(?)'

const SQL = {
  holds: 'SELECT 1 FROM files WHERE repo = unhex(?)',
  ofRepo: `${SELECT} WHERE repo = unhex(?)`,
  withCommit: `${SELECT} INDEXED BY by_commit WHERE version = unhex(?) AND variant = x''`,
  oldestFirst: `${SELECT} ORDER BY used`,
  after: `${SELECT} WHERE (repo, version, variant) > (unhex(?), unhex(?), unhex(?)) ORDER BY repo, version, variant`,
  size: `SELECT size FROM files WHERE ${IS_FILE}`,
  used: `SELECT used FROM files WHERE ${IS_FILE}`,
  add: 'INSERT INTO files VALUES (unhex(?), unhex(?), unhex(?), ?, ?)',
  remove: `DELETE FROM files WHERE ${IS_FILE}`,
  use: `UPDATE files SET used = ? WHERE ${IS_FILE} AND size <= ?`,
  count:
    'SELECT count(*) AS files, total(size) AS bytes FROM files WHERE repo >= unhex(?) AND repo <= unhex(?)',
  shards: 'SELECT * FROM shards',
  saveShard: 'REPLACE INTO shards VALUES (?, ?, ?, ?)',
}

export interface Entry extends FileName {
  /** What the file counts for towards the capacity. */
  size: number
}

export interface Usage {
  files: number
  bytes: number
}

interface Shard extends Usage {
  /** The stamp that the shard's folder had when the catalog last matched it. */
  stamp: number
}

const EMPTY: Shard = { stamp: 0, files: 0, bytes: 0 }

export function entryOf(file: FileName, size: number): Entry {
  return { ...file, size: Math.max(size, BLOCK_SIZE) }
}

function columnsOf({ repo, commit, name, isSnapshot }: FileName): string[] {
  return [repo, commit, isSnapshot ? '' : name.slice(name.lastIndexOf('-') + 1)]
}

/** An index of the cache's files, on disk: their names, their sizes, and the order in which they were last used. */
export class Catalog {
  readonly usage: Usage = { files: 0, bytes: 0 }
  readonly #database: CatalogDatabase
  readonly #capacity: number
  readonly #shards = new Map<string, Shard>()
  readonly #unsaved = new Set<string>()
  readonly #uses = new Map<string, { file: FileName; at: number }>()
  #lastUse = 0

  constructor(path: string, capacity: number) {
    this.#capacity = capacity
    this.#database = new CatalogDatabase(path, {
      schema: SCHEMA,
      load: () => this.#load(),
      save: () => this.#save(),
    })
  }

  /** Goes up whenever something that was added may have been lost again. */
  get losses(): number {
    return this.#database.losses
  }

  get isOpen(): boolean {
    return this.#database.isOpen
  }

  ensureOpen(log: Log): void {
    this.#database.ensureOpen(log)
  }

  close(): void {
    this.writeUses()
    this.#database.close()
  }

  shard(shard: string): Readonly<Shard> {
    return this.#shards.get(shard) ?? EMPTY
  }

  holds(repo: string): boolean {
    return this.#database.first(SQL.holds, repo) !== undefined
  }

  has(file: FileName): boolean {
    return this.#sizeOf(file) !== undefined
  }

  ofRepo(repo: string): Entry[] {
    // Most repos that are asked about have no files, and that is the cheaper question.
    return this.holds(repo) ? this.#all(SQL.ofRepo, [repo]) : []
  }

  snapshotWith(commit: string): Entry | undefined {
    return this.#all(SQL.withCommit, [commit], 1).at(0)
  }

  /** Some of the shard's files, in the order of their names, from the one after `last`. */
  inShard(shard: string, last: FileName | undefined, most: number): Entry[] {
    const entries = this.#all(SQL.after, last ? columnsOf(last) : [shard, '', ''], most)
    return entries.filter(({ repo }) => shardOf(repo) === shard)
  }

  /** Hands the files to `take`, the least recently used first, until it returns false. It may not write. */
  oldestFirst(take: (entry: Entry) => boolean): void {
    this.writeUses()
    this.#each(SQL.oldestFirst, [], take)
  }

  /** Without a time, the file is the most recently used. One that can never fit is always the first to go. */
  add(entry: Entry, usedAt?: number): void {
    const losses = this.losses
    this.remove(entry)
    if (this.losses !== losses) return
    const used = usedAt === undefined ? this.#now() : Math.round(1000 * Math.min(usedAt, systemClock.wall()))
    const place = entry.size > this.#capacity ? 0 : used
    if (this.#database.write(SQL.add, ...columnsOf(entry), entry.size, place))
      this.#count(entry, 1, entry.size)
  }

  remove(file: FileName): void {
    this.#uses.delete(file.name)
    const size = this.#sizeOf(file)
    if (size !== undefined && this.#database.write(SQL.remove, ...columnsOf(file)))
      this.#count(file, -1, -size)
  }

  use(file: FileName): void {
    this.#uses.set(file.name, { file, at: this.#now() })
    if (this.#uses.size > MOST_WAITING_USES) this.writeUses()
  }

  /** In epoch milliseconds. */
  lastUseOf(file: FileName): number | undefined {
    const used =
      this.#uses.get(file.name)?.at ??
      this.#database.first<{ used: number }>(SQL.used, ...columnsOf(file))?.used
    return used === undefined ? undefined : used / 1000
  }

  writeUses(): void {
    for (const { file, at } of this.#uses.values()) {
      if (!this.#database.write(SQL.use, at, ...columnsOf(file), this.#capacity)) break
    }
    this.#uses.clear()
  }

  stamp(shard: string, stamp: number): void {
    this.#update(shard, { stamp })
  }

  /** Takes the shard's totals from its rows. */
  recount(shard: string): void {
    const usage = this.#database.first<Usage>(SQL.count, shard, shard.padEnd(32, 'f'))
    const { files, bytes } = this.shard(shard)
    if (usage && (usage.files !== files || usage.bytes !== bytes)) this.#update(shard, usage)
  }

  /** In microseconds, and never the same twice. */
  #now(): number {
    return (this.#lastUse = Math.max(1000 * systemClock.wall(), this.#lastUse + 1))
  }

  #sizeOf(file: FileName): number | undefined {
    return this.#database.first<{ size: number }>(SQL.size, ...columnsOf(file))?.size
  }

  #each(sql: string, values: string[], take: (entry: Entry) => boolean): void {
    this.#database.read<{ name: string; size: number }>(sql, values, ({ name, size }) => {
      const file = parseName(name)
      if (!file || !(size >= BLOCK_SIZE)) throw new Error('a row describes no file')
      return take(entryOf(file, size))
    })
  }

  #all(sql: string, values: string[], most = Infinity): Entry[] {
    const entries: Entry[] = []
    this.#each(sql, values, (entry) => entries.push(entry) < most)
    return entries
  }

  #count({ repo }: FileName, files: number, bytes: number): void {
    const before = this.shard(shardOf(repo))
    this.#update(shardOf(repo), { files: before.files + files, bytes: before.bytes + bytes })
  }

  /** The change is saved in the same transaction as the rows. */
  #update(shard: string, change: Partial<Shard>): void {
    if (!this.#database.begin()) return
    this.#set(shard, { ...this.shard(shard), ...change })
    this.#unsaved.add(shard)
  }

  #set(shard: string, now: Shard): void {
    const before = this.shard(shard)
    this.usage.files += now.files - before.files
    this.usage.bytes += now.bytes - before.bytes
    this.#shards.set(shard, now)
  }

  #load(): void {
    this.#unsaved.clear()
    this.#shards.clear()
    Object.assign(this.usage, { files: 0, bytes: 0 })
    this.#database.read<Shard & { shard: string }>(SQL.shards, [], ({ shard, ...saved }) => {
      if (!isShard(shard) || !(saved.bytes >= saved.files * BLOCK_SIZE)) throw new Error('a total is wrong')
      this.#set(shard, saved)
    })
  }

  #save(): void {
    for (const shard of this.#unsaved) {
      const { stamp, files, bytes } = this.shard(shard)
      this.#database.write(SQL.saveShard, shard, stamp, files, bytes)
    }
    this.#unsaved.clear()
  }
}
