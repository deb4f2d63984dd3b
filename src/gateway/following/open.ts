// Opens the store of a gateway that follows, and deals with one that a gateway which does not follow finds.
import { existsSync } from 'node:fs'
import { messageOf } from '../../format/errors.ts'
import type { Log } from '../../runtime/log.ts'
import type { Store } from '../../store/cache/store.ts'
import { FollowedStore } from '../../store/followed/store.ts'
import { Following } from './following.ts'
import { isBelowFloor } from './keeper.ts'

const PAGE = 256

async function openAt(path: string, log: Log): Promise<Following> {
  const following = new Following(new FollowedStore({ path, hasCopies: false }, log), log)
  await following.open().catch(async (error: unknown) => {
    await following.close()
    throw error
  })
  return following
}

/** If another process has the database, or the disk has no room for it, the cache is still served and followed. */
export function openForCache(cache: Store, log: Log): Promise<Following> {
  const wasFollowed = existsSync(cache.followingPath)
  return openAt(cache.followingPath, log).catch(async (error: unknown) => {
    log.warn(
      { reason: messageOf(error) },
      'what the firehose shows is kept in memory, and will not outlast a restart',
    )
    if (wasFollowed)
      log.warn(
        "the deletes and the relay's takedowns that were stored cannot be read, so nothing stale is served",
      )
    return Object.assign(await openAt(':memory:', log), { lacksHistory: wasFollowed })
  })
}

/**
 * No one will apply the journals that an earlier run has left, so they go, with each snapshot that has a deleted record.
 * The relay's takedowns move to a mirror's store, if one is given.
 */
export async function clearJournals(cache: Store, log: Log, heir: FollowedStore | undefined): Promise<void> {
  const following = await openAt(cache.followingPath, log).catch(() => undefined)
  if (!following) return
  const { store } = following
  try {
    const takedowns = heir ? store.takedownNotes() : []
    for (const name of takedowns) heir?.notes.set(name, store.notes.get(name))
    await heir?.saved()
    for (const name of heir?.isFailing ? [] : takedowns) store.notes.set(name, undefined)
    for (let page; (page = store.nextUpkeep(PAGE)).length > 0 && !store.isFailing; await store.saved()) {
      for (const { did } of page) {
        const held = await cache.peek(did)
        if (held && isBelowFloor(store.get(did), held.trailer)) await cache.purge(did)
        store.set(did, undefined)
      }
    }
  } catch (error) {
    log.warn({ reason: messageOf(error) }, 'the journals of an earlier run could not be cleared')
  } finally {
    await following.close()
  }
}
