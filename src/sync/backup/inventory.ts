// What a backup has of an account beside its repo. A blob is only looked for: `verify` is what reads it.
import { statSync } from 'node:fs'
import { isoTime } from '../../format/bytes/text.ts'
import type { Limits } from '../../format/repo/limits.ts'
import { isCheckable } from '../../store/backup/blob.ts'
import { isVersion, Layout } from '../../store/backup/layout.ts'
import { readLosses } from '../../store/backup/lost.ts'
import { Kept } from '../../store/folder/kept.ts'
import { Paths, WHOLE_ENDING } from '../../store/folder/names.ts'
import { type FolderView, savedAtOf } from '../../store/folder/view.ts'
import { LinkedBlobs } from './linked.ts'
import { verdictOnRepo } from './verify-repo.ts'

/** Times are in ISO 8601. */
export interface AccountBackup {
  savedAt: string | null
  /** The blobs that a version links to and that are there, and their size. */
  blobs: number
  bytes: number
  /** The latest first. A file that was set aside has no `replacedAt`, and never expires. */
  versions: { file: string; rev: string | null; replacedAt: string | null }[]
  /** `lostSince` is when its PDS first said that it does not have it. */
  missing: { cid: string; uri: string; lostSince: string | null }[]
  /** The versions that cannot be read, so that nothing shows which blobs they need. */
  unreadable: string[]
}

/** It has to be closed. */
export class Inventory {
  readonly #layout: Layout
  readonly #kept: Kept
  readonly #view: FolderView
  readonly #limits: Limits
  readonly #linked = new LinkedBlobs()

  constructor(root: string, view: FolderView, { maxRepoSize, maxRecordSize }: Limits) {
    this.#layout = new Layout(root)
    this.#kept = new Kept(new Paths(root))
    this.#view = view
    this.#limits = { maxRepoSize, maxRecordSize }
  }

  async of(did: string): Promise<AccountBackup> {
    const current = (await this.#view.holdings.filesOf(did)).find(({ ending }) => ending === WHOLE_ENDING)
    const savedAt = isoTime(await savedAtOf(this.#view.ledger.account(did), current))
    const found: AccountBackup = { savedAt, blobs: 0, bytes: 0, versions: [], missing: [], unreadable: [] }
    this.#linked.forget()
    if (current) await this.#readLinks(did, current.path, found)
    for (const { path, replacedAt } of (await this.#kept.of(did)).filter(isVersion).reverse())
      found.versions.push({
        file: path,
        rev: await this.#readLinks(did, path, found),
        replacedAt: isoTime(replacedAt),
      })

    const losses = readLosses(this.#layout.lostOf(did))
    for (const page of this.#linked.pages()) {
      for (const { cid, key } of page) {
        const stats = isCheckable(cid)
          ? statSync(this.#layout.blobOf(did, cid), { throwIfNoEntry: false })
          : undefined
        if (!stats)
          found.missing.push({ cid, uri: `at://${did}/${key}`, lostSince: losses.get(cid)?.since ?? null })
        found.blobs += stats ? 1 : 0
        found.bytes += stats?.size ?? 0
      }
    }
    return found
  }

  close(): void {
    this.#linked.close()
  }

  /** Resolves to the version's rev. */
  async #readLinks(did: string, path: string, { unreadable }: AccountBackup): Promise<string | null> {
    const onBatch = (batch: Uint8Array): void => this.#linked.add(batch, path)
    const file = { did, path, collections: [], onBatch, authenticate: () => Promise.resolve(undefined) }
    const verdict = await verdictOnRepo(file, this.#limits)
    if (verdict.ok) return verdict.verified?.commit?.rev ?? null
    this.#linked.forget(path)
    unreadable.push(path)
    return null
  }
}
