import {
  Backup,
  backUp,
  type BackupOptions,
  type BackupSummary,
  type FileVerdict,
  isBackup,
  verifyFolder,
  type VerifyFolderOptions,
} from './sync/backup/index.ts'
import { Fetcher } from './engine/client/fetcher.ts'
import { openRepo } from './engine/client/records.ts'
import { type Downloaded, saveRepo } from './engine/client/save.ts'
import { withAccount } from './engine/client/visit.ts'
import { readOptions } from './runtime/config/library.ts'
import { type LIMIT_OPTIONS, type NETWORK_OPTIONS, SYNC_OPTIONS } from './runtime/config/options.ts'
import { checkConfig, SETTING_NAMES, type Settings } from './runtime/config/settings.ts'
import { GatewayError } from './runtime/errors.ts'
import { targetOf } from './runtime/files/output-file.ts'
import { recordsOf, verified, type Verified } from './format/api.ts'
import { ArgumentError, FormatError } from './format/errors.ts'
import type { FormatName } from './format/repo/archive.ts'
import { entriesInRange, type Range, RANGE_OPTIONS, rangeIn } from './format/repo/range.ts'
import type { RepoRecord } from './format/repo/record.ts'
import { type Collections, normalizeCollections, Selection } from './format/repo/selection.ts'
import type { IdentityOverrides } from './net/identity/resolver.ts'
import { type ChangeOptions, type IdentityChange, sinkOf, type SyncChange } from './sync/api.ts'
import type { ChangeSink } from './sync/deliver.ts'
import { iterate, type Streamed } from './sync/iterate.ts'
import type { RunOptions, RunSettings } from './sync/options.ts'
import type { SyncSummary } from './sync/results.ts'
import { SyncRun } from './sync/run.ts'
import type { GivenTapOptions, TapOptions } from './sync/tap/options.ts'

type Shared = (typeof NETWORK_OPTIONS | typeof LIMIT_OPTIONS)[number]

export interface ClientOptions extends Pick<Settings, Shared>, IdentityOverrides {
  /** The gateway's URL. Without it each repo comes straight from its PDS. */
  gateway?: string
}

export interface DownloadOptions {
  /** NSIDs, or prefixes such as `app.bsky.graph.*`. They are fetched with proof that none of their records is left out. */
  collections?: Collections
  /** By default the file's name decides. */
  to?: FormatName
  /** Replaces the file without setting aside what it holds. */
  force?: boolean
  /** Ends the call, which then rejects with the signal's reason. */
  signal?: AbortSignal
}

export interface SyncOptions<Change = SyncChange> extends ChangeOptions<Change>, TapOptions {}

export interface ChangesOptions extends RunOptions, TapOptions {
  /** Keeps the repos and the place in the stream, so that a later call can resume. Without it each call begins afresh. */
  folder?: string
}

/** A run that comes to its own end returns its summary. */
type Changes<Change> = AsyncGenerator<Streamed<Change>, SyncSummary | undefined>

const RUN_OPTIONS = ['list', 'concurrency', 'remove', ...SYNC_OPTIONS] as const
const RUN_OBJECTS = ['accounts', 'signal', 'onResult', 'onWarning'] as const

/** Fetches repos and verifies them for itself, under keys that it resolves for itself. */
export class RepoClient {
  readonly #fetcher: Fetcher
  readonly #fetch: ClientOptions['fetch']

  constructor(options: ClientOptions = {}) {
    const { gateway, fetch, resolveHandle, ...config } = readOptions(
      options,
      ['gateway', ...SETTING_NAMES],
      ['fetch', 'resolveHandle'],
    )
    this.#fetch = fetch
    this.#fetcher = new Fetcher(checkConfig(config), { gateway, fetch, resolveHandle })
  }

