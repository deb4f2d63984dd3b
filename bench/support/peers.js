// What a user would write with the usual libraries.
import { fromUint8Array } from '@atcute/repo'
import { def, MemoryBlockstore, MST, readCarWithRoot } from '@atproto/repo'
import { decode, encode } from '@ipld/dag-cbor'
import { varint } from 'multiformats'

/** Reads the CAR, which checks each block's hash, and walks to every record. */
export async function atprotoWalk(car) {
  const { root, blocks } = await readCarWithRoot(car)
  const storage = new MemoryBlockstore(blocks)
  const { data } = await storage.readObj(root, def.versionedCommit)
  const records = []
  for await (const entry of MST.load(storage, data).walk()) {
    if (entry.isLeaf()) records.push([entry.key, blocks.get(entry.value)])
  }
  return { commit: blocks.get(root), records }
}

export function atcuteWalk(car) {
  let records = 0
  let bytes = 0
  for (const entry of fromUint8Array(car)) {
    records++
    bytes += entry.bytes.length
  }
  return { records, bytes }
}

/** STAR-lite from a commit block and `[key, bytes]` pairs in key order. */
export function plainStarLite({ commit, records }) {
  const { data, ...partial } = decode(commit)
  const parts = [Buffer.from('*l\0'), data.bytes]
  const add = (bytes) =>
    parts.push(varint.encodeTo(bytes.length, new Uint8Array(varint.encodingLength(bytes.length))), bytes)
  add(encode(partial))
  for (const [key, bytes] of records) {
    add(Buffer.from(key))
    add(bytes)
  }
  return Buffer.concat(parts)
}
