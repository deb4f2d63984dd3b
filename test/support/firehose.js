// Events as a PDS makes them, by @atproto/repo, and a relay that keeps them.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { BlockMap, DataDiff, MemoryBlockstore, MST } from '@atproto/repo'
import { encode } from '@ipld/dag-cbor'
import { CID } from 'multiformats'
import { WebSocketServer } from 'ws'
import { frameOf } from './relay.js'
import { carOf } from './repo.js'
import { sendJson } from './stand-in.js'

const own = (cid) => cid && CID.decode(cid.bytes)

function treeOf({ blocks, root }) {
  const map = new BlockMap()
  for (const { cid, bytes } of blocks) map.set(cid, bytes)
  return MST.load(new MemoryBlockstore(map), root)
}

/** The operations from one version to the next, and the blocks that the reference PDS would send with them. */
export async function proofOf(old, next) {
  const tree = treeOf(next)
  const diff = await DataDiff.of(tree, treeOf(old))
  const ops = [
    ...diff.addList().map(({ key, cid }) => ({ action: 'create', path: key, cid: own(cid) })),
    ...diff
      .updateList()
      .map(({ key, cid, prev }) => ({ action: 'update', path: key, cid: own(cid), prev: own(prev) })),
    ...diff.deleteList().map(({ key, cid }) => ({ action: 'delete', path: key, cid: null, prev: own(cid) })),
  ]
  const wanted = new Set([next.cid, ...ops.map(({ cid }) => cid)].map(String))
  for (const { path } of ops)
    for (const { cid } of (await tree.getCoveringProof(path)).entries()) wanted.add(String(cid))
  return { ops, blocks: next.blocks.filter(({ cid }) => wanted.delete(String(cid))) }
}

/** The body of the `#commit` event. `edit` may change its operations and blocks. */
export async function provableEvent(old, next, edit = (proof) => proof) {
  const { ops, blocks } = edit(await proofOf(old, next))
  const { did: repo, rev, cid: commit } = next
  const rest = { since: old.rev, prevData: old.root, tooBig: false, rebase: false, blobs: [] }
  return { repo, rev, commit, ops, blocks: carOf(commit, blocks), ...rest }
}

/**
 * Sends a client all that it has after the cursor, and like the public relay says nothing if it cannot. It lists
 * `relay.repos`, `relay.byCollection[nsid]` and any `relay.hosts`, `pageSize` to a page. `relay.statuses` has its
 * answers to `getRepoStatus`, by DID.
 */
export async function startKeepingRelay(pageSize = 2) {
  const server = createServer((request, response) => {
    const { pathname, searchParams } = new URL(request.url, 'http://relay')
    const method = pathname.split('.').at(-1)
    const did = searchParams.get('did')
    if (method === 'getRepoStatus' && relay.statuses[did])
      return sendJson(response, 200, { did, ...relay.statuses[did] })
    const byCollection = relay.byCollection && (relay.byCollection[searchParams.get('collection')] ?? [])
    const lists = {
      listRepos: relay.repos,
      listHosts: relay.hosts,
      listReposByCollection: byCollection?.map((did) => ({ did })),
    }
    const all = lists[method]
    if (!all) return sendJson(response, 501, { error: 'MethodNotImplemented' })
    const at = Number(searchParams.get('cursor') ?? 0)
    sendJson(response, 200, {
      [method === 'listHosts' ? 'hosts' : 'repos']: all.slice(at, at + pageSize),
      cursor: at + pageSize < all.length ? String(at + pageSize) : undefined,
    })
  })
  const sockets = new WebSocketServer({ server, verifyClient: () => !relay.isDown })
  const floors = new WeakMap()
  sockets.on('connection', (socket, { url }) => {
    const cursor = new URL(url, 'ws://relay').searchParams.get('cursor')
    relay.cursors.push(cursor)
    socket.on('error', () => {})
    if (cursor === null) return
    if (relay.refusesFutureCursors && Number(cursor) > relay.seq)
      return socket.send(Buffer.concat([encode({ op: -1 }), encode({ error: 'FutureCursor' })]))
    if (relay.waitsForFutureCursors) floors.set(socket, Number(cursor))
    for (const { seq, frame } of relay.kept) if (seq > Number(cursor)) socket.send(frame)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const relay = {
    url: `http://127.0.0.1:${server.address().port}`,
    seq: 0,
    kept: [],
    cursors: [],
    repos: [],
    byCollection: {},
    statuses: {},
    clients: sockets.clients,
    send: (frame) => sockets.clients.forEach((socket) => socket.send(frame)),
    /** Its numbers have gaps. */
    emit(type, body) {
      const seq = (relay.seq += 1 + (relay.seq % 3))
      const frame = frameOf(type, { seq, time: new Date(Date.now()).toISOString(), ...body })
      relay.kept.push({ seq, frame })
      for (const socket of sockets.clients) if (seq > (floors.get(socket) ?? 0)) socket.send(frame)
    },
    disconnect: () => sockets.clients.forEach((socket) => socket.terminate()),
    stop() {
      relay.disconnect()
      server.close()
      server.closeAllConnections()
    },
  }
  return relay
}
