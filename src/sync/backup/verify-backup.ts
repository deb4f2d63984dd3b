// Proves one account of a backup: its identity, each of its versions, and the blobs that those link to.
import { existsSync, readFileSync, statSync } from 'node:fs'
import { codeOf } from '../../runtime/errors.ts'
import { Kept } from '../../store/folder/kept.ts'
import type { FileRow } from '../../store/folder/ledger.ts'
import { didOfStem, namesIn, Paths, WHOLE_ENDING } from '../../store/folder/names.ts'
import { type HeldFile, isSwapped } from '../../store/folder/view.ts'
import { endsInTombstone, type Signer } from '../../format/account/plc-log.ts'
import { quote } from '../../format/bytes/text.ts'
import { FormatError, messageOf } from '../../format/errors.ts'
import type { Commit } from '../../format/repo/commit.ts'
import { describeBlob, isCheckable, sizeIfSound, UNCHECKABLE } from '../../store/backup/blob.ts'
import {
  earlierDocuments,
  lastKeyOf,
  type Proof,
  readProof,
  retiredSignersOf,
  signerOf,
} from '../../store/backup/identity.ts'
import { isVersion, Layout } from '../../store/backup/layout.ts'
import { readLosses } from '../../store/backup/lost.ts'
import { type Linked, LinkedBlobs } from './linked.ts'
import { describeSigner, type Signed } from './signature.ts'
import type { Checking, FileVerdict } from './verdict.ts'
import { verdictOnRepo } from './verify-repo.ts'

/** Blobs that are read at a time. */
const WIDTH = 4

/** An account's keys by its saved identity, and by the directory's log if that has been fetched. */
interface Keys {
  saved: Signer[]
  live?: Signer[]
}

function missing(message: string): Error {
  return Object.assign(new Error(message), { code: 'Missing' })
}

function unlessSwapped(verdict: FileVerdict, row: FileRow | undefined): FileVerdict {
  const rev = verdict.ok ? verdict.verified?.commit?.rev : undefined
  if (!verdict.ok || !row || !isSwapped(row, rev)) return verdict
  const error = new Error(`it holds rev ${rev ?? '(none)'}, but the last run saved rev ${row.rev}`)
  return { file: verdict.file, did: verdict.did, ok: false, kind: 'repo', error }
}

/** It has to be closed. */
export class BackupCheck {
  readonly #paths: Paths
  readonly #layout: Layout
  readonly #kept: Kept
  readonly #checking: Checking
  /** Those of the account in hand. */
  readonly #linked = new LinkedBlobs()

  constructor(root: string, checking: Checking) {
    this.#paths = new Paths(root)
    this.#layout = new Layout(root)
    this.#kept = new Kept(this.#paths)
    this.#checking = checking
  }

