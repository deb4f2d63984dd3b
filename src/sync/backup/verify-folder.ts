// The one pass over a folder, for `verify DIR` and for the library.
import { createReadStream, statSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { isSupportedDid } from '../../format/account/parse.ts'
import type { AccountRow } from '../../runtime/account-row.ts'
import { verifyCommit } from '../../format/account/signature.ts'
import { hasGone } from '../../format/account/status.ts'
import { PENDING, WHOLE_ENDING } from '../../store/folder/names.ts'
import { FolderView, savedAtOf } from '../../store/folder/view.ts'
import type { Commit } from '../../format/repo/commit.ts'
import { isBackup } from '../../store/backup/layout.ts'
import { type Signed, underCurrentKey } from './signature.ts'
import type { Checking, FileVerdict } from './verdict.ts'
import { BackupCheck } from './verify-backup.ts'
import { verdictOnRepo } from './verify-repo.ts'

async function* pendingIn(root: string): AsyncGenerator<string, void> {
  const path = join(root, PENDING)
  if (!statSync(path, { throwIfNoEntry: false })?.isFile()) return
  for await (const line of createInterface(createReadStream(path))) if (isSupportedDid(line)) yield line
}

/** One that is still `pending` is counted as never saved. */
function hasBeenTried(row: AccountRow | undefined): boolean {
  return row !== undefined && (row.checkedAt !== null || row.status !== 'active')
}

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
      // Only the latest of several sets of files has had the account's last check.
      const times = await Promise.all(
        files.map((file, place) => savedAtOf(place === 0 ? account : undefined, file)),
      )
      const savedAt =
        times.length > 0 && !times.includes(undefined) ? Math.min(...(times as number[])) : undefined
      checking.onAccount?.({ hasGone: hasGone(account), files: files.map(({ path }) => path), savedAt })
      const key = files[0]?.row.key ?? account.key
      const authenticate = async (commit: Commit): Promise<Signed | undefined> => {
        if (directory) return underCurrentKey(commit, await directory(), key)
        const noted =
          checking.usesNotedKeys && (files.find(({ row }) => row.cid === commit.cid)?.row.key ?? key)
        return noted
          ? verifyCommit(commit, noted).then(() => ({ key: noted, from: 'which the folder has noted' }))
          : undefined
      }
      if (backup && (await backup.holds(did, files))) {
        yield* backup.account(did, files)
        continue
      }
      if (backup) yield* backup.absent(did, files, !hasGone(account) && !!view.ledger.file(did, WHOLE_ENDING))
      for (const file of files) yield await verdictOnRepo({ ...file, authenticate }, checking)
    }
    if (checking.onPending) {
      for await (const did of pendingIn(root))
        if ((only ?? did) === did && !hasBeenTried(view.ledger.account(did))) checking.onPending()
    }
    // With no database, only what is left of an account shows that its repo has gone.
    for await (const did of backup?.accountsOnDisk() ?? [])
      if (backup && !view.ledger.account(did) && (only ?? did) === did) yield* backup.account(did, [])
  } finally {
    backup?.close()
    view.close()
  }
}
