// The networks from which release ea6ba6a wrote folder-format-3 and backup-format-3. They come out the same each time.
import { blobOf } from '../../support/blobs.js'
import { postsOf, prepare } from '../../sync/backup/support.js'
import { prepareLive } from '../../sync/live/support.js'
import { C } from '../../sync/support.js'

/** Four accounts. `goLive` sends a commit each for two of them, and one for the third that skips a version. */
export async function followedNetwork() {
  const scene = await prepareLive(4, 2)
  const [acked, unacked, skipping, neverFetched] = scene.accounts
  const goLive = async () => {
    await skipping.commit({ [`${C}/k0`]: null })
    scene.relay.emit('#commit', await skipping.write({ [`${C}/after-gap`]: {} }))
    for (const account of [acked, unacked])
      scene.relay.emit('#commit', await account.write({ [`${C}/k0`]: null, [`${C}/live`]: { isLive: true } }))
  }
  return { ...scene, acked, unacked, skipping, neverFetched, goLive }
}

/** One account. The PDS has lost one of its blobs, and `deletePost` leaves another to the first version alone. */
export async function backedUpNetwork() {
  const [held, deleted, lost] = [1, 2, 3].map((seed) => blobOf(seed, 100))
  const world = await prepare(postsOf({ held, deleted, lost }), [held, deleted])
  const deletePost = () => ((world.blobs = [held]), world.commit(postsOf({ held, lost })))
  return { world, held, deleted, lost, deletePost }
}
