// Who a folder's accounts are, and which files hold them. All of it is the folder's own word, as no one else can be asked.
import { documentFor, type Identity } from '../../format/account/did-document.ts'
import { isDid } from '../../format/account/parse.ts'
import type { Signer } from '../../format/account/plc-log.ts'
import { isoTime } from '../../format/bytes/text.ts'
import { ArgumentError, FormatError } from '../../format/errors.ts'
import type { Limits } from '../../format/repo/limits.ts'
import type { AccountRow } from '../../runtime/account-row.ts'
import { GatewayError } from '../../runtime/errors.ts'
import { headingOf } from '../../runtime/files/saved-repo.ts'
import { identityIn, type Proof, readProof, signerOf } from '../../store/backup/identity.ts'
import type { Layout } from '../../store/backup/layout.ts'
import { type FolderAccount, type FolderView, type HeldFile, savedAtOf } from '../../store/folder/view.ts'
import type { Names } from '../source.ts'
import type { FolderWatch } from './folder-watch.ts'

const PAGE = 100

export interface HeldAccount {
  row: AccountRow
  identity: Identity
  /** The latest comes first. */
  files: HeldFile[]
  /** The keys that may have signed a current file, and after them those that may have signed only an earlier one. */
  signers: Signer[]
}

export interface AccountPage {
  accounts: (FolderAccount & { savedAt: string | null })[]
  cursor: string | undefined
}

export function notInFolder(account: string, more = ''): GatewayError {
  return new GatewayError('RepoNotFound', `the folder does not hold ${account}${more}`)
}

/** The key to check the file under: one of those that holds, or else the first, which will refuse it. Undefined if there is none. */
export async function keyFor(path: string, signers: Signer[]): Promise<string | undefined> {
  const heading = signers.length > 1 ? await headingOf(path) : undefined
  return ((heading && (await signerOf(heading.commit, signers))) ?? signers.at(0))?.key
}

export function currentSigners({ signers }: HeldAccount): Signer[] {
  return signers.filter(({ standing }) => standing === 'last')
}

export class FolderAccounts implements Names {
  readonly #watch: FolderWatch
  readonly #layout: Layout | undefined
  readonly #limits: Limits

  /** `layout` is there for a backup. */
  constructor(watch: FolderWatch, layout: Layout | undefined, limits: Limits) {
    this.#watch = watch
    this.#layout = layout
    this.#limits = limits
  }

  /** The account's journal can be read until `read` has ended. */
  use<T>(did: string, read: (account: HeldAccount) => T | Promise<T>): Promise<T> {
    return this.#watch.use(async (view) => {
      const row = view.ledger.account(did)
      if (!row) throw notInFolder(did)
      return read(await this.#accountOf(view, row))
    })
  }

  list(after: string | undefined): Promise<AccountPage> {
    return this.#watch.use(async (view) => {
      const accounts: AccountPage['accounts'] = []
      for (const row of view.ledger.accounts(after)) {
        if (accounts.length === PAGE) return { accounts, cursor: accounts[PAGE - 1].did }
        const { identity, files } = await this.#accountOf(view, row)
        const savedAt = isoTime(await savedAtOf(row, files.at(0)))
        accounts.push({
          ...(await view.describe(row, this.#limits)),
          handle: identity.handle ?? null,
          savedAt,
        })
      }
      return { accounts, cursor: undefined }
    })
  }

  async didOf(account: string): Promise<string> {
    const dids = isDid(account) ? [account] : await this.#watch.use((view) => this.#claimants(view, account))
    if (dids.length > 1)
      throw new ArgumentError(`${dids.join(' and ')} have each claimed ${account}: name one by its DID`)
    if (dids.length === 0) throw notInFolder(account)
    return dids[0]
  }

  /** Its key is the one under which its latest file holds. */
  identify(did: string): Promise<Identity> {
    return this.use(did, async (account) => {
      const [file] = account.files
      return { ...account.identity, signingKey: file && (await keyFor(file.path, currentSigners(account))) }
    })
  }

  sourceOf(): string {
    return 'the folder'
  }

  describe(identity: Identity): ReturnType<Names['describe']> {
    return Promise.resolve({ document: documentFor(identity), isHandleConfirmed: false })
  }

  /** A copy of a backup that has lost its database still has each handle, in the saved identity. */
  async #claimants({ ledger }: FolderView, handle: string): Promise<string[]> {
    const dids = ledger.didsWithHandle(handle)
    for (const row of dids.length === 0 && this.#layout ? ledger.accounts() : []) {
      const proof = row.handle === null ? await this.#proofOf(row.did) : undefined
      if (proof && identityIn(row.did, proof).handle === handle) dids.push(row.did)
    }
    return dids
  }

  async #accountOf({ holdings }: FolderView, row: AccountRow): Promise<HeldAccount> {
    const { did } = row
    const [files, proof] = [await holdings.filesOf(did), await this.#proofOf(did)]
    const saved = proof && identityIn(did, proof)
    const noted = new Set(files.flatMap((file) => file.row.key ?? row.key ?? []))
    return {
      row,
      files,
      identity: { did, handle: row.handle ?? saved?.handle, pds: row.pds ?? saved?.pds },
      signers: [
        ...Array.from(noted, (key): Signer => ({ key, standing: 'last' })),
        ...(proof?.signers ?? []),
      ],
    }
  }

  /** One that is damaged shows nothing, and the check of the folder reports it. */
  async #proofOf(did: string): Promise<Proof | undefined> {
    try {
      return this.#layout && (await readProof(this.#layout, did))
    } catch (error) {
      if (error instanceof FormatError) return undefined
      throw error
    }
  }
}
