// A stand-in for Jetstream's `/subscribe`, with its filter, its inclusive cursor, and its silence about what it has lost.
import { once } from 'node:events'
import WebSocket, { WebSocketServer } from 'ws'
import { Frame } from '@atproto/xrpc-server'
import { inCollections } from './repo.js'

export async function startJetstream() {
  const server = new WebSocketServer({
    host: '127.0.0.1',
    port: 0,
    path: '/subscribe',
    verifyClient: () => !jetstream.isDown,
  })
  const filters = new WeakMap()
  const offer = (socket, { commit, text }) => {
    const wanted = filters.get(socket)
    if (commit && wanted.length > 0 && !inCollections(commit.collection, wanted)) return
    jetstream.bytesSent += Buffer.byteLength(text)
    socket.send(text)
  }
  server.on('connection', (socket, { url }) => {
    const { searchParams } = new URL(url, 'ws://jetstream')
    jetstream.queries.push(searchParams)
    filters.set(
      socket.on('error', () => {}),
      searchParams.getAll('wantedCollections'),
    )
    for (const event of jetstream.kept)
      if (event.time >= (searchParams.get('cursor') ?? Infinity)) offer(socket, event)
  })
  await once(server, 'listening')
  let time = 0
  const jetstream = {
    url: `ws://127.0.0.1:${server.address().port}`,
    kept: [],
    queries: [],
    bytesSent: 0,
    clients: server.clients,
    send: (frame) => server.clients.forEach((socket) => socket.send(frame)),
    /** `kind` is `commit`, `identity` or `account`. */
    emit(did, kind, fields) {
      time = Math.max(time + 1, Date.now() * 1000)
      const event = {
        time,
        [kind]: fields,
        text: JSON.stringify({ did, time_us: time, kind, [kind]: fields }),
      }
      jetstream.kept.push(event)
      for (const socket of server.clients) offer(socket, event)
    },
    hint(did, rev, key, record = {}) {
      const [collection, rkey] = key.split('/')
      jetstream.emit(did, 'commit', { rev, operation: 'create', collection, rkey, record })
    },
    /** From now on, it tells of each event of a PDS's own firehose. */
    async readFrom(pdsUrl) {
      const source = new WebSocket(`${pdsUrl.replace('http', 'ws')}/xrpc/com.atproto.sync.subscribeRepos`)
      server.once('close', () => source.terminate())
      source
        .on('error', () => {})
        .on('message', (frame) => {
          const { type, body } = Frame.fromBytes(frame)
          if (type === '#identity' || type === '#account') jetstream.emit(body.did, type.slice(1), body)
          for (const { action, path } of body.ops ?? []) {
            const [collection, rkey] = path.split('/')
            jetstream.emit(body.repo, 'commit', { rev: body.rev, operation: action, collection, rkey })
          }
        })
      await once(source, 'open')
    },
    disconnect: () => server.clients.forEach((socket) => socket.terminate()),
    stop: () => (jetstream.disconnect(), server.close()),
  }
  return jetstream
}