  /** Each once. */
  async *accountsOnDisk(): AsyncGenerator<string, void> {
    for await (const name of namesIn(this.#layout.identities)) {
      const did = name.endsWith('.json') ? didOfStem(name.slice(0, -'.json'.length)) : undefined
      if (did !== undefined) yield did
    }
    for await (const name of namesIn(this.#layout.blobs)) {
      const did = didOfStem(name)
      if (did !== undefined && !existsSync(this.#layout.identityOf(did)) && (await this.#hasBlob(did)))
        yield did
    }
  }

  /** Whether anything shows that the account has been backed up. */
  async holds(did: string, files: HeldFile[]): Promise<boolean> {
    const hasRepo = files.some(({ row }) => row.ending === WHOLE_ENDING)
    return hasRepo || existsSync(this.#layout.identityOf(did)) || this.#hasBlob(did)
  }

  /** For an account that the backup does not hold. It fails if it `isDue`. */
  *absent(did: string, files: HeldFile[], isDue: boolean): Generator<FileVerdict, void> {
    const fact =
      files.length > 0 ? `${did} has only slices, and no backup` : `nothing of ${did} has been backed up`
    if (!isDue) return this.#checking.warn(fact)
    const error = missing(`${fact}: run "star-lite backup", with --remove if you do not want it`)
    yield { file: this.#paths.fileOf(did, WHOLE_ENDING), did, ok: false, kind: 'repo', error }
  }

  async *account(did: string, files: HeldFile[]): AsyncGenerator<FileVerdict, void> {
    const current = this.#paths.fileOf(did, WHOLE_ENDING)
    const keys = yield* this.#identity(did)
    const kept = (await this.#kept.of(did)).filter(isVersion)
    this.#linked.forget()
    let areLinksProven = true
    for (const version of [current, ...kept.map(({ path }) => path).reverse()]) {
      const onBatch = (batch: Uint8Array): void => this.#linked.add(batch, version)
      const authenticate = (commit: Commit): Promise<Signed> =>
        this.#authenticate(commit, keys, version, version === current)
      const verdict = unlessSwapped(
        await verdictOnRepo({ did, path: version, collections: [], authenticate, onBatch }, this.#checking),
        files.find(({ path }) => path === version)?.row,
      )
      // Its links are not proven, so they can show no blob to be missing.
      if (!verdict.ok) this.#linked.forget(version)
      areLinksProven &&= verdict.ok
      yield verdict
    }
    for (const slice of files.filter(({ path }) => path !== current)) {
      const authenticate = (commit: Commit): Promise<Signed> =>
        this.#authenticate(commit, keys, slice.path, false)
      yield await verdictOnRepo({ ...slice, authenticate }, this.#checking)
    }
    yield* this.#blobs(did, current, areLinksProven)
  }

  close(): void {
    this.#linked.close()
  }

  async #hasBlob(did: string): Promise<boolean> {
    const folder = this.#layout.blobsOf(did)
    if (!statSync(folder, { throwIfNoEntry: false })?.isDirectory()) return false
    for await (const name of namesIn(folder)) if (isCheckable(name)) return true
    return false
  }

  async *#identity(did: string): AsyncGenerator<FileVerdict, Keys | undefined> {
    const file = this.#layout.identityOf(did)
    const failure = (path: string, error: unknown): FileVerdict => {
      this.#checking.signal?.throwIfAborted()
      return { file: path, did, ok: false, kind: 'identity', error: error as Error }
    }
    let keys: Keys | undefined
    let verdict: FileVerdict
    try {
      const proof = await readProof(this.#layout, did)
      if (!proof) throw missing('it is missing: "star-lite backup" saves it, if the account is active')
      keys = { saved: proof.signers }
      keys.live = await this.#liveSigners(did, proof)
      verdict = { file, did, ok: true, kind: 'identity', operations: proof.log?.length }
    } catch (error) {
      verdict = failure(file, error)
    }
    yield verdict
    for (const path of earlierDocuments(this.#layout, did).paths) {
      try {
        keys?.saved.push(...retiredSignersOf(did, readFileSync(path)))
      } catch (error) {
        yield failure(path, error)
      }
    }
    return keys
  }

  /** Holds the saved identity against the network's, unless offline. */
  async #liveSigners(did: string, saved: Proof): Promise<Signer[] | undefined> {
    const { directory, warn } = this.#checking
    if (!directory) return undefined
    const live = await (await directory()).proofOf(did, saved.log).catch((cause: unknown) => {
      throw new Error(
        `it is sound, but could not be confirmed (${messageOf(cause)}): to check the backup by itself, give --offline`,
        { cause },
      )
    })
    if (!live.log || !saved.log) {
      if (lastKeyOf(live) === lastKeyOf(saved)) return undefined
      throw new Error(
        'the site now gives another key, and a did:web has no history that could confirm the saved one: run "star-lite backup", or give --offline',
      )
    }
    if (endsInTombstone(live.log)) warn(`${did} has been deleted from the directory`)
    else if (live.log.length > saved.log.length)
      warn(`the identity of ${did} has changed since it was backed up`)
    return live.signers
  }

  /** The current version has to be under the key that the saved identity ends with. An earlier one may be under any. */
  async #authenticate(
    commit: Commit,
    keys: Keys | undefined,
    path: string,
    isCurrent: boolean,
  ): Promise<Signed> {
    const identity = quote(this.#layout.identityOf(commit.did))
    const refuse = (reason: string): FormatError => new FormatError('InvalidSignature', reason)
    if (!keys)
      throw refuse(`its records are sound, but without ${identity} nothing shows whose key signed them`)
    const signer = await signerOf(commit, keys.saved)
    if (!signer)
      throw refuse(`the signature on commit ${commit.cid} holds under no key that ${identity} names`)
    if (isCurrent && signer.standing !== 'last') throw refuse(`it ${describeSigner(signer)}`)
    const now = keys.live?.find(({ key }) => key === signer.key) ?? signer
    if (now.standing === 'nullified' && isCurrent) throw refuse(`it ${describeSigner(now)}`)
    if (now.standing === 'nullified') this.#checking.warn(`${quote(path)} ${describeSigner(now)}`)
    return { key: signer.key, from: `which ${identity} names` }
  }

  /** The folder passes only if every version has, since otherwise there is no knowing what it should hold. */
  async *#blobs(did: string, current: string, areLinksProven: boolean): AsyncGenerator<FileVerdict, void> {
    const { signal, warn } = this.#checking
    const losses = readLosses(this.#layout.lostOf(did))
    const counts = { blobs: 0, bytes: 0, lost: 0 }
    let isSound = areLinksProven
    const check = async ({ cid, key, version }: Linked): Promise<FileVerdict[]> => {
      const subject = describeBlob(did, cid, key) + (version === current ? '' : ` in ${quote(version)}`)
      const excuse = (reason: string): [] => (counts.lost++, warn(`${subject} ${reason}`), [])
      if (!isCheckable(cid)) return excuse(UNCHECKABLE)
      const file = this.#layout.blobOf(did, cid)
      try {
        const size = await sizeIfSound(file, cid, signal)
        if (size === undefined)
          throw new FormatError(
            'HashMismatch',
            `${subject} does not match its CID. Move the file away, and "star-lite backup" asks for it again`,
          )
        counts.blobs++
        counts.bytes += size
        return []
      } catch (cause) {
        signal?.throwIfAborted()
        const isAbsent = codeOf(cause) === 'ENOENT'
        const loss = losses.get(cid)
        if (isAbsent && loss)
          return excuse(`is not saved, as its PDS said at ${loss.since} that it does not have it`)
        isSound = false
        const error = isAbsent ? missing(`${subject} is missing`) : (cause as Error)
        return [{ file, did, ok: false, kind: 'blob', error }]
      }
    }
    for (const page of this.#linked.pages()) {
      while (page.length > 0) yield* (await Promise.all(page.splice(0, WIDTH).map(check))).flat()
    }
    if (isSound) yield { file: this.#layout.blobsOf(did), did, ok: true, kind: 'blobs', ...counts }
  }
}
