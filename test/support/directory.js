// The directory's `/export/stream` and `/export`, for a stand-in. The reference PLC server has neither.
import { WebSocketServer } from 'ws'
import { didOf } from './records.js'
import { seeded } from './random.js'
import { allRead } from './relay.js'

/**
 * Like the real one, it numbers its operations with gaps, takes its cursor as exclusive, and gives an error as the reason
 * of a normal close. While it `isSilent` its sockets stay open and answer pings, and get nothing.
 */
export function addDirectoryStream(upstream) {
  const sockets = new WebSocketServer({ noServer: true })
  const random = seeded(0xd1d)
  const after = (seq) => stream.kept.filter((each) => each.seq > seq).map((each) => JSON.stringify(each))
  const accept = (socket, cursor) => {
    stream.cursors.push(cursor)
    socket.on('error', () => {})
    if (cursor === null) return
    if (Number(cursor) > stream.seq) return socket.close(1000, 'FutureCursor')
    if (Number(cursor) < stream.oldestCursor) return socket.close(1000, 'OutdatedCursor')
    if (!stream.isSilent) for (const text of after(Number(cursor))) socket.send(text)
  }
  upstream.onUpgrade((request, wire, head) => {
    const { pathname, searchParams } = new URL(request.url, 'ws://directory')
    if (pathname !== '/export/stream') return wire.destroy()
    sockets.handleUpgrade(request, wire, head, (socket) => accept(socket, searchParams.get('cursor')))
  })
  upstream.on.export = (response, { searchParams }) =>
    response.end(
      after(Number(searchParams.get('after')))
        .slice(0, searchParams.get('count'))
        .join('\n'),
    )

  const stream = {
    seq: 100,
    oldestCursor: 0,
    kept: [],
    cursors: [],
    isSilent: false,
    clients: sockets.clients,
    send: (text) => sockets.clients.forEach((socket) => socket.send(text)),
    /** With no key it is a tombstone. With no DID it is some other account's. */
    announce(did = didOf(random), signingKey = undefined, at = Date.now()) {
      const operation = signingKey
        ? {
            type: 'plc_operation',
            verificationMethods: { atproto: signingKey },
            alsoKnownAs: [],
            services: {},
          }
        : { type: 'plc_tombstone' }
      const seq = (stream.seq += 1 + random.below(4))
      const event = {
        type: 'sequenced_op',
        seq,
        did,
        cid: 'bafy',
        createdAt: new Date(at).toISOString(),
        operation,
      }
      stream.kept.push(event)
      if (!stream.isSilent) stream.send(JSON.stringify(event))
    },
    delivered: () => allRead(sockets.clients),
    close: (reason) => sockets.clients.forEach((socket) => socket.close(1000, reason)),
    stop: () => sockets.clients.forEach((socket) => socket.terminate()),
  }
  return stream
}
