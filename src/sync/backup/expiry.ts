// Deletes the earlier versions whose time is up, and the blobs that only they link to.
import { existsSync, readdirSync, rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { systemClock } from '../../runtime/clock.ts'
import { makeDirectory, renameDurably } from '../../runtime/files/durable.ts'
import { quote } from '../../format/bytes/text.ts'
import { FormatError } from '../../format/errors.ts'
import type { SavedVersion } from '../folder/attachments.ts'
import { isCheckable } from '../../store/backup/blob.ts'
import type { Parts } from './blobs.ts'
import { readLinks } from './links.ts'
import { readLosses, saveLosses } from '../../store/backup/lost.ts'

/** Gives each blob that the file links to. False if the file turns out to be damaged. */
async function eachBlob({ run }: Parts, path: string, take: (cid: string) => void): Promise<boolean> {
  try {
    await readLinks(run.fetcher, { path }, run.signal, (_key, links) => links.forEach(({ cid }) => take(cid)))
    return true
  } catch (error) {
    if (error instanceof FormatError) return false
    throw error
  }
}

/** The blobs of the expired files that no other file links to. That is read from the files, and not from the database. */
async function orphansOf(
  parts: Parts,
  { did, path: current }: SavedVersion,
  expired: string[],
): Promise<Set<string>> {
  const { run, links } = parts
  const orphans = new Set<string>()
  for (const path of expired) await eachBlob(parts, path, (cid) => links.isLive(did, cid) || orphans.add(cid))
  const kept = (await run.folder.kept.of(did)).filter(({ isWhole }) => isWhole)
  for (const path of [...kept.map((file) => file.path), current]) {
    if (orphans.size === 0) break
    if ((await eachBlob(parts, path, (cid) => orphans.delete(cid))) || orphans.size === 0) continue
    run.results.warnOf(
      did,
      `the blobs of an expired version stay, since ${quote(path)} is damaged and may link to them`,
    )
    for (const cid of orphans) links.dropBlob(did, cid)
    orphans.clear()
  }
  return orphans
}

/**
 * A version first leaves `kept/`, then its blobs go, and then it does. So after a kill no kept version lacks a blob, and
 * the next run still knows which to delete. No blob is deleted unless an expired version links to it.
 */
export async function expire(parts: Parts, current: SavedVersion, keep: number): Promise<void> {
  const { run, layout, links, figures } = parts
  const { folder } = run
  const { did } = current
  const waiting = layout.expiredOf(did)
  for (const { name, path, replacedAt } of await folder.kept.of(did)) {
    if (replacedAt === undefined || systemClock.wall() - replacedAt < keep) continue
    await makeDirectory(waiting)
    await renameDurably(path, join(waiting, name))
    await folder.kept.delete(did, name)
    links.dropSource(did, name)
    figures.versions.expired++
  }
  if (!existsSync(waiting)) return
  const orphans = await orphansOf(
    parts,
    current,
    readdirSync(waiting).map((name) => join(waiting, name)),
  )
  const losses = readLosses(layout.lostOf(did))
  const paths: string[] = []
  for (const cid of orphans) {
    const path = isCheckable(cid) ? layout.blobOf(did, cid) : undefined
    const size = path && statSync(path, { throwIfNoEntry: false })?.size
    if (path) paths.push(path)
    losses.delete(cid)
    // Only a blob that was wanted has been counted.
    if (!links.dropBlob(did, cid)) continue
    figures.blobs[typeof size === 'number' ? 'held' : 'lost']--
    figures.blobs.bytes -= size || 0
  }
  // Otherwise the run after a kill would take them for files that have gone by accident.
  await folder.database.saved()
  for (const path of paths) rmSync(path, { force: true })
  await saveLosses(folder, layout.lostOf(did), losses)
  rmSync(waiting, { recursive: true })
}
