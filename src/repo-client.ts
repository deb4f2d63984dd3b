import { Fetcher } from './client/fetcher.ts'
import { type Downloaded, type SaveOptions, saveRepo } from './client/save.ts'
import { packAll } from './compression/packer.ts'
import { resolveConfig, type Settings } from './config/settings.ts'
import { targetOf, writeAtomically } from './files/output-file.ts'
import { recordsOf, verified, type Verified } from './format/api.ts'
import { provenEntries } from './format/codecs/star-lite/writer.ts'
import { checkOptions } from './format/options.ts'
import type { FormatName } from './format/repo/archive.ts'
import type { RepoRecord } from './format/repo/record.ts'
import { type Collections, Selection } from './format/repo/selection.ts'
import type { IdentityOverrides } from './identity/resolver.ts'
import { type SyncOptions, syncRunOf } from './sync/api.ts'
import type { SyncSummary } from './sync/run.ts'

type Shared =
  | 'plcUrl'
  | 'allowPrivateUpstreams'
  | 'upstreamIdleTimeout'
  | 'upstreamTimeout'
  | 'maxRepoSize'
  | 'maxRecordSize'
  | 'contact'

export interface ClientOptions extends Pick<Settings, Shared>, IdentityOverrides {
  /** The gateway's URL. Without it each repo comes straight from its PDS. */
  gateway?: string
}

export interface DownloadOptions {
  /** NSIDs, or prefixes such as `app.bsky.graph.*`. They are fetched with proof that none of their records is left out. */
  collections?: Collections
  /** By default the file's name decides. */
  to?: FormatName
  /** Ends the call, which then rejects with the signal's reason. */
  signal?: AbortSignal
}

/** Fetches repos and verifies them for itself, under keys that it resolves for itself. */
export class RepoClient {
  readonly #fetcher: Fetcher

  constructor(options: ClientOptions = {}) {
    checkOptions(options, ['gateway', 'plcUrl', 'maxRepoSize', 'maxRecordSize'])
    const { gateway, fetch, resolveHandle, ...settings } = options
    this.#fetcher = new Fetcher(resolveConfig(settings), gateway, { fetch, resolveHandle })
  }

  /** The account's records in key order, each proven before it is yielded. `account` is a DID or a handle. */
  async *records(
    account: string,
    options: Omit<DownloadOptions, 'to'> = {},
  ): AsyncGenerator<RepoRecord, Verified> {
    checkOptions(options, ['collections'])
    const { signal } = options
    const selection = Selection.ofCollections(options.collections)
    const { archive, commit, signedBy } = await this.#fetcher.withAccount(account, signal, (session) =>
      this.#fetcher.open(session, { collections: selection.names, signal }),
    )
    try {
      return verified(
        archive,
        signedBy,
        yield* recordsOf(provenEntries(archive, selection), commit.did, signal),
      )
    } catch (error) {
      signal?.throwIfAborted()
      throw error
    } finally {
      archive.workspace.close()
    }
  }

  /** Saves the repo, or fetches only the diff if the file holds an earlier version. It is replaced once all is verified. */
  async download(account: string, path: string, options: DownloadOptions = {}): Promise<Downloaded> {
    checkOptions(options, ['collections', 'to'])
    const { signal } = options
    const target = targetOf(path, options.to)
    const selection = Selection.ofCollections(options.collections)
    const write: SaveOptions['write'] = (chunks) =>
      writeAtomically(path, (send) => packAll(chunks, target, send))
    return this.#fetcher.withAccount(account, signal, (session) =>
      saveRepo(this.#fetcher, session, { selection, target, earlier: path, signal, write }),
    )
  }

  /** Keeps a verified file for each of many accounts in the folder, and gives their changes. One that fails stops no other. */
  async sync(folder: string, options: SyncOptions = {}): Promise<SyncSummary> {
    checkOptions(options, ['accounts', 'collections', 'onChange'])
    return syncRunOf(this.#fetcher, folder, options).run()
  }

  /** Closes its connections. */
  close(): Promise<void> {
    return this.#fetcher.close()
  }
}
