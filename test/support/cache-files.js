// Writes files of cache format 1 as the docs describe it, with no code of the gateway's.
import { hash } from 'node:crypto'
import { closeSync, mkdirSync, openSync, writeFileSync } from 'node:fs'
import { crc32, zstdCompressSync } from 'node:zlib'

const STRETCH_SIZE = 256 << 10

export const keyOf = (text) => hash('sha256', text).slice(0, 32)

/** Stores the STAR-lite as the account's snapshot, and returns its path. */
export function writeSnapshot(cacheDir, { did, cid, rev, signingKey }, starLite, pds) {
  const body = zstdCompressSync(starLite)
  const name = `${keyOf(did)}-${keyOf(String(cid))}-snapshot`
  const checksums = []
  for (let at = 0; at < body.length; at += STRETCH_SIZE)
    checksums.push(crc32(body.subarray(at, at + STRETCH_SIZE)))
  const version = { did, commit: String(cid), rev, signingKey, pds }
  const json = Buffer.from(
    JSON.stringify({ ...version, name, etag: `"${keyOf(body)}"`, length: body.length, checksums }),
  )
  const footer = Buffer.from('\0\0\0\0\0\0\0\0SLG1')
  footer.writeUInt32LE(json.length, 0)
  footer.writeUInt32LE(crc32(json), 4)
  const folder = `${cacheDir}/v1/${name.slice(0, 2)}`
  mkdirSync(folder, { recursive: true })
  writeFileSync(`${folder}/${name}`, Buffer.concat([body, json, footer]))
  return `${folder}/${name}`
}

/**
 * Adds snapshots of repos that nobody will ask for, spread over the shards, and returns the paths of the first and the
 * last. They are empty, which is the cheapest to make: the catalog reads no file, and counts each as one block.
 */
export function writeFillers(cacheDir, count) {
  const paths = {}
  for (let index = 0, made; index < count; index++) {
    const shard = Math.floor((256 * index) / count)
      .toString(16)
      .padStart(2, '0')
    if (shard !== made) mkdirSync(`${cacheDir}/v1/${(made = shard)}`, { recursive: true })
    const digest = hash('sha256', `filler ${index}`)
    paths.last = `${cacheDir}/v1/${shard}/${shard}${digest.slice(2, 32)}-${digest.slice(32)}-snapshot`
    paths.first ??= paths.last
    closeSync(openSync(paths.last, 'w'))
  }
  return paths
}
