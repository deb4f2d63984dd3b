// `get`: one repo, into a file that the user has named.
import { basename, dirname, join } from 'node:path'
import type { Send } from '../../runtime/compression/packer.ts'
import { writeAtomically } from '../../runtime/files/output-file.ts'
import { type Contents, type Examined, headingOf, stampOf } from '../../runtime/files/saved-repo.ts'
import { setAside } from '../../runtime/files/set-aside.ts'
import type { Verified } from '../../format/api.ts'
import { quote } from '../../format/bytes/text.ts'
import { parseFileName } from '../../format/codecs/formats.ts'
import type { FoundCommit } from '../../runtime/workers/task.ts'
import { download, type DownloadRequest } from './download.ts'
import type { Fetcher } from './fetcher.ts'
import { type Objection, objectionTo, objectionToVersion, type Successor, type Revision } from './replace.ts'
import { withAccount } from './visit.ts'

/** What a download has proven of the repo, and what it cost. */
export interface Downloaded extends Verified {
  commit: NonNullable<Verified['commit']>
  /** Whether the whole repo came, only a diff did, or the file was current and was left untouched. */
  outcome: 'downloaded' | 'patched' | 'unchanged'
  /** Bytes that came over the network, as they were sent. */
  received: number
  /** Where the file that was there before has been kept, if it had to be. */
  setAside?: string
  /** Says why, and where. */
  warning?: string
}

/** A file; a function that names one, given the commit; or a stream, which cannot take back what it was sent. */
export type Output =
  { path: string } | { pathOf(this: void, commit: Successor): Promise<string> } | { send: Send }

export interface SaveOptions extends Pick<DownloadRequest, 'collections' | 'target' | 'signal' | 'watch'> {
  output: Output
  /** Replaces the file, whatever it holds. */
  force?: boolean
}

export interface Saved {
  downloaded: Downloaded
  contents: Contents
  /** The bytes that were written. */
  size: number
}

/** `backup.car.zst` is kept as `backup@<rev>.car.zst`. */
function keepBeside(path: string, { label }: Objection): Promise<string> {
  const name = basename(path)
  const { stem } = parseFileName(name)
  return setAside(path, join(dirname(path), `${stem.slice(0, 150)}@${label}`), name.slice(stem.length))
}

class Saving {
  size = 0
  kept: Pick<Downloaded, 'setAside' | 'warning'> = {}
  /** What the earlier file holds, if it has been found to be current. */
  current: Contents | undefined
  earlier: (Revision & { path: string; stamp?: string; isAlike: boolean }) | undefined
  readonly #fetcher: Fetcher
  readonly #did: string
  readonly #options: SaveOptions

  constructor(fetcher: Fetcher, did: string, options: SaveOptions) {
    this.#fetcher = fetcher
    this.#did = did
    this.#options = options
  }

  async findEarlier(): Promise<void> {
    const { output, target, signal } = this.#options
    if (!('path' in output)) return
    const { path } = output
    const stamp = stampOf(path)
    const heading = await headingOf(path, { ...this.#fetcher.config, signal })
    if (heading?.commit.did !== this.#did) return
    const { cid, rev } = heading.commit
    const isAlike = heading.format === target.format && heading.coding === target.coding
    this.earlier = { path, cid, rev, stamp, isAlike }
  }

  get request(): DownloadRequest {
    const { earlier } = this
    return {
      ...this.#options,
      earlier,
      isUsable: earlier?.isAlike ? () => this.#isCurrent(earlier.path, earlier.cid) : undefined,
      store: (produce, commit) => this.#store(produce, commit),
    }
  }

  #examine(path: string): Promise<Examined> {
    const { collections, signal } = this.#options
    return this.#fetcher.read({ kind: 'examine', path, collections }, signal)
  }

  async #isCurrent(path: string, cid: string): Promise<boolean> {
    const found = await this.#examine(path)
    if (found.is !== 'sound' || found.lacksSome || found.holdsMore || found.contents.commit?.cid !== cid)
      return false
    this.current = found.contents
    return true
  }

  async #store(produce: (send: Send) => Promise<Contents>, commit: FoundCommit): Promise<Contents> {
    const { output, target, collections, force } = this.#options
    const counting =
      (send: Send): Send =>
      (bytes) => {
        this.size += bytes.length
        return send(bytes)
      }
    if ('send' in output) return produce(counting(output.send))
    this.size = 0
    const isUnsigned = collections.length > 0 && target.format === 'star-lite'
    const next = { did: this.#did, cid: commit.cid, rev: commit.rev, isUnsigned }
    const path = 'path' in output ? output.path : await output.pathOf(next)
    let contents!: Contents
    await writeAtomically(
      path,
      async (send) => void (contents = await produce(counting(send))),
      force ? undefined : (temporary) => this.#protect(path, temporary, next, commit.patched),
    )
    return contents
  }

  /** Sets the file aside if it has to be. Another program may replace it meanwhile, and then that one is judged. */
  async #protect(path: string, temporary: string, next: Successor, isPatch: boolean): Promise<void> {
    const { collections, signal } = this.#options
    const { earlier } = this
    const losesRecords = async (): Promise<boolean> => {
      const work = { kind: 'changes', old: path, path: temporary, collections, list: 'none' } as const
      return (await this.#fetcher.read(work, signal)).lost > 0
    }
    for (let stamp = stampOf(path); stamp !== undefined; stamp = stampOf(path)) {
      // A patch has read and checked all of its base.
      const isKnown = isPatch && collections.length === 0 && stamp === earlier?.stamp
      const objection = isKnown
        ? objectionToVersion({ ...earlier, did: this.#did }, next)
        : await objectionTo(await this.#examine(path), next, losesRecords)
      if (stamp !== stampOf(path)) continue
      if (!objection) return
      const kept = await keepBeside(path, objection)
      this.kept = {
        setAside: kept,
        warning: `${quote(path)} ${objection.reason}. It is kept as ${quote(kept)}`,
      }
      return
    }
  }
}

/** Saves a repo, by a diff if the file holds an earlier version. What the file held is lost only to a later version of it. */
export async function saveRepo(fetcher: Fetcher, account: string, options: SaveOptions): Promise<Saved> {
  const { signal, output } = options
  const did = await fetcher.didOf(account, signal)
  const saving = new Saving(fetcher, did, options)
  await saving.findEarlier()
  const held = saving.earlier !== undefined
  // A gateway asks for the status by itself.
  const status = held && fetcher.gateway === undefined ? 'due' : 'spared'
  const mayRepeat = (): boolean => !('send' in output) || saving.size === 0
  const found = await withAccount(fetcher, did, { held, status, signal, mayRepeat }, (session) => {
    if (!mayRepeat()) throw new Error('the download failed after its output had begun')
    return download(fetcher, session, saving.request)
  })
  const { outcome, received, signedBy } = found
  const contents = found.outcome === 'unchanged' ? saving.current : found.contents
  if (!contents?.commit) throw new Error('a download has no commit')
  const { format, commit, root, records, collections } = contents
  const downloaded = {
    format,
    commit,
    root,
    signedBy,
    records,
    collections,
    outcome,
    received,
    ...saving.kept,
  }
  return { downloaded, contents, size: saving.size }
}
