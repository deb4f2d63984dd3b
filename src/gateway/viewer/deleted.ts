// The records that only an account's earlier versions, in `kept/`, still have.
import { LRUCache } from 'lru-cache'
import { quote, splitLines } from '../../format/bytes/text.ts'
import { FormatError, messageOf } from '../../format/errors.ts'
import type { Limits } from '../../format/repo/limits.ts'
import { jsonLine } from '../../format/repo/record.ts'
import { Agenda } from '../../runtime/concurrency/agenda.ts'
import { GatewayError } from '../../runtime/errors.ts'
import { headingOf, stampOf } from '../../runtime/files/saved-repo.ts'
import type { Pool } from '../../runtime/workers/pool.ts'
import { signerOf } from '../../store/backup/identity.ts'
import { isVersion } from '../../store/backup/layout.ts'
import { Database } from '../../store/folder/database.ts'
import { Kept, type KeptFile } from '../../store/folder/kept.ts'
import { Paths, WHOLE_ENDING } from '../../store/folder/names.ts'
import type { Repos } from '../repos.ts'
import type { FolderAccounts, HeldAccount } from './accounts.ts'

/** How many accounts' lists are kept, and how many lines are read at a time. */
const [REMEMBERED, PAGE] = [100, 200]

export interface DeletedCounts {
  collections: Record<string, number>
  /** The earlier versions that could not be verified, and whose records are left out. */
  unread: { file: string; reason: string }[]
}

export interface DeletedQuery {
  collection?: string
  rkey?: string
  limit?: number
  /** Only the keys below this one. */
  after?: string
  /** Passes over the versions that cannot be read. */
  partial?: boolean
}

export interface DeletedParts {
  root: string
  accounts: FolderAccounts
  repos: Pick<Repos, 'describe'>
  pool: Pool
  limits: Limits
}

interface Listed {
  /** The state of the files that the account's rows were made from. */
  origin: string
  unread: DeletedCounts['unread']
}

export class DeletedRecords {
  readonly #parts: DeletedParts
  readonly #paths: Paths
  /** An account may have deleted more than fits in memory. */
  readonly #scratch = new Database('')
  readonly #locks = new Agenda()
  readonly #listed = new LRUCache<string, Listed>({
    max: REMEMBERED,
    dispose: (_listed, did) => void this.#scratch.write('DELETE FROM deleted WHERE did = :did', { did }),
  })

  constructor(parts: DeletedParts) {
    this.#parts = parts
    this.#paths = new Paths(parts.root)
    this.#scratch.write(
      'CREATE TABLE deleted (did, key, collection, rkey, version, line, PRIMARY KEY (did, key))',
    )
  }

  async count(did: string): Promise<DeletedCounts> {
    const { unread } = await this.#list(did)
    const sql = 'SELECT collection, count(*) AS records FROM deleted WHERE did = :did GROUP BY collection'
    const rows = this.#scratch.all<{ collection: string; records: number }>(sql, { did })
    return { collections: Object.fromEntries(rows.map((row) => [row.collection, row.records])), unread }
  }

  /** As `cat` prints them, with `deleted` and the `rev` of the last version that had each. */
  async lines(did: string, query: DeletedQuery): Promise<Iterable<string>> {
    const listed = await this.#list(did)
    const [fault] = listed.unread
    if (fault && !query.partial) {
      const message = `${quote(fault.file)} cannot be read (${fault.reason}). With partial=true, the other versions are listed`
      throw new GatewayError('InvalidRepo', message)
    }
    return this.#linesOf(did, query, listed)
  }

  close(): void {
    this.#scratch.close()
  }

  *#linesOf(
    did: string,
    { collection, rkey, limit = Infinity, after }: DeletedQuery,
    listed: Listed,
  ): Generator<string, void> {
    const sql = `SELECT key, line FROM deleted WHERE did = :did AND key < coalesce(:before, x'ff')
      AND collection = coalesce(:collection, collection) AND rkey = coalesce(:rkey, rkey) ORDER BY key DESC LIMIT :most`
    for (let left = limit, before = after ?? null; left > 0; left -= PAGE) {
      if (this.#listed.peek(did) !== listed)
        throw new Error(`the deleted records of ${did} changed while they were sent`)
      const values = {
        did,
        before,
        collection: collection ?? null,
        rkey: rkey ?? null,
        most: Math.min(left, PAGE),
      }
      const rows: { key: string; line: string }[] = this.#scratch.all(sql, values)
      if (rows.length === 0) return
      before = rows[rows.length - 1].key
      yield rows.map(({ line }) => line).join('')
    }
  }

  #list(did: string): Promise<Listed> {
    return this.#locks.run(did, async () => {
      const account = await this.#parts.accounts.use(did, (held) => held)
      const current = this.#paths.fileOf(did, WHOLE_ENDING)
      // With no current version, nothing shows which of their records have been deleted.
      const versions = stampOf(current) ? (await new Kept(this.#paths).of(did)).filter(isVersion) : []
      // Nor does one that fails its check, and this throws for that.
      if (versions.length > 0) await this.#parts.repos.describe(did, false, { destroyed: false })
      const origin = JSON.stringify([current, ...versions.map(({ path }) => path)].map(stampOf))
      const listed = this.#listed.get(did)
      if (listed?.origin === origin) return listed
      this.#listed.delete(did)
      const unread: DeletedCounts['unread'] = []
      for (const version of versions.reverse()) {
        await this.#add(account, version, current).catch((error: unknown) => {
          this.#scratch.write('DELETE FROM deleted WHERE did = :did AND version = :name', {
            did,
            name: version.name,
          })
          unread.push({ file: version.path, reason: messageOf(error) })
        })
      }
      const made = { origin, unread }
      this.#listed.set(did, made)
      return made
    })
  }

  /** What a step back from the current version to this one would create. A later version's line is not replaced. */
  async #add(
    { row: { did }, signers }: HeldAccount,
    { name, path }: KeptFile,
    current: string,
  ): Promise<void> {
    const commit = (await headingOf(path))?.commit
    const standing = signers.filter((signer) => signer.standing !== 'nullified')
    if (commit?.did !== did || (signers.length > 0 && !(await signerOf(commit, standing))))
      throw new FormatError('InvalidSignature', `it is not signed by a key of ${did}`)
    const work = { kind: 'changes', old: current, path, collections: [] as string[], list: 'all' } as const
    const {
      pool,
      limits: { maxRepoSize, maxRecordSize },
    } = this.#parts
    await pool.read({ work, limits: { maxRepoSize, maxRecordSize } }, undefined, (lines) => {
      for (const text of splitLines(lines)) {
        const { action, ...fields } = JSON.parse(text) as Record<
          'action' | 'key' | 'collection' | 'rkey',
          string
        >
        if (action !== 'create') continue
        const { key, collection, rkey } = fields
        const line = jsonLine({ deleted: true, ...fields })
        this.#scratch.write(
          'INSERT OR IGNORE INTO deleted VALUES (:did, :key, :collection, :rkey, :name, :line)',
          { did, key, collection, rkey, name, line },
        )
      }
    })
  }
}
