// Builds repos the plain way, recursively and with a general CBOR codec. It shares no code with src/, so what it
// makes can stand as the expected result, and test/format/property.test.js holds it to @atproto/repo in turn.
import { hash } from 'node:crypto'
import { P256Keypair, Secp256k1Keypair } from '@atproto/crypto'
import { encode } from '@ipld/dag-cbor'
import { CID, varint } from 'multiformats'
import { create as createDigest } from 'multiformats/hashes/digest'
import { seeded } from './random.js'
import { accountRecords, didOf, tidOf } from './records.js'

export function sha256(bytes) {
  return hash('sha256', bytes)
}

export function blockOf(bytes, codec = 0x71) {
  return { cid: CID.createV1(codec, createDigest(0x12, hash('sha256', bytes, 'buffer'))), bytes }
}

export function varintOf(value) {
  return varint.encodeTo(value, new Uint8Array(varint.encodingLength(value)))
}

export function prefixed(...parts) {
  return Buffer.concat([varintOf(parts.reduce((total, part) => total + part.length, 0)), ...parts])
}

export function frameOf({ cid, bytes }) {
  return prefixed(cid.bytes, bytes)
}

export function carOf(root, blocks) {
  return Buffer.concat([prefixed(encode({ version: 1, roots: root ? [root] : [] })), ...blocks.map(frameOf)])
}

export function layerOf(key) {
  return (32 - parseInt(sha256(key).slice(0, 8), 16).toString(2).length) >> 1
}

export function keypairOf(seed, curve = 'k256') {
  return (curve === 'k256' ? Secp256k1Keypair : P256Keypair).import(sha256(`key ${seed}`))
}

/** Appends the subtree's blocks to `blocks` in preorder, and returns its CID. */
function buildNode(leaves, layer, blocks, editNode) {
  const place = blocks.push(undefined) - 1
  const node = { l: null, e: [] }
  let below = []
  const hang = () => {
    const subtree = below.length > 0 ? buildNode(below, layer - 1, blocks, editNode) : null
    if (node.e.length > 0) node.e.at(-1).t = subtree
    else node.l = subtree
    below = []
  }
  let previous = Buffer.alloc(0)
  for (const leaf of leaves) {
    if (leaf.layer < layer) {
      below.push(leaf)
      continue
    }
    hang()
    let p = 0
    while (p < previous.length && previous[p] === leaf.key[p]) p++
    node.e.push({ p, k: leaf.key.subarray(p), v: leaf.block.cid, t: null })
    blocks.push(leaf.block)
    previous = leaf.key
  }
  hang()
  blocks[place] = blockOf(encode(editNode(node, layer)))
  return blocks[place].cid
}

function starLiteHeaderOf(root, partialCommit) {
  return Buffer.concat([Buffer.from('*l\0'), root.bytes, prefixed(partialCommit)])
}

export function entriesOf(leaves) {
  return Buffer.concat(leaves.flatMap(({ key, block }) => [prefixed(key), prefixed(block.bytes)]))
}

/** An account's commit over a tree. */
export async function signRoot(
  root,
  {
    seed = 1,
    did = didOf(seeded(seed + 0x51ed)),
    curve,
    keySeed = seed,
    rev = tidOf(1.75e15),
    editCommit = (commit) => commit,
    editSignature = (signature) => signature,
  },
) {
  const keypair = await keypairOf(keySeed, curve)
  const { data, ...fields } = editCommit({ did, version: 3, rev, prev: null, data: root })
  const sig = editSignature(await keypair.sign(encode({ ...fields, data })))
  return {
    did,
    rev,
    signingKey: keypair.did(),
    commit: blockOf(encode({ ...fields, data, sig })),
    starLiteHeader: starLiteHeaderOf(root, encode({ ...fields, sig })),
  }
}

/**
 * A signed repo. `records` are `[key, value]` pairs, where a value is an object or raw bytes. The `edit` options
 * make repos that are wrong in a chosen way, and still correctly signed.
 */
export async function makeRepo({
  seed = 1,
  count = 50,
  records = accountRecords(seed, count),
  editLeaves = (leaves) => leaves,
  editNode = (node) => node,
  extraLayers = 0,
  ...signing
} = {}) {
  const leaves = editLeaves(
    Array.from(records, ([key, value]) => ({
      key: Buffer.from(key),
      layer: layerOf(key),
      block: blockOf(value instanceof Uint8Array ? value : encode(value)),
    })).sort((a, b) => a.key.compare(b.key)),
  )
  const blocks = [undefined]
  const height = leaves.reduce((most, { layer }) => Math.max(most, layer), 0) + extraLayers
  const root = buildNode(leaves, height, blocks, editNode)
  const { did, rev, signingKey, commit, starLiteHeader } = await signRoot(root, { seed, ...signing })
  const { cid } = (blocks[0] = commit)
  const unique = () => [
    ...new Map(blocks.map((block) => [Buffer.from(block.cid.bytes).toString('latin1'), block])).values(),
  ]
  return {
    did,
    rev,
    cid,
    root,
    leaves,
    signingKey,
    /** In stream order, the commit first. */
    blocks,
    car: () => carOf(cid, blocks),
    /** As a PDS sends it: each block once, in no useful order. */
    shuffledCar: (order = seed) => carOf(cid, seeded(order).shuffle(unique())),
    starLite: () => Buffer.concat([starLiteHeader, entriesOf(leaves)]),
    /** The STAR-lite with no commit that holds just these leaves. */
    starLiteSlice(chosen) {
      const top = chosen.reduce((most, { layer }) => Math.max(most, layer), 0)
      const header = starLiteHeaderOf(buildNode(chosen, top, [], editNode), Buffer.alloc(0))
      return Buffer.concat([header, entriesOf(chosen)])
    },
  }
}

/** Whether the key is in one of the collections, worked out on strings. */
export function inCollections(key, patterns) {
  const [collection] = String(key).split('/')
  return patterns.some((pattern) =>
    pattern.endsWith('*') ? collection.startsWith(pattern.slice(0, -1)) : collection === pattern,
  )
}
