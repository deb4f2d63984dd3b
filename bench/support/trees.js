// Trees are costly to make and commits are not, so one tree is signed for as many accounts as a row needs.
import { seeded } from '../../test/support/random.js'
import { carOf, entriesOf, frameOf, makeRepo, signRoot } from '../../test/support/repo.js'
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { deserialize, serialize } from 'node:v8'
import { CID } from 'multiformats'
import { ROOT } from '../../test/support/command.js'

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
  const { did, signingKey, commit, starLiteHeader } = await signRoot(root, { seed: ++accounts })
  const header = carOf(commit.cid, [])
  return {
    did,
    signingKey,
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
