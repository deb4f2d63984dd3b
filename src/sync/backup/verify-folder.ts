// The one pass over a folder, for `verify DIR` and for the library.
import { hasGone } from '../../format/account/status.ts'
import { WHOLE_ENDING } from '../../store/folder/names.ts'
import { FolderView, savedAtOf } from '../../store/folder/view.ts'
import type { Commit } from '../../format/repo/commit.ts'
import { isBackup } from '../../store/backup/layout.ts'
import { type Signed, underCurrentKey } from './signature.ts'
import type { Checking, FileVerdict } from './verdict.ts'
import { BackupCheck } from './verify-backup.ts'
import { verdictOnRepo } from './verify-repo.ts'

/** An account at a time, those that are inactive too. */
export async function* verdictsOn(root: string, checking: Checking): AsyncGenerator<FileVerdict, void> {
  const { directory, did: only, named = [], signal, warn } = checking
  const isOfBackup = isBackup(root)
  const view = await FolderView.open(root, named, warn, isOfBackup)
  const backup = isOfBackup ? new BackupCheck(root, checking) : undefined
  try {
    for (const account of view.ledger.accounts()) {
      const { did } = account
      if (only !== undefined && did !== only) continue
      signal?.throwIfAborted()
      const files = await view.holdings.filesOf(did)
      checking.onAccount?.({ did, hasGone: hasGone(account), savedAt: savedAtOf(account, files.at(0)) })
      const key = files[0]?.row.key ?? account.key
      const authenticate = async (commit: Commit): Promise<Signed | undefined> =>
        directory && underCurrentKey(commit, await directory(), key)
      if (backup && (await backup.holds(did, files))) {
        yield* backup.account(did, files)
        continue
      }
      if (backup) yield* backup.absent(did, files, !hasGone(account) && !!view.ledger.file(did, WHOLE_ENDING))
      for (const file of files) yield await verdictOnRepo({ ...file, authenticate }, checking)
    }
    // With no database, only what is left of an account shows that its repo has gone.
    for await (const did of backup?.accountsOnDisk() ?? [])
      if (backup && !view.ledger.account(did) && (only ?? did) === did) yield* backup.account(did, [])
  } finally {
    backup?.close()
    view.close()
  }
}