  /** The account's records in key order, or a range of them, each proven before it is yielded. `account` is a DID or a handle. */
  async *records(
    account: string,
    options: Omit<DownloadOptions, 'to' | 'force'> & Range = {},
  ): AsyncGenerator<RepoRecord, Verified> {
    const { collections, signal, ...given } = readOptions(
      options,
      ['collections', ...RANGE_OPTIONS],
      ['signal'],
    )
    const range = rangeIn(given)
    const selection = Selection.ofCollections(collections)
    const fetcher = this.#fetcher
    const { archive, did, signedBy } = await withAccount(
      fetcher,
      await fetcher.didOf(account, signal),
      { held: false, status: 'spared', signal },
      (session) => openRepo(fetcher, session, selection.names, range, signal),
    )
    try {
      return verified(
        archive,
        signedBy,
        yield* recordsOf(entriesInRange(archive, selection, range), did, signal),
      )
    } catch (error) {
      signal?.throwIfAborted()
      throw error
    } finally {
      archive.workspace.close()
    }
  }

  /**
   * Saves the repo, or fetches only the diff if the file holds an earlier version. It is replaced once all is verified,
   * and first set aside if it holds anything else.
   */
  async download(account: string, path: string, options: DownloadOptions = {}): Promise<Downloaded> {
    const { to, force, signal, ...given } = readOptions(options, ['collections', 'to', 'force'], ['signal'])
    const target = targetOf(path, to)
    const collections = normalizeCollections(given.collections)
    try {
      return (
        await saveRepo(this.#fetcher, account, { collections, target, output: { path }, force, signal })
      ).downloaded
    } catch (error) {
      // To a program, bad data is a FormatError wherever it comes from.
      throw error instanceof GatewayError && error.cause instanceof FormatError ? error.cause : error
    }
  }

  /** Keeps a verified file for each of many accounts in the folder, and gives their changes. One that fails stops no other. */
  sync(
    folder: string,
    options: SyncOptions<SyncChange | IdentityChange> & { identities: true },
  ): Promise<SyncSummary>
  sync(folder: string, options?: SyncOptions): Promise<SyncSummary>
  async sync(folder: string, options: SyncOptions = {}): Promise<SyncSummary> {
    const settings = readOptions(options, RUN_OPTIONS, [...RUN_OBJECTS, 'onChange'])
    return this.#run(folder, settings, sinkOf(settings), options)
  }

  /**
   * The changes of such a run, one at a time. Each is acknowledged when the next is asked for, and leaving the loop ends
   * the run. With a `folder`, the next call goes on from the first change that was not acknowledged.
   */
  changes(options: ChangesOptions & { identities: true }): Changes<SyncChange | IdentityChange>
  changes(options: ChangesOptions): Changes<SyncChange>
  changes(options: ChangesOptions): Changes<SyncChange | IdentityChange> {
    const { folder, ...settings } = readOptions(options, [...RUN_OPTIONS, 'folder'], RUN_OBJECTS)
    const { accounts, list, all, using, tap, webhook } = settings
    if (folder === undefined && !(accounts ?? list ?? tap ?? webhook) && !all && using.length === 0)
      throw new ArgumentError(
        'changes needs accounts, list, using or all, or else a folder that has accounts',
      )
    return iterate(
      (path, sink, signal) => this.#run(path, { ...settings, signal }, sink, options),
      folder,
      settings.signal,
    )
  }

  async #run(
    folder: string,
    settings: RunSettings & GivenTapOptions,
    sink: ChangeSink | undefined,
    given: TapOptions,
  ): Promise<SyncSummary> {
    if (given.tapPassword === undefined)
      settings.tapPassword = process.env.STAR_LITE_TAP_PASSWORD || undefined
    const service =
      settings.tap || settings.webhook
        ? (await import('./sync/tap/service.ts')).tapService(settings)
        : undefined
    const attachments = isBackup(folder) ? new Backup({}, this.#fetch).attachments : undefined
    return new SyncRun(this.#fetcher, folder, settings, sink, { service, attachments }).run()
  }

  /** Saves each account's repo with its blobs and its identity, and keeps the versions that had what it has deleted. */
  backup(folder: string, options: BackupOptions = {}): Promise<BackupSummary> {
    return backUp(this.#fetcher, folder, options, this.#fetch)
  }

  /** Checks every file of a synced folder, as the slice that the folder knows it to be, or all of a backup. */
  verifyFolder(folder: string, options: VerifyFolderOptions = {}): AsyncGenerator<FileVerdict, void> {
    return verifyFolder(this.#fetcher, folder, options, this.#fetch)
  }

  /** Closes its connections. */
  close(): Promise<void> {
    return this.#fetcher.close()
  }
}
