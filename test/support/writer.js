// Random writes to an account of the reference PDS, and what that PDS then holds, by @atproto/repo's reading.
import { atprotoWalk, plainStarLite } from '../../bench/support/peers.js'
import { repoPath } from './command.js'
import { get } from './http.js'
import { blockOf } from './repo.js'

export const NOTES = ['com.example.note', 'com.example.other']

/** Gives a function that makes one commit of creates, updates and deletes. Values often repeat, and changes are undone. */
export function writerFor({ did, agent }, random) {
  const keys = new Set()
  return async (count = 1 + random.below(3)) => {
    const chosen = new Set(Array.from({ length: count }, () => `${random.pick(NOTES)}/k${random.below(60)}`))
    const writes = Array.from(chosen, (key) => {
      const [collection, rkey] = key.split('/')
      const action = !keys.has(key) ? 'create' : random.pick(['update', 'delete'])
      keys[action === 'delete' ? 'delete' : 'add'](key)
      // The reference PDS can lose a shared record when one batch both adds and removes keys of it.
      const value = { $type: collection, n: random.below(chosen.size === 1 ? random.pick([3, 1e9]) : 1e9) }
      return {
        $type: `com.atproto.repo.applyWrites#${action}`,
        collection,
        rkey,
        ...(action !== 'delete' && { value }),
      }
    })
    return (await agent.com.atproto.repo.applyWrites({ repo: did, validate: false, writes })).data.commit
  }
}

export async function heldBy({ url }, did) {
  const walked = await atprotoWalk((await get(url + repoPath(did))).body)
  return {
    starLite: plainStarLite(walked),
    cids: Object.fromEntries(walked.records.map(([key, bytes]) => [key, String(blockOf(bytes).cid)])),
  }
}
