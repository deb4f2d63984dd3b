// One account's file in one selection, and the steps by which it goes from a version to the next.
import { existsSync, rmSync, statSync } from 'node:fs'
import { objectionTo, objectionToVersion, type Revision } from '../../engine/client/replace.ts'
import { systemClock } from '../../runtime/clock.ts'
import { renameDurably } from '../../runtime/files/durable.ts'
import {
  type Contents,
  type Examined,
  headingOf,
  modifiedAtIn,
  stampOf,
} from '../../runtime/files/saved-repo.ts'
import type { Saved } from '../../runtime/workers/task.ts'
import { type FileRow, newFile } from '../../store/folder/ledger.ts'
import type { Parcel, ParcelKind } from '../../store/folder/outbox.ts'
import { signatureFault } from '../../format/account/signature.ts'
import { quote } from '../../format/bytes/text.ts'
import { FormatError, messageOf } from '../../format/errors.ts'
import { sharedCollections } from '../../format/repo/selection.ts'
import { endsTheRun, type KeeperParts } from './parts.ts'
import type { Chosen } from './selections.ts'
import { Strays } from './strays.ts'

interface Sound {
  is: 'sound'
  version: Revision
  stamp: string
}

/** A file is `sound` if it holds just the selection of its own account. Whatever else is there has to be set aside. */
export type Found = { is: 'absent' } | Sound | { is: 'unfit'; examined: Examined }

const NEW_FOR = 3_600_000
const NO_DELETES = 'so every record is listed as created, and deletes may be missed'

function versionOf({ commit }: Contents): Revision {
  if (!commit) throw new Error('a version has no commit')
  return { cid: commit.cid, rev: commit.rev }
}

function take(lines: Uint8Array, parcel: Parcel, strays: Strays): void {
  if (lines.length === 0) return
  strays.see(lines)
  parcel.add(lines)
}

/** The folder's files are all ours, so here one that is no archive, or only part of one, has been damaged. */
function asDamage(examined: Examined): Examined {
  if (examined.is === 'foreign') return { is: 'damaged', reason: 'it was no archive', commit: undefined }
  if (examined.is !== 'sound' || !examined.lacksSome) return examined
  return { is: 'damaged', reason: 'it lacked records', commit: examined.contents.commit }
}

/**
 * Where changes are kept, a new version is first renamed to `NAME.next`. Then its changes and its row are committed
 * together, the changes are handed over, and only then does it replace the file. A run that finds a `.next` goes on
 * from whichever of these steps was reached.
 */
export class AccountFile {
  readonly did: string
  readonly path: string
  readonly selection: Chosen
  readonly #next: string
  readonly #parts: KeeperParts
  readonly #beforePosting: (() => void) | undefined

  constructor(parts: KeeperParts, did: string, selection: Chosen, beforePosting?: () => void) {
    this.#beforePosting = beforePosting
    const { paths } = parts.folder
    this.did = did
    this.selection = selection
    this.path = paths.fileOf(did, selection.ending)
    this.#next = paths.nextOf(did, selection.ending)
    this.#parts = parts
  }

  get row(): FileRow {
    const { ending } = this.selection
    return this.#parts.folder.ledger.file(this.did, ending) ?? newFile(this.did, ending)
  }

  get isSigned(): boolean {
    const { cid, signed } = this.row
    return cid !== null && cid === signed
  }

  /** Whether it was written and checked too lately for a disk to have decayed under it. */
  get isNew(): boolean {
    const age = systemClock.wall() - modifiedAtIn(this.row.stamp)
    return age > -1000 && age < NEW_FOR
  }

  /** Whether the consumer has to be told something even if the file is current. */
  get owesChanges(): boolean {
    const { row } = this
    return row.restate === 1 || this.#overtakers(row, row.cid).length > 0
  }

