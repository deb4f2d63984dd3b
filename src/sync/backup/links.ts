// Which blobs an account's versions link to. These tables only spare reading the files again, and are rebuilt from them.
import type { Fetcher } from '../../engine/client/fetcher.ts'
import type { Database } from '../../store/folder/database.ts'
import type { KeptFile } from '../../store/folder/kept.ts'
import type { RecordLinks } from '../../format/account/blob-links.ts'
import { parseJson } from '../../format/bytes/text.ts'
import type { SavedVersion } from '../folder/attachments.ts'
import { isVersion } from '../../store/backup/layout.ts'

const TABLES = {
  // A link that is not live is one that only a kept version has.
  blobLinks: 'blob TEXT, key TEXT, size INTEGER, isLive INTEGER, PRIMARY KEY (did, blob, key)',
  // The commit whose links are the live ones, and the name of each kept file whose links are there.
  blobSources: 'source TEXT, PRIMARY KEY (did, source)',
  // While a blob's file has this stamp, it is known to match its CID.
  blobStamps: 'blob TEXT, stamp TEXT, PRIMARY KEY (did, blob)',
}
const PAGE = 500
/** A source that an account has once its files have been read. Raise it when a new form of link is followed. */
const FORMS_OF_LINK = 'forms 2'

/** A blob that the backup should hold. */
export interface Wanted {
  cid: string
  /** One of the records that link to it, and how many do. */
  key: string
  records: number
  /** The largest size that a record states, unless one states none. */
  size: number | null
  /** Whether the current version links to it. */
  isLive: 0 | 1
  stamp: string | null
}

/** Has the pool list a file's links, or those that differ from `old`. Resolves to how many of the old records are lost. */
export async function readLinks(
  fetcher: Fetcher,
  files: { path: string; old?: string },
  signal: AbortSignal,
  take: (...record: RecordLinks) => void,
): Promise<number> {
  const onBatch = (bytes: Uint8Array): void => {
    for (const record of parseJson(bytes) as RecordLinks[]) take(...record)
  }
  return (await fetcher.read({ kind: 'links', ...files }, signal, onBatch)).lost
}

/** Writes are committed at any time, so a source is taken out before its links change, and put in once they are whole. */
export class Links {
  readonly #database: Database
  readonly #fetcher: Fetcher
  readonly #signal: AbortSignal

  constructor(database: Database, fetcher: Fetcher, signal: AbortSignal) {
    this.#database = database
    this.#fetcher = fetcher
    this.#signal = signal
    for (const [name, columns] of Object.entries(TABLES))
      database.write(`CREATE TABLE IF NOT EXISTS ${name} (did TEXT, ${columns}) WITHOUT ROWID`)
    database.write('CREATE INDEX IF NOT EXISTS blobLinksByKey ON blobLinks (did, key)')
  }

