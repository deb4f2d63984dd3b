// Takes an account's file, with its journal, into a cache. That verifies it, and the routes then serve it as any snapshot.
import { statSync } from 'node:fs'
import { LRUCache } from 'lru-cache'
import { workspaceFor } from '../../format/api.ts'
import { chunksOf } from '../../format/bytes/input.ts'
import { quote } from '../../format/bytes/text.ts'
import type { Limits } from '../../format/repo/limits.ts'
import { compareRevs } from '../../format/repo/rev.ts'
import { Agenda } from '../../runtime/concurrency/agenda.ts'
import { GatewayError } from '../../runtime/errors.ts'
import { NODE, readFileChunks } from '../../runtime/files/api.ts'
import { headingOf, stampOf } from '../../runtime/files/saved-repo.ts'
import { COMPRESSION } from '../../runtime/memory/admission.ts'
import type { Save } from '../../runtime/workers/task.ts'
import { Vanished } from '../../store/cache/body.ts'
import type { Store } from '../../store/cache/store.ts'
import type { StoredFile } from '../../store/cache/stored-file.ts'
import { type HeldFile, isSwapped, savedAtOf } from '../../store/folder/view.ts'
import type { Converter } from '../converter.ts'
import { type Snapshot, snapshotOf, storeSnapshot } from '../snapshot.ts'
import { currentSigners, type FolderAccounts, type HeldAccount, keyFor } from './accounts.ts'

const REMEMBERED = 10_000

export interface FolderSnapshotsParts {
  accounts: FolderAccounts
  /** That of the files which it serves: the whole repos, or one set of slices. */
  ending: string
  store: Store
  converter: Converter
  limits: Limits
}

export class FolderSnapshots {
  readonly #parts: FolderSnapshotsParts
  readonly #locks = new Agenda()
  /** By DID, the state of the file, the journal and the keys that its snapshot was made from. */
  readonly #origins = new LRUCache<string, string>({ max: REMEMBERED })

  constructor(parts: FolderSnapshotsParts) {
    this.#parts = parts
  }

  current(did: string): Promise<Snapshot> {
    return this.#locks.run(did, () => this.#parts.accounts.use(did, (account) => this.#current(did, account)))
  }

  async #current(did: string, account: HeldAccount): Promise<Snapshot> {
    const { store, ending } = this.#parts
    const file = account.files.find((each) => each.ending === ending)
    if (!file) throw new Vanished(`a run has removed a file of ${did}`)
    const [pending, stamp] = [file.journal?.pendingFor(did, ending), stampOf(file.path)]
    if (stamp === undefined) throw new GatewayError('InvalidRepo', `${quote(file.path)} is missing`)
    const origin = JSON.stringify([stamp, pending?.cid, account.signers])
    let held = this.#origins.get(did) === origin ? await store.snapshot(did) : undefined
    held ??= await this.#takeIn(account, file).catch((cause: unknown) => {
      throw stampOf(file.path) === stamp
        ? cause
        : new Vanished(`a run has replaced a file of ${did}`, { cause })
    })
    this.#origins.set(did, origin)
    const { rev } = held.trailer
    if (isSwapped(file.row, rev))
      throw new GatewayError(
        'InvalidRepo',
        `${quote(file.path)} holds rev ${rev}, but the last run saved rev ${file.row.rev}`,
      )
    // Only the latest of several sets of files has had the account's last check.
    const checkedAt = await savedAtOf(file === account.files[0] ? account.row : undefined, file)
    return { ...snapshotOf(held, 'hit'), checkedAt: checkedAt ?? 0 }
  }

  async #takeIn(
    account: HeldAccount,
    { did, ending, path, journal, collections = [] }: HeldFile,
  ): Promise<StoredFile> {
    const { store, converter, limits } = this.#parts
    const workspace = workspaceFor(NODE, limits)
    try {
      // The journal has to be read before the file is.
      const pending = journal?.diffFor(did, ending, workspace)
      const diff =
        pending && compareRevs((await headingOf(path))?.commit.rev, pending.rev) < 0
          ? pending.diff
          : undefined
      const signingKey = (await keyFor(path, currentSigners(account))) ?? null
      const format = collections.length === 0 ? 'star-lite' : 'star-l0'
      const work: Save = {
        kind: 'save',
        author: { did, signingKey },
        format,
        collections,
        base: diff && { path },
      }
      const [input, size] = [diff ? chunksOf(diff) : readFileChunks(path), statSync(path).size * COMPRESSION]
      const conversion = await converter.check(work, quote(path), input, size, 'zstd')
      const { cid = '', rev } = (await conversion.commit()) ?? {}
      const version = { did, commit: cid, rev, signingKey: signingKey ?? '', pds: account.identity.pds ?? '' }
      return await storeSnapshot(store, { conversion, version }, 0)
    } finally {
      workspace.close()
    }
  }
}
