// `RepoClient`'s own part of backing up and of verifying a folder.
import type { Fetcher } from '../client/fetcher.ts'
import { ArgumentError } from '../format/errors.ts'
import { checkOptions } from '../format/options.ts'
import type { Fetch } from '../identity/documents.ts'
import type { SyncSummary } from '../sync/results.ts'
import { type RunOptions, SyncRun } from '../sync/run.ts'
import { BATCH } from '../upstream/patience.ts'
import { Backup } from './backup.ts'
import { Directory } from './directory.ts'
import type { BackupFigures } from './figures.ts'
import type { BackupSettings } from './settings.ts'
import type { FileVerdict } from './verdict.ts'
import { verdictsOn } from './verify-folder.ts'

export type BackupOptions = BackupSettings &
  Pick<RunOptions, 'accounts' | 'list' | 'concurrency' | 'remove' | 'signal' | 'onResult' | 'onWarning'>

export type BackupSummary = SyncSummary & BackupFigures

export interface VerifyFolderOptions {
  /** Makes no connection. A backup is then checked under its saved identities, and another folder under no key. */
  offline?: boolean
  signal?: AbortSignal
  /** Told of whatever is worth a warning and fails nothing, such as a blob that its PDS has lost. */
  onWarning?(this: void, message: string): void
}

/** `fetch` is the one that the fetcher was given for DID documents, if any. */
export async function backUp(
  fetcher: Fetcher,
  folder: string,
  options: BackupOptions = {},
  fetch?: Fetch,
): Promise<BackupSummary> {
  checkOptions(options, ['accounts', 'keep'])
  const { collections, prune } = options as RunOptions
  if (collections !== undefined || prune)
    throw new ArgumentError(
      'a backup holds whole repos and is never pruned, so it takes neither collections nor prune',
    )
  const { accounts, list, concurrency, remove, signal, onResult, onWarning } = options
  const backup = new Backup(options, fetch)
  const run = { accounts, list, concurrency, remove, signal, onResult, onWarning }
  const summary = await new SyncRun(fetcher, folder, run, undefined, { extra: backup.extra }).run()
  return { ...summary, ...backup.figures }
}

export async function* verifyFolder(
  parent: Fetcher,
  folder: string,
  options: VerifyFolderOptions = {},
  fetch?: Fetch,
): AsyncGenerator<FileVerdict, void> {
  checkOptions(options, ['offline'])
  const { offline, signal, onWarning } = options
  const { maxRepoSize, maxRecordSize } = parent.config
  const fetcher = offline ? undefined : parent.fork({}, { temper: BATCH })
  const directory = fetcher && (() => Promise.resolve(new Directory(fetcher, fetch, signal)))
  try {
    yield* verdictsOn(folder, {
      directory,
      maxRepoSize,
      maxRecordSize,
      signal,
      warn: (message) => onWarning?.(message),
    })
  } finally {
    await fetcher?.close()
  }
}