  /**
   * Goes from a version to the next by the records that differ. If the next lacks or changes any, `keep` is called, and
   * gives the name under which the old one is kept.
   */
  async advance(old: SavedVersion, next: SavedVersion, keep: () => Promise<string>): Promise<void> {
    const { did } = old
    const isAtOld = this.#has(did, old.cid)
    this.dropSource(did, old.cid)
    const lost = await readLinks(
      this.#fetcher,
      { path: next.path, old: old.path },
      this.#signal,
      (key, links) => {
        if (!isAtOld) return
        this.#database.write(
          'UPDATE blobLinks INDEXED BY blobLinksByKey SET isLive = 0 WHERE did = :did AND key = :key',
          { did, key },
        )
        this.#add(did, [key, links], 1)
      },
    )
    const kept = lost > 0 ? [await keep()] : []
    if (isAtOld) for (const source of [...kept, next.cid]) this.#addSource(did, source)
  }

  /** Reads whichever of the files it does not know yet. */
  async cover({ did, cid, path }: SavedVersion, kept: KeptFile[]): Promise<void> {
    if (!this.#has(did, cid) || !this.#has(did, FORMS_OF_LINK) || this.#hasLost(did, kept)) {
      this.forget(did, ['blobSources', 'blobLinks'])
      await readLinks(this.#fetcher, { path }, this.#signal, (...record) => this.#add(did, record, 1))
      for (const source of [cid, FORMS_OF_LINK]) this.#addSource(did, source)
    }
    for (const { name, path } of kept.filter(isVersion)) {
      if (this.#has(did, name)) continue
      const found = await this.#fetcher.read({ kind: 'examine', path, collections: [] }, this.#signal)
      if (found.is !== 'sound' || found.lacksSome || found.contents.commit?.did !== did) continue
      await readLinks(this.#fetcher, { path }, this.#signal, (...record) => this.#add(did, record, 0))
      this.#addSource(did, name)
    }
  }

  /** In the order of their CIDs. Rows may be written meanwhile. */
  *wanted(did: string): Generator<Wanted, void> {
    const sql = `
      SELECT blob AS cid, coalesce(min(iif(isLive, key, NULL)), min(key)) AS key,
        iif(max(isLive), sum(isLive), count(*)) AS records, iif(count(size) = count(*), max(size), NULL) AS size,
        max(isLive) AS isLive, (SELECT stamp FROM blobStamps WHERE did = :did AND blob = links.blob) AS stamp
      FROM blobLinks AS links WHERE did = :did AND blob > :after GROUP BY blob ORDER BY blob LIMIT ${PAGE}`
    for (let after = ''; ;) {
      const page = this.#database.all<Wanted>(sql, { did, after })
      yield* page
      if (page.length < PAGE) return
      after = page[PAGE - 1].cid
    }
  }

  isLive(did: string, blob: string): boolean {
    const sql = 'SELECT 1 FROM blobLinks WHERE did = :did AND blob = :blob AND isLive LIMIT 1'
    return this.#database.get(sql, { did, blob }) !== undefined
  }

  stamp(did: string, blob: string, stamp: string | null): void {
    this.#database.write('REPLACE INTO blobStamps VALUES (:did, :blob, :stamp)', { did, blob, stamp })
  }

  /** Returns whether it was wanted. */
  dropBlob(did: string, blob: string): boolean {
    const row = this.#database.get('SELECT 1 FROM blobLinks WHERE did = :did AND blob = :blob LIMIT 1', {
      did,
      blob,
    })
    for (const table of ['blobLinks', 'blobStamps'])
      this.#database.write(`DELETE FROM ${table} WHERE did = :did AND blob = :blob`, { did, blob })
    return row !== undefined
  }

  dropSource(did: string, source: string): void {
    this.#database.write('DELETE FROM blobSources WHERE did = :did AND source = :source', { did, source })
  }

  forget(did: string, tables = Object.keys(TABLES)): void {
    for (const table of tables) this.#database.write(`DELETE FROM ${table} WHERE did = :did`, { did })
  }

  #has(did: string, source: string): boolean {
    const sql = 'SELECT 1 FROM blobSources WHERE did = :did AND source = :source'
    return this.#database.get(sql, { did, source }) !== undefined
  }

  /** Whether a kept file that it knows has gone other than by expiry, so that it may want blobs that nothing links to. */
  #hasLost(did: string, kept: KeptFile[]): boolean {
    const names = new Set(kept.map(({ name }) => name))
    const sql = "SELECT source FROM blobSources WHERE did = :did AND source LIKE '%@%'"
    return this.#database.all<{ source: string }>(sql, { did }).some(({ source }) => !names.has(source))
  }

  #addSource(did: string, source: string): void {
    this.#database.write('REPLACE INTO blobSources VALUES (:did, :source)', { did, source })
  }

  #add(did: string, [key, links]: RecordLinks, isLive: 0 | 1): void {
    const sql = `INSERT OR ${isLive ? 'REPLACE' : 'IGNORE'} INTO blobLinks VALUES (:did, :blob, :key, :size, :isLive)`
    for (const { cid: blob, size = null } of links)
      this.#database.write(sql, { did, blob, key, size, isLive })
  }
}