  /** Reads the file only if it has changed since it was last found sound, or if `thoroughly`. */
  async look(thoroughly = false): Promise<Found> {
    const { row } = this
    const stamp = stampOf(this.path)
    if (stamp === undefined) return { is: 'absent' }
    if (!thoroughly && stamp === row.stamp && row.cid !== null && row.root !== null)
      return { is: 'sound', version: { cid: row.cid, rev: row.rev ?? undefined }, stamp }
    const found = await this.#lookAside()
    if (found.is === 'unfit' && row.stamp !== null) this.#write({ stamp: null })
    if (found.is !== 'sound') return found
    const isSwapped = row.cid !== null && row.cid !== found.version.cid && this.#parts.isFed
    if (isSwapped) this.#warn(`its file was not the version whose changes were last listed, ${NO_DELETES}`)
    if (row.cid !== found.version.cid && row.serial > 0 && !this.#parts.isFed)
      this.#parts.folder.ledger.set('unlisted', true)
    this.#write({ ...this.#columnsOf(found.contents), stamp: found.stamp, ...(isSwapped && { restate: 1 }) })
    return found
  }

  /** Makes a finished temporary file the account's file. `old` is what was found there before it was fetched. */
  async replace(temporary: string, contents: Saved, old: Found, isLive = false): Promise<void> {
    // No file could take a folder's place, and then its changes must not be listed.
    if (statSync(this.path, { throwIfNoEntry: false })?.isDirectory())
      throw new Error(`${quote(this.path)} is a folder`)
    if (old.is === 'absent' && this.row.cid !== null)
      this.#warn('its file was missing, and has been fetched again (to drop an account, use --remove)')
    await this.#requireAcceptable(temporary, contents, old)
    if (!this.#parts.isFed) return this.#install(temporary, contents, old)
    const { row } = this
    const isFirst = old.is === 'absent' && row.cid === null && row.restate === 1
    if (
      isFirst &&
      contents.created &&
      !this.#parts.courier.hasSink &&
      this.#isOnlyFile &&
      !existsSync(this.path)
    )
      return this.#installFirst(temporary, contents, contents.created)
    await renameDurably(temporary, this.#next)
    await this.#install(this.#next, contents, await this.#announce(contents, old, isLive))
  }

  get #isOnlyFile(): boolean {
    return this.#parts.folder.ledger.files(this.did).length === 1
  }

  /**
   * With nothing to replace and no sink to wait for, the file goes straight to its place. After a kill its row still says
   * that all of its records are to be listed.
   */
  async #installFirst(temporary: string, contents: Contents, created: Uint8Array): Promise<void> {
    const { cid, rev } = versionOf(contents)
    await renameDurably(temporary, this.path)
    const { parcel, strays } = this.#begin()
    take(created, parcel, strays)
    for (const line of strays.deletes(rev)) parcel.add(line)
    this.#enter(
      parcel,
      { ...this.#columnsOf(contents), stamp: stampOf(this.path) ?? null, signed: cid },
      strays,
    )
    this.#parts.courier.deliverSoon()
  }

  /** Finishes what an earlier run or try began, if anything. */
  async resume(): Promise<void> {
    if (!existsSync(this.#next)) return
    const contents = this.#ifFit(asDamage(await this.#examine(this.#next)))
    if (!contents) {
      this.#warn('a version that was waiting was damaged, and is fetched again')
      this.#write({ restate: 1, stamp: null })
      return rmSync(this.#next)
    }
    const isAnnounced = this.row.cid === versionOf(contents).cid && this.row.restate === 0
    const old = isAnnounced ? await this.#lookAside() : await this.look(true)
    try {
      await this.#requireAcceptable(this.#next, contents, old)
    } catch (error) {
      this.#parts.signal.throwIfAborted()
      if (endsTheRun(error)) throw error
      if (isAnnounced) await this.#takeBack()
      this.#warn(`a version that was waiting is dropped: ${messageOf(error)}`)
      return rmSync(this.#next)
    }
    await this.#install(this.#next, contents, isAnnounced ? old : await this.#announce(contents, old))
  }

  /** Only a version that would simply replace the file is put to the attachments. For any other, the file is set aside. */
  async #requireAcceptable(path: string, contents: Contents, old: Found): Promise<void> {
    const { did } = this
    const next = { did, ...versionOf(contents), isUnsigned: false }
    if (
      old.is !== 'sound' ||
      old.version.cid === next.cid ||
      objectionToVersion({ did, ...old.version }, next)
    )
      return
    await this.#parts.attachments?.requireAcceptable({ ...next, ending: this.selection.ending, path })
  }

  /** Lists the changes that lead from the waiting version, which the consumer has had, back to the file. */
  async #takeBack(): Promise<void> {
    const file = await this.#lookAside()
    if (file.is !== 'sound') return this.#write({ restate: 1, stamp: null })
    const { parcel, strays } = this.#begin()
    await this.#list(parcel, this.path, this.#next, 'all', strays).catch((error: unknown) => {
      parcel.discard()
      throw error
    })
    await this.#post(parcel, { ...this.#columnsOf(file.contents), stamp: file.stamp }, strays)
  }

  /** Notes under which key the file's commit is signed, or which PDS has served it. */
  note(source: Partial<Pick<FileRow, 'key' | 'servedBy'>>): void {
    this.#write(source)
  }

  /** Checks the signature of a sound file, unless that has been done. */
  async isSignedBy(key: string | undefined): Promise<boolean> {
    if (this.isSigned && this.row.key === key) return true
    const commit = (await headingOf(this.path))?.commit
    if (!commit || key === undefined || (await signatureFault(key, commit.unsigned, commit.signature)))
      return false
    this.#write({ signed: commit.cid, key })
    return true
  }

  /** For a file whose commit has just come signed from its host: lists what the consumer may lack of it. */
  async confirm(): Promise<void> {
    const { row } = this
    if (!this.isSigned) this.#write({ signed: row.cid })
    if (!this.owesChanges) return
    const { isFed } = this.#parts
    const { parcel, strays } = this.#begin()
    try {
      if (isFed && row.restate) await this.#list(parcel, this.path, undefined, 'all', strays)
      if (isFed && row.restate) for (const line of strays.deletes(row.rev ?? undefined)) parcel.add(line)
      if (isFed) await this.#listOvertaken(parcel, this.path, row.cid, row.restate === 1)
    } catch (error) {
      parcel.discard()
      throw error
    }
    await this.#post(parcel, {}, strays)
  }

  /** Puts the changes up to the waiting version in the outbox, and hands them over. Returns what the file turned out to be. */
  async #announce(contents: Saved, found: Found, isLive = false): Promise<Found> {
    const { row } = this
    let { parcel, strays } = this.#begin(isLive && found.is === 'sound' && !row.restate ? 'live' : 'records')
    let old = found
    try {
      if (old.is === 'sound') {
        await this.#list(parcel, this.#next, this.path, row.restate ? 'restate' : 'all', strays).catch(
          async (error: unknown) => {
            if (!(error instanceof FormatError) || (old = await this.#lookAside()).is === 'sound') throw error
            parcel.discard()
            ;({ parcel, strays } = this.#begin())
          },
        )
      }
      if (old.is !== 'sound' && contents.created) take(contents.created, parcel, strays)
      else if (old.is !== 'sound') await this.#list(parcel, this.#next, undefined, 'all', strays)
      if (row.restate) for (const line of strays.deletes(versionOf(contents).rev)) parcel.add(line)
      await this.#listOvertaken(
        parcel,
        this.#next,
        versionOf(contents).cid,
        old.is !== 'sound' || row.restate === 1,
      )
    } catch (error) {
      parcel.discard()
      throw error
    }
    if (old.is === 'unfit' || (old.is === 'absent' && row.cid !== null))
      this.#warn(`its old file could not be compared, ${NO_DELETES}`)
    await this.#post(parcel, { ...this.#columnsOf(contents), stamp: null }, strays)
    return old
  }

  #begin(kind?: ParcelKind): { parcel: Parcel; strays: Strays } {
    const { folder } = this.#parts
    return {
      parcel: folder.outbox.begin(this.did, kind),
      strays: new Strays(folder, this.did, this.selection.collections),
    }
  }

