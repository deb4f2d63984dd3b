// Signed commits at thousands a second, made as they are sent. A frame is a copy of one that `Author` has made, with
// another account's values written over it, and libsecp256k1 signs it where there is the addon.
import { hash } from 'node:crypto'
import { createRequire } from 'node:module'
import { tidOf } from '../../test/support/records.js'
import { Author } from './commits.js'

const SIGNATURE_FIELD = Buffer.from('csigX@')
/** From here on a number takes eight bytes. */
export const FIRST_SEQ = 2 ** 32

function placesOf(bytes, part) {
  const places = []
  for (let at = -1; (at = bytes.indexOf(part, at + 1)) >= 0;) places.push(at)
  return places
}

function templateOf(author, step) {
  const since = author.rev
  const bytes = author.frame(step, FIRST_SEQ)
  const { bytes: block, cid } = author.last
  const start = bytes.indexOf(block)
  const after = (field) => bytes.indexOf(field) + field.length
  return {
    bytes,
    commit: [start, start + block.length],
    signature: after(SIGNATURE_FIELD),
    seq: after('cseq') + 1,
    time: after('dtime') + 2,
    did: placesOf(bytes, author.did),
    rev: placesOf(bytes, author.rev),
    since: placesOf(bytes, since),
    digest: placesOf(bytes, cid.multihash.digest),
  }
}

/** Gives the function that makes an author's next frame. All have this tree, whose two steps make a like and take it back. Several can share a `counter` of events. */
export function floodOf(tree, key, counter = { seq: FIRST_SEQ }) {
  const { ecdsaSign } = createRequire(import.meta.url)('secp256k1')
  const secret = Buffer.from(key.privateKey.export({ format: 'jwk' }).d, 'base64url')
  const model = new Author(tree, key)
  const templates = tree.steps.slice(0, 2).map((step) => templateOf(model, step))
  return (author) => {
    const template = templates[(author.commits - 1) % 2]
    const bytes = Buffer.from(template.bytes)
    const values = {
      did: author.did,
      since: author.rev,
      rev: (author.rev = tidOf(1.75e15 + author.commits++)),
    }
    for (const [name, value] of Object.entries(values))
      for (const at of template[name]) bytes.write(value, at, 'latin1')
    bytes.writeBigUInt64BE(BigInt(++counter.seq), template.seq)
    bytes.write(new Date().toISOString(), template.time, 'latin1')

    const [start, end] = template.commit
    const field = template.signature - SIGNATURE_FIELD.length
    // The map has one field less without its signature.
    const unsigned = [
      Buffer.of(bytes[start] - 1),
      bytes.subarray(start + 1, field),
      bytes.subarray(template.signature + 64, end),
    ]
    bytes.set(
      ecdsaSign(hash('sha256', Buffer.concat(unsigned), 'buffer'), secret).signature,
      template.signature,
    )
    const digest = hash('sha256', bytes.subarray(start, end), 'buffer')
    for (const at of template.digest) bytes.set(digest, at)
    return bytes
  }
}
