// Brings an account's files up to the last commit in its journal, with no network. The changes have been listed already.
import { rmSync } from 'node:fs'
import { drainInto } from '../../engine/client/download.ts'
import { systemClock } from '../../runtime/clock.ts'
import { inLanes } from '../../runtime/concurrency/lanes.ts'
import { renameDurably, writeTemporary } from '../../runtime/files/durable.ts'
import { targetOf } from '../../runtime/files/output-file.ts'
import { type Contents, stampOf } from '../../runtime/files/saved-repo.ts'
import { diffHeaderOf, type Head } from '../../store/folder/journal.ts'
import type { FileRow } from '../../store/folder/ledger.ts'
import { ByteWriter } from '../../format/bytes/buffers.ts'
import { messageOf } from '../../format/errors.ts'
import { endsTheRun, type KeeperParts } from './parts.ts'

const CHUNK = 256 << 10

// eslint-disable-next-line @typescript-eslint/require-await -- the pool takes a stream
async function* diffOf(
  { folder }: KeeperParts,
  { did, cid }: Head,
  lastId: number,
): AsyncGenerator<Uint8Array, void> {
  const out = new ByteWriter()
  out.write(diffHeaderOf({ cid }))
  for (const blocks of folder.journal.blocks(did, lastId)) {
    out.write(blocks)
    if (out.length >= CHUNK) yield out.take()
  }
  if (out.length > 0) yield out.take()
}

/** After a kill the file may be ahead of its row, at one of the journal's commits. Returns the version that it has. */
async function requireBase(
  { fetcher, folder, signal }: KeeperParts,
  row: FileRow,
  collections: string[],
): Promise<{ cid: string; rev: string | undefined }> {
  const path = folder.paths.fileOf(row.did, row.ending)
  if (row.cid !== null && row.stamp === stampOf(path)) return { cid: row.cid, rev: row.rev ?? undefined }
  const found = await fetcher.read({ kind: 'examine', path, collections }, signal)
  const commit =
    found.is === 'sound' && !found.holdsMore && !found.lacksSome ? found.contents.commit : undefined
  if (commit && (commit.cid === row.cid || folder.journal.has(row.did, commit.cid))) return commit
  throw new Error(found.is === 'absent' ? 'it is missing' : 'it has been changed or damaged')
}

async function patch(
  parts: KeeperParts,
  { path, ending, collections }: { path: string; ending: string; collections: string[] },
  head: Head,
  lastId: number,
  temporary: string,
): Promise<Contents> {
  const { fetcher, signal } = parts
  const { maxRepoSize, maxRecordSize } = fetcher.config
  const { format, coding, zstdLevel } = targetOf(ending)
  const author = { did: head.did, signingKey: null }
  const run = fetcher.pool.start(
    {
      work: { kind: 'save', author, format, collections, base: { path, isVerified: true } },
      inputCoding: 'identity',
      output: { coding, zstdLevel, hold: Infinity },
      limits: { maxRepoSize, maxRecordSize },
    },
    diffOf(parts, head, lastId),
  )
  try {
    return await writeTemporary(temporary, (send) => drainInto(run, send, signal))
  } finally {
    run.close()
  }
}

async function catchFileUp(parts: KeeperParts, row: FileRow, head: Head, lastId: number): Promise<void> {
  const { folder, selections, attachments } = parts
  const { ledger, paths } = folder
  const { did, ending } = row
  const collections = selections.collectionsOf(ending) ?? []
  const path = paths.fileOf(did, ending)
  const stamp = stampOf(path)
  const base = await requireBase(parts, row, collections)
  const temporary = folder.temporaryFile()
  try {
    const contents = await patch(parts, { path, ending, collections }, head, lastId, temporary)
    const { cid, rev, root } = head
    if (base.cid !== cid)
      await attachments?.beforeReplacing(
        { did, ending, path, cid: base.cid, rev: base.rev },
        { did, ending, path: temporary, cid, rev },
      )
    if (stampOf(path) !== stamp) throw new Error('it has been changed')
    await renameDurably(temporary, path)
    selections.saw({ ending, collections }, contents)
    const serial = ledger.files(did)[0].serial + 1
    const { records } = contents
    const columns = { cid, rev, root, records, signed: cid, stamp: stampOf(path) ?? null, serial }
    ledger.putFile({ ...(ledger.file(did, ending) ?? row), ...columns })
  } catch (error) {
    rmSync(temporary, { force: true })
    throw error
  }
}

/** Returns false if a file could not. Then all of its records are listed again, once the account has been fetched. */
export async function catchUp(parts: KeeperParts, did: string): Promise<boolean> {
  const { folder, results, signal, isFed, lag } = parts
  const { ledger, journal, database } = folder
  const head = journal.head(did)
  if (!head) return true
  const [lastId, begunAt] = [journal.lastId(did), systemClock.now()]
  // A file must never be ahead of the changes that a kill would leave.
  await database.saved()
  const rows = (): FileRow[] =>
    ledger.files(did).filter(({ ending }) => head.endings.split(' ').includes(ending))
  try {
    for (const row of rows()) if (row.cid !== head.cid) await catchFileUp(parts, row, head, lastId)
    journal.trim(did, lastId, lag.dueAt(rows(), begunAt))
    return true
  } catch (error) {
    signal.throwIfAborted()
    if (endsTheRun(error)) throw error
    results.warn(
      `${did}: its file could not take its live commits (${messageOf(error)}), so its PDS is asked`,
    )
    if (isFed) journal.abandon(did)
    else journal.trim(did, Infinity, 0)
    for (const row of rows()) ledger.putFile({ ...row, stamp: null, restate: 1 })
    return false
  }
}

/** For the start of a run that does not follow, and the end of one that does. */
export async function catchAllUp(parts: KeeperParts, width: number): Promise<void> {
  for (let due; (due = parts.folder.journal.due(Infinity, 256)).length > 0;)
    await inLanes(due, width, ({ did }) => catchUp(parts, did))
}
