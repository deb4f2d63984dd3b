// What the consumer and the files see of an account that has gone, or that the user has removed.
import { existsSync, rmSync } from 'node:fs'
import { isPassingStatus } from '../../format/account/status.ts'
import { encodeText, quote } from '../../format/bytes/text.ts'
import { jsonLine } from '../../format/repo/record.ts'
import { syncDirectory } from '../../runtime/files/durable.ts'
import { headingOf } from '../../runtime/files/saved-repo.ts'
import { newFile } from '../../store/folder/ledger.ts'
import type { KeeperParts } from './parts.ts'

export function isPruned({ prunes }: KeeperParts, status: string): boolean {
  return prunes && !isPassingStatus(status)
}

/** Posts the news at once, so that it is saved with the account's row. Returns the rest, which needs the account's lock. */
export function retire(
  parts: KeeperParts,
  did: string,
  status: string,
  isModerated: boolean,
): () => Promise<void> {
  const { folder, courier, isFed } = parts
  const { ledger, outbox, journal, told, paths } = folder
  const parcel = outbox.begin(did, 'account')
  // Neither a block nor a relay's takedown ever deletes a saved file.
  const prunes = isPruned(parts, status) && !isModerated
  // Once its files are deleted, what it deletes before it returns cannot be listed, so its rows have to be dropped now.
  const losesFiles = prunes && ledger.files(did).some(({ ending }) => existsSync(paths.fileOf(did, ending)))
  if (isFed && (losesFiles || told.of(did).status !== status))
    parcel.add(encodeText(jsonLine({ action: 'account', did, status })))
  told.set(did, { status: isFed ? status : null, owesHandle: 1 })
  // Whoever is told that it has gone may drop its records.
  for (const row of ledger.files(did)) ledger.putFile({ ...row, restate: 1 })
  const place = parcel.post()
  return async () => {
    if (!prunes) return place === undefined ? undefined : courier.handOver(place)
    journal.trim(did, Infinity, 0)
    for (const { ending } of ledger.files(did)) ledger.putFile({ ...newFile(did, ending), restate: 1 })
    await courier.handOver(place)
    await deleteFiles(parts, did)
    await folder.erase(did)
  }
}

/** On the user's own word. */
export async function erase(parts: KeeperParts, did: string): Promise<void> {
  await parts.attachments?.remove(did)
  await deleteFiles(parts, did)
  parts.folder.journal.trim(did, Infinity, 0)
  parts.folder.ledger.forgetAccount(did)
  await parts.folder.erase(did)
}

async function deleteFiles({ folder, results }: KeeperParts, did: string): Promise<void> {
  const { ledger, paths, kept } = folder
  for (const { ending } of ledger.selections()) {
    const path = paths.fileOf(did, ending)
    const commit = (await headingOf(path))?.commit
    if (commit && commit.did !== did) {
      const aside = await kept.add(path, commit.did, ending, commit.rev ?? 'earlier')
      results.warnOf(
        did,
        `its file held the repo of another account, ${commit.did}, and is kept as ${quote(aside)}`,
      )
    }
    for (const each of [paths.nextOf(did, ending), path]) rmSync(each, { force: true })
  }
  await kept.deleteAllOf(did)
  await Promise.all([paths.root, paths.work].map(syncDirectory))
}
