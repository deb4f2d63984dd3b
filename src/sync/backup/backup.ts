// What makes a run of `sync` a backup: each account's identity, its blobs and its earlier versions.
import { existsSync, readdirSync, rmdirSync, rmSync } from 'node:fs'
import { basename, join } from 'node:path'
import { headingOf } from '../../runtime/files/saved-repo.ts'
import { namesIn, WHOLE_ENDING } from '../../store/folder/names.ts'
import { quote } from '../../format/bytes/text.ts'
import { ArgumentError, FormatError, messageOf } from '../../format/errors.ts'
import type { Fetch } from '../../net/identity/documents.ts'
import type { Slot } from '../../runtime/concurrency/scheduler.ts'
import type { Session } from '../../net/identity/session.ts'
import type { OpenRun, Attachments, MakeAttachments, SavedVersion } from '../folder/attachments.ts'
import { endsTheRun } from '../folder/parts.ts'
import { isCheckable } from '../../store/backup/blob.ts'
import { BlobPass, type Parts } from './blobs.ts'
import { Directory } from './directory.ts'
import { Downloads } from './download.ts'
import { expire } from './expiry.ts'
import type { BackupFigures, BlobProgress } from './figures.ts'
import { Identities } from './identities.ts'
import { Layout, mayBeBackup } from '../../store/backup/layout.ts'
import { Links } from './links.ts'
import { settle, type Stated } from './settings.ts'

/** For one run. */
export class Backup {
  readonly figures: BackupFigures = {
    complete: 0,
    blobs: { held: 0, bytes: 0, fetched: 0, lost: 0, failed: 0 },
    versions: { kept: 0, expired: 0 },
  }
  readonly progress: BlobProgress = { done: 0, due: 0, received: 0, dueBytes: 0 }
  readonly #given: Stated
  readonly #fetch: Fetch | undefined
  #downloads: Downloads | undefined
  #results: OpenRun['results'] | undefined

  /** A setting that is not given stays as the folder last had it. `fetch` is the one for DID documents, if any. */
  constructor(settings: Stated = {}, fetch?: Fetch) {
    this.#given = settings
    this.#fetch = fetch
  }

  get pausedHosts(): string[] {
    return this.#downloads?.pausedHosts ?? []
  }

  /** The accounts that have had their turn, and have failed or are inactive. */
  get incomplete(): number {
    const { failed = 0, inactive = 0 } = this.#results?.summary ?? {}
    return failed + inactive
  }

  get inactive(): number {
    return this.#results?.summary.inactive ?? 0
  }

  /** Whether accounts have had their turn, and none of them could be saved. */
  get hasSavedNothing(): boolean {
    return this.incomplete > 0 && this.figures.complete === 0
  }

  readonly attachments: MakeAttachments = async (run) => {
    const { fetcher, folder, signal } = run
    const { root } = folder.paths
    const endings = folder.ledger.selections().map(({ ending }) => ending)
    if (endings.length > 0 && !endings.includes(WHOLE_ENDING))
      throw new ArgumentError(
        `${quote(root)} holds slices, and a backup holds whole repos: give it a folder of its own`,
      )
    this.#results = run.results
    const layout = new Layout(root)
    const { keep, maxBlobSize } = await settle(folder, layout, this.#given, !mayBeBackup(layout))
    const downloads = (this.#downloads = new Downloads(run, maxBlobSize))
    const links = new Links(folder.database, fetcher, signal)
    const identities = new Identities(run, layout, new Directory(fetcher, this.#fetch, signal))
    const { figures, progress } = this
    return new AccountWork({ run, layout, links, downloads, figures, progress }, identities, keep)
  }
}

class AccountWork implements Attachments {
  readonly #parts: Parts
  readonly #run: OpenRun
  readonly #identities: Identities
  readonly #keep: number | undefined

  constructor(parts: Parts, identities: Identities, keep: number | undefined) {
    this.#parts = parts
    this.#run = parts.run
    this.#identities = identities
    this.#keep = keep
  }

  async requireAcceptable(next: SavedVersion): Promise<void> {
    if (next.ending === WHOLE_ENDING) await this.#identities.requireProvable(next)
  }

  async beforeReplacing(old: SavedVersion, next: SavedVersion): Promise<void> {
    if (old.ending !== WHOLE_ENDING) return
    await this.#parts.links
      .advance(old, next, () => this.#keepVersion(old))
      .catch(async (error: unknown) => {
        if (!(error instanceof FormatError)) throw error
        const kept = await this.#run.folder.kept.add(
          old.path,
          old.did,
          old.ending,
          `${old.rev ?? 'earlier'}-damaged`,
        )
        this.#run.results.warnOf(
          old.did,
          `its file could not be compared (${error.message}), and is kept as ${quote(kept)}`,
        )
      })
  }

  /** Nothing expires unless all else has worked, and so nothing of an account that has gone or is failing. */
  async afterUpdate(session: Session, file: SavedVersion, slot: Slot): Promise<number> {
    if (file.ending !== WHOLE_ENDING) return 0
    const { links, figures } = this.#parts
    const faults: unknown[] = []
    const note = (error: unknown): void => {
      this.#run.signal.throwIfAborted()
      if (endsTheRun(error)) throw error
      faults.push(error)
    }
    await this.#identities.update(file).catch(note)
    await links.cover(file, await this.#run.folder.kept.of(file.did))
    const pass = new BlobPass(this.#parts, session)
    await pass.run(slot).catch(note)
    if (faults.length > 0)
      throw faults.length === 1 ? faults[0] : new AggregateError(faults, faults.map(messageOf).join('; '))
    await expire(this.#parts, file, this.#keep ?? Infinity)
    figures.complete++
    return pass.received
  }

  async remove(did: string): Promise<void> {
    const { layout, links } = this.#parts
    const blobs = layout.blobsOf(did)
    links.forget(did)
    for await (const name of namesIn(blobs)) if (isCheckable(name)) rmSync(join(blobs, name))
    if (existsSync(blobs) && readdirSync(blobs).length === 0) rmdirSync(blobs)
    rmSync(layout.lostOf(did), { force: true })
    rmSync(layout.expiredOf(did), { force: true, recursive: true })
    this.#identities.remove(did)
  }

  finish(): Promise<void> {
    if (this.#keep === undefined)
      this.#run.results.warn(
        'the backup has lost its note of --keep, so no earlier version expires until that is given again',
      )
    return Promise.resolve()
  }

  /** Returns its name. A run that was killed may have kept the same version already, whose time then starts again. */
  async #keepVersion({ did, path, cid, rev = 'earlier' }: SavedVersion): Promise<string> {
    const { kept } = this.#run.folder
    const name = basename(await kept.addVersion(path, did, rev))
    for (const other of await kept.of(did)) {
      if (other.name === name || other.label !== rev || other.replacedAt === undefined) continue
      if ((await headingOf(other.path))?.commit.cid === cid) await kept.delete(did, other.name)
    }
    this.#parts.figures.versions.kept++
    return name
  }
}
