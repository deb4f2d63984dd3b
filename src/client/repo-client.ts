import { packAll } from '../compression/packer.ts'
import { resolveConfig, type Settings } from '../config/settings.ts'
import { targetOf, writeAtomically } from '../files/output-file.ts'
import { recordsOf, type RepoRecord, verified, type Verified } from '../format/api.ts'
import { writeArchive } from '../format/codecs/formats.ts'
import { provenEntries } from '../format/codecs/star-lite/writer.ts'
import { checkOptions } from '../format/options.ts'
import type { FormatName } from '../format/repo/archive.ts'
import { type Collections, Selection } from '../format/repo/selection.ts'
import type { IdentityOverrides } from '../identity/resolver.ts'
import { Fetcher } from './fetcher.ts'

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
    const { collections } = options
    const { archive, signedBy } = await this.#fetcher.open(account, collections)
    try {
      return verified(
        archive,
        signedBy,
        yield* recordsOf(provenEntries(archive, Selection.ofCollections(collections))),
      )
    } finally {
      archive.workspace.close()
    }
  }

  /** Saves the repo. The file appears only once all of it has been verified. */
  async download(account: string, path: string, options: DownloadOptions = {}): Promise<void> {
    checkOptions(options, ['collections', 'to'])
    const { collections, to } = options
    const target = targetOf(path, to)
    const { archive } = await this.#fetcher.open(account, collections)
    try {
      const chunks = writeArchive(archive, target.format, Selection.ofCollections(collections))
      await writeAtomically(path, (send) => packAll(chunks, target, send))
    } finally {
      archive.workspace.close()
    }
  }

  /** Closes its connections. */
  close(): Promise<void> {
    return this.#fetcher.close()
  }
}
