// Trees are costly to make and commits are not, so one tree is signed for as many accounts as a row needs.
import { seeded } from '../../test/support/random.js'
import { blockOf, carOf, entriesOf, frameOf, layerOf, makeRepo, signRoot } from '../../test/support/repo.js'
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { deserialize, serialize } from 'node:v8'
import { CID } from 'multiformats'
import { ROOT } from '../../test/support/command.js'
import { Readable } from 'node:stream'
import { CarBlockIterator } from '@ipld/car'
import { decode, encode } from '@ipld/dag-cbor'
import { flipped } from '../../test/support/format.js'
import { tidOf } from '../../test/support/records.js'

const trees = new Map()
let accounts = 0

/** A large tree takes a minute to make, so it is kept between runs. */
async function treeOf(count) {
  const path = `${ROOT}node_modules/.cache/tree-${count}`
  if (count < 10_000) return makeTree(count)
  if (!existsSync(path)) {
    const tree = await makeTree(count)
    mkdirSync(dirname(path), { recursive: true })
    writeFileSync(`${path}.tmp`, serialize({ ...tree, root: String(tree.root) }))
    renameSync(`${path}.tmp`, path)
  }
  const tree = deserialize(readFileSync(path))
  // Sockets that were closed meanwhile are noticed before they are used again.
  await setTimeout(10)
  return { ...tree, root: CID.parse(tree.root) }
}

async function makeTree(count) {
  const { root, blocks, leaves } = await makeRepo({ seed: count, count })
  const frames = blocks.slice(1).map(frameOf)
  return {
    root,
    // Buffers only: a heap of objects would make this process's collections slow, and they take a core.
    keys: Buffer.from(leaves.map(({ key }) => key).join('\n')),
    ordered: Buffer.concat(frames),
    shuffled: Buffer.concat(seeded(count).shuffle(frames)),
    entries: entriesOf(leaves),
  }
}

/** A new account with this many records. Its archives are lists of buffers, shared with others of its size. */
export async function accountWith(count) {
  if (!trees.has(count)) trees.set(count, await treeOf(count))
  const { root, keys, ordered, shuffled, entries } = trees.get(count)
  const seed = ++accounts
  const { did, rev, signingKey, commit, starLiteHeader } = await signRoot(root, { seed })
  const header = carOf(commit.cid, [])
  return {
    did,
    seed,
    root,
    signingKey,
    cid: commit.cid,
    rev,
    keys: () => String(keys).split('\n'),
    /** What its PDS sends: the blocks in random order, and the commit last. */
    exported: [header, shuffled, frameOf(commit)],
    car: [header, frameOf(commit), ordered],
    starLite: [starLiteHeader, entries],
  }
}

export async function accountsWith(counts) {
  const made = []
  for (const count of counts) made.push(await accountWith(count))
  return made
}

/** The account's next version, in which the last byte of its first record differs, and the diff that leads there. */
export async function withOneUpdate({ seed, car, starLite: [, entries] }) {
  // In preorder, the nodes down to the first record come first, each linking to the next.
  const path = []
  for await (const block of await CarBlockIterator.fromIterable(Readable.from(car))) {
    if (path.push(block) > 1 && !('e' in decode(block.bytes))) break
  }
  const record = path.pop()
  const blocks = [blockOf(flipped(record.bytes, -1))]
  for (let child = record; path.length > 1; child = path.pop()) {
    const bytes = Buffer.from(path.at(-1).bytes)
    bytes.set(blocks[0].cid.bytes, bytes.indexOf(child.cid.bytes))
    blocks.unshift(blockOf(bytes))
  }
  const signed = await signRoot(blocks[0].cid, { seed, rev: tidOf(1.76e15) })
  const { cid } = signed.commit
  const at = entries.indexOf(record.bytes) + record.bytes.length - 1
  const starLite = [
    signed.starLiteHeader,
    entries.subarray(0, at),
    Buffer.of(entries[at] ^ 1),
    entries.subarray(at + 1),
  ]
  return { ...signed, cid, starLite, diff: carOf(cid, [signed.commit, ...blocks]) }
}

/** The decoded nodes from the root down to the first record. In preorder they come first. */
export async function leftEdgeOf(car) {
  const nodes = []
  for await (const { bytes } of await CarBlockIterator.fromIterable(Readable.from(car))) {
    const node = decode(bytes)
    if ('e' in node) nodes.push(node)
    if (node.l === null) break
  }
  return nodes
}

/** The account's next version, with a new like that sorts before all its records, and the diff that leads there. */
export async function withOneMore(account) {
  const { seed, version = 0, starLite } = account
  const nodes = (account.leftEdge ?? (await leftEdgeOf(account.car))).map(({ e, l }) => ({ e: [...e], l }))
  let key
  for (let clock = 0; !key || layerOf(key) > 0; clock++) {
    key = Buffer.from(`app.bsky.feed.like/${tidOf(1.6e15 - version, clock)}`)
  }
  const record = blockOf(encode({ $type: 'app.bsky.feed.like', seed, version }))
  const height = nodes[0].e.length > 0 ? layerOf(nodes[0].e[0].k) : 0
  while (nodes.length <= height) nodes.push({ e: [], l: null })
  const { e: entries } = nodes.at(-1)
  if (entries.length > 0) {
    const p = entries[0].k.findIndex((byte, at) => byte !== key[at])
    entries[0] = { ...entries[0], p, k: entries[0].k.subarray(p) }
  }
  entries.unshift({ p: 0, k: key, v: record.cid, t: null })

  const blocks = []
  for (const node of nodes.toReversed()) {
    node.l = blocks[0]?.cid ?? null
    blocks.unshift(blockOf(encode(node)))
  }
  const signed = await signRoot(blocks[0].cid, { seed, rev: tidOf(1.76e15 + version) })
  const { cid } = signed.commit
  return {
    ...signed,
    cid,
    seed,
    version: version + 1,
    leftEdge: nodes,
    key: String(key),
    blocks: [...blocks, record],
    starLite: [signed.starLiteHeader, entriesOf([{ key, block: record }]), ...starLite.slice(1)],
    diff: carOf(cid, [signed.commit, ...blocks, record]),
  }
}

export function forgetTree(count) {
  trees.delete(count)
}

export function sizeOf(parts) {
  return parts.reduce((total, part) => total + part.length, 0)
}

export function assertSame(actual, parts, what) {
  let at = 0
  const same = parts.every((part) => Buffer.compare(actual.subarray(at, (at += part.length)), part) === 0)
  if (!same || at !== actual.length) throw new Error(`${what}: the output is not the expected one`)
}
