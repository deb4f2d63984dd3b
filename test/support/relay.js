import { once } from 'node:events'
import { encode } from '@ipld/dag-cbor'
import { WebSocketServer } from 'ws'
import { diffOf } from './history.js'
import { get } from './http.js'

export const frameOf = (type, body) => Buffer.concat([encode({ op: 1, t: type }), encode(body)])

export function commitEvent(old, next, changes = {}) {
  const { did: repo, rev, cid: commit } = next
  return { repo, rev, commit, since: old.rev, blocks: diffOf(old, next), ops: [], tooBig: false, ...changes }
}

/** Resolves once each client has read all that was sent, or has gone. */
export function allRead(sockets) {
  return Promise.all(
    Array.from(sockets, (socket) => {
      const { promise, resolve } = Promise.withResolvers()
      socket.once('pong', resolve).once('close', resolve).ping()
      return promise.then(() => socket.off('close', resolve))
    }),
  )
}

/** A firehose that sends what it is told to. */
export async function startRelay(options) {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0, ...options })
  const cursors = []
  server.on('connection', (socket, { url }) => {
    cursors.push(new URL(url, 'ws://relay').searchParams.get('cursor'))
    socket.on('error', () => {})
  })
  await once(server, 'listening')
  const relay = {
    url: `http://127.0.0.1:${server.address().port}`,
    seq: 2n ** 53n,
    cursors,
    clients: server.clients,
    send: (bytes) => server.clients.forEach((socket) => socket.send(bytes)),
    emit: (type, body) =>
      relay.send(frameOf(type, { seq: ++relay.seq, time: new Date(Date.now()).toISOString(), ...body })),
    delivered: () => allRead(server.clients),
    disconnect: () => server.clients.forEach((socket) => socket.terminate()),
    stop: () => (relay.disconnect(), server.close()),
  }
  return relay
}

/** The sum of a metric's lines that hold the text. */
export async function metricOf({ url }, text) {
  const lines = String((await get(`${url}/metrics`)).body).split('\n')
  return lines
    .filter((line) => line.startsWith(`star_lite_${text}`))
    .reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0)
}
