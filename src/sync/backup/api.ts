// `RepoClient`'s own part of backing up and of verifying a folder.
import type { Fetcher } from '../../engine/client/fetcher.ts'
import { readOptions } from '../../runtime/config/library.ts'
import { parseProperties } from '../../runtime/config/parse.ts'
import { ArgumentError } from '../../format/errors.ts'
import type { Fetch } from '../../net/identity/documents.ts'
import type { RunOptions } from '../options.ts'
import type { SyncSummary } from '../results.ts'
import { SyncRun } from '../run.ts'
import { BATCH } from '../../net/upstream/patience.ts'
import { Backup } from './backup.ts'
import { Directory } from './directory.ts'
import type { BackupFigures } from './figures.ts'
import { BACKUP_SETTINGS, type BackupSettings } from './settings.ts'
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
  const { keep, maxBlobSize, ...run } = readOptions(
    options,
    ['list', 'concurrency', 'remove', ...BACKUP_SETTINGS],
    ['accounts', 'signal', 'onResult', 'onWarning'],
  )
  const { collections, prune } = parseProperties(options as RunOptions, ['collections', 'prune'])
  if (collections.length > 0 || prune)
    throw new ArgumentError(
      'a backup holds whole repos and is never pruned, so it takes neither collections nor prune',
    )
  const backup = new Backup({ keep, maxBlobSize }, fetch)
  const summary = await new SyncRun(fetcher, folder, run, undefined, {
    attachments: backup.attachments,
  }).run()
  return { ...summary, ...backup.figures }
}

export async function* verifyFolder(
  parent: Fetcher,
  folder: string,
  options: VerifyFolderOptions = {},
  fetch?: Fetch,
): AsyncGenerator<FileVerdict, void> {
  const { offline, signal, onWarning } = readOptions(options, ['offline'], ['signal', 'onWarning'])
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
