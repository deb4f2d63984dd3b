// The blobs that one account's versions link to. They go to disk if they are many.
import { blobLinksIn } from '../../format/account/blob-links.ts'
import { Database } from '../../store/folder/database.ts'

const PAGE = 500

export interface Linked {
  cid: string
  key: string
  /** The first version that links to it. */
  version: string
}

/** It has to be closed. */
export class LinkedBlobs {
  readonly #scratch = new Database('')

  constructor() {
    this.#scratch.write('CREATE TABLE linked (cid TEXT PRIMARY KEY, key TEXT, version TEXT) WITHOUT ROWID')
  }

  add(batch: Uint8Array, version: string): void {
    for (const [key, links] of blobLinksIn(batch))
      for (const { cid } of links)
        this.#scratch.write('INSERT OR IGNORE INTO linked VALUES (:cid, :key, :version)', {
          cid,
          key,
          version,
        })
  }

  /** With no version, all of them. */
  forget(version?: string): void {
    this.#scratch.write('DELETE FROM linked WHERE version = coalesce(:version, version)', {
      version: version ?? null,
    })
  }

  *pages(): Generator<Linked[], void> {
    for (let after = ''; ;) {
      const page = this.#scratch.all<Linked>(
        `SELECT * FROM linked WHERE cid > :after ORDER BY cid LIMIT ${PAGE}`,
        { after },
      )
      if (page.length === 0) return
      after = page[page.length - 1].cid
      yield page
    }
  }

  close(): void {
    this.#scratch.close()
  }
}
