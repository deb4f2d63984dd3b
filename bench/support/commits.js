// Accounts and firehose frames by the thousand. Trees are shared, and commits are signed by OpenSSL, which is quick.
import { generateKeyPairSync, sign } from 'node:crypto'
import { formatDidKey } from '@atproto/crypto'
import { encode } from '@ipld/dag-cbor'
import { seeded } from '../../test/support/random.js'
import { didOf, tidOf } from '../../test/support/records.js'
import { frameOf as eventFrameOf } from '../../test/support/relay.js'
import { blockOf, carOf, frameOf } from '../../test/support/repo.js'
import { startCar } from '../../test/support/stand-in.js'
import { accountWith, leftEdgeOf, withOneMore } from './trees.js'

const ORDER = 0xfffffffffffffffffffffffffffffffebaaedce6af48a03bbfd25e8cd0364141n
const random = seeded(0x11fe)

export function newKey() {
  const { privateKey, publicKey } = generateKeyPairSync('ec', { namedCurve: 'secp256k1' })
  const point = publicKey.export({ format: 'der', type: 'spki' }).subarray(-65)
  return { privateKey, signingKey: formatDidKey('ES256K', point) }
}

export class Author {
  did = didOf(random)
  commits = 0

  /** `tree` is a root, and the blocks under it as the body of a CAR. */
  constructor(tree, key = newKey()) {
    Object.assign(this, key, { tree })
    this.first = { ...this.#commit(tree.root), rev: this.rev }
  }

  /** The stand-in serves its first version, and has nothing new since that. */
  hostAt(upstream) {
    const getRepo = (response, { url }) => {
      startCar(response).write(carOf(this.first.cid, []))
      if (!url.searchParams.has('since'))
        for (const part of [frameOf(this.first), this.tree.body]) response.write(part)
      response.end()
    }
    return upstream.host({ did: this.did, signingKey: this.signingKey }, { body: null, getRepo })
  }

  /** The frame of its next commit. `step` has the new root, the operations and the blocks that prove them. */
  frame({ root, ops, blocks }, seq) {
    const [since, prevData] = [this.rev, this.root]
    const commit = this.#commit(root)
    const rest = { since, prevData, time: new Date().toISOString(), tooBig: false, rebase: false, blobs: [] }
    const car = carOf(commit.cid, [commit, ...blocks])
    return eventFrameOf('#commit', {
      seq,
      repo: this.did,
      rev: this.rev,
      commit: commit.cid,
      ops,
      blocks: car,
      ...rest,
    })
  }

  #commit(root) {
    Object.assign(this, { root, rev: tidOf(1.75e15 + this.commits++) })
    const unsigned = { did: this.did, version: 3, rev: this.rev, prev: null, data: root }
    const sig = sign('sha256', encode(unsigned), { key: this.privateKey, dsaEncoding: 'ieee-p1363' })
    const s = BigInt(`0x${sig.toString('hex', 32)}`)
    if (s > ORDER / 2n) sig.write((ORDER - s).toString(16).padStart(64, '0'), 32, 'hex')
    return (this.last = blockOf(encode({ ...unsigned, sig })))
  }
}

/** A tree of this many records, and steps to be taken in turn: each makes a like, or takes back the one before. */
export async function treeWithSteps(records, count) {
  const account = await accountWith(records)
  const leftEdge = await leftEdgeOf(account.car)
  const edge = leftEdge.map((node) => blockOf(encode(node)))
  const root = edge[0].cid
  const steps = []
  for (let version = 0; steps.length < count; version++) {
    const { blocks, key: path } = await withOneMore({ ...account, leftEdge, version })
    const { cid } = blocks.at(-1)
    steps.push(
      { root: blocks[0].cid, blocks, ops: [{ action: 'create', path, cid }] },
      { root, blocks: edge, ops: [{ action: 'delete', path, cid: null, prev: cid }] },
    )
  }
  return { root, records, body: account.exported[1], steps }
}

/** Accounts of 0 to 90 records, 20 on average. Each has a key of its own, and a tree with so many steps. */
export async function smallAuthors(accounts, steps) {
  const trees = []
  while (trees.length <= 90) trees.push(await treeWithSteps(trees.length, steps))
  const sizes = Array.from({ length: accounts }, (_, index) =>
    Math.floor(91 * ((index + 0.5) / accounts) ** 3.44),
  )
  return random.shuffle(sizes).map((size) => new Author(trees[size]))
}