  /** Commits the parcel together with the row that it leads to, and hands it over. */
  #post(parcel: Parcel, columns: Partial<FileRow>, strays: Strays): Promise<void> {
    return this.#parts.courier.handOver(this.#enter(parcel, columns, strays))
  }

  /** Writes both in one step, and returns the parcel's place. */
  #enter(parcel: Parcel, columns: Partial<FileRow>, strays: Strays): number | undefined {
    this.#beforePosting?.()
    strays.forget()
    this.#write({ ...columns, restate: 0, serial: this.#nextSerial() })
    // The consumer has its records again, so if it goes again that has to be told anew.
    this.#parts.folder.told.set(this.did, { status: null })
    return parcel.post()
  }

  async #install(from: string, contents: Contents, found: Found): Promise<void> {
    const { did, path } = this
    const { folder, isFed, attachments } = this.#parts
    const isAsFound =
      found.is === 'sound' ? found.stamp === stampOf(path) : found.is === 'unfit' || !existsSync(path)
    const old = isAsFound ? found : await this.#lookAside()
    if (!isAsFound) await this.#requireAcceptable(from, contents, old)
    const next = { did, ...versionOf(contents), isUnsigned: false }
    const objection =
      old.is === 'sound'
        ? objectionToVersion({ did, ...old.version }, next)
        : old.is === 'unfit' && (await objectionTo(old.examined, next, () => Promise.resolve(true)))
    if (objection) {
      // A damaged file's own word on whose it is may be damaged too.
      const owner = old.is === 'unfit' && old.examined.is === 'sound' ? (objection.did ?? did) : did
      const kept = await folder.kept.add(path, owner, this.selection.ending, objection.label)
      this.#warn(`its file ${objection.reason}, and is kept as ${quote(kept)}`)
    } else if (old.is === 'sound' && old.version.cid !== next.cid) {
      const file = { did, ending: this.selection.ending }
      await attachments?.beforeReplacing(
        { ...file, ...old.version, path },
        { ...file, ...versionOf(contents), path: from },
      )
    }
    await renameDurably(from, path)
    if (!isFed) folder.ledger.set('unlisted', true)
    const listed = isFed ? {} : { restate: 0 as const, serial: this.#nextSerial() }
    this.#write({ ...this.#columnsOf(contents), stamp: stampOf(path) ?? null, signed: next.cid, ...listed })
  }

  /** Reads all of the file, and leaves its row alone: that may already be the next version's. */
  async #lookAside(): Promise<Exclude<Found, Sound> | (Sound & { contents: Contents })> {
    const stamp = stampOf(this.path)
    if (stamp === undefined) return { is: 'absent' }
    const examined = asDamage(await this.#examine(this.path))
    const contents = this.#ifFit(examined)
    return contents
      ? { is: 'sound', version: versionOf(contents), stamp, contents }
      : { is: 'unfit', examined }
  }

  /** The account's files in other selections from which the consumer has heard since, and of another version. */
  #overtakers(own: FileRow, cid: string | null): FileRow[] {
    const isLater = ({ serial }: FileRow): boolean => serial > own.serial || own.serial === 0
    return this.#parts.folder.ledger
      .files(this.did)
      .filter(
        (other) => other.ending !== own.ending && isLater(other) && (other.cid === null || other.cid !== cid),
      )
  }

  /** Where selections overlap, the consumer's records are as the last one left them, so the changes from that are listed too. */
  async #listOvertaken(
    parcel: Parcel,
    path: string,
    cid: string | null,
    onlyDeletes: boolean,
  ): Promise<void> {
    const { folder, selections, fetcher, signal } = this.#parts
    for (const { ending } of this.#overtakers(this.row, cid)) {
      const old = folder.paths.fileOf(this.did, ending)
      const theirs = selections.collectionsOf(ending)
      const collections = sharedCollections(theirs ?? [], this.selection.collections)
      if (!collections || !existsSync(old)) continue
      const list = onlyDeletes ? 'deletes' : 'all'
      await fetcher
        .read({ kind: 'changes', old, path, collections, list }, signal, parcel.add)
        .catch((error: unknown) => {
          if (!(error instanceof FormatError)) throw error
          this.#warn(`${quote(old)} could not be compared, so deletes since then may be missed`)
        })
    }
  }

  async #list(
    parcel: Parcel,
    path: string,
    old: string | undefined,
    list: 'all' | 'restate',
    strays: Strays,
  ): Promise<void> {
    const { fetcher, signal } = this.#parts
    const { collections } = this.selection
    await fetcher.read({ kind: 'changes', old, path, collections, list }, signal, (lines) =>
      take(lines, parcel, strays),
    )
  }

  #examine(path: string): Promise<Examined> {
    const { fetcher, signal } = this.#parts
    return fetcher.read({ kind: 'examine', path, collections: this.selection.collections }, signal)
  }

  #ifFit(examined: Examined): Contents | undefined {
    const isFit = examined.is === 'sound' && !examined.holdsMore && examined.contents.commit?.did === this.did
    return isFit ? examined.contents : undefined
  }

  #columnsOf(contents: Contents): Partial<FileRow> {
    const { cid, rev = null } = versionOf(contents)
    this.#parts.selections.saw(this.selection, contents)
    return { cid, rev, root: contents.root, records: contents.records }
  }

  #nextSerial(): number {
    return (this.#parts.folder.ledger.files(this.did)[0]?.serial ?? 0) + 1
  }

  #write(columns: Partial<FileRow>): void {
    this.#parts.selections.remember(this.selection)
    this.#parts.folder.ledger.putFile({ ...this.row, ...columns })
  }

  #warn(message: string): void {
    this.#parts.results.warnOf(this.did, message)
  }
}
