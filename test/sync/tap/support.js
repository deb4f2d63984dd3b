import { once } from 'node:events'
import { lexParse, lexStringify } from '@atproto/lex-json'
import { parseTapEvent, SimpleIndexer, Tap } from '@atproto/tap'
import { onTestFinished } from 'vitest'
import WebSocket from 'ws'

/** What an app builds from events. It drops an account that is not active. */
export class Table {
  rows = {}
  handles = {}
  events = []

  take(event) {
    const { did } = event
    this.events.push(event)
    if (event.type === 'identity') {
      this.handles[did] = event.handle
      if (!event.isActive) delete this.rows[did]
      return
    }
    const key = `${event.collection}/${event.rkey}`
    const value = event.record && JSON.parse(lexStringify(event.record))
    if (event.action === 'delete') delete this.rows[did]?.[key]
    else (this.rows[did] ??= {})[key] = { cid: event.cid, value }
  }
}

/** The official client, filling a table. */
export function indexInto(table, url, adminPassword) {
  const errors = []
  const take = async (event) => table.take(event)
  const indexer = new SimpleIndexer()
    .identity(take)
    .record(take)
    .error((error) => errors.push(error))
  const channel = new Tap(url, { adminPassword }).channel(indexer, { maxReconnectSeconds: 1 })
  channel.start().catch((error) => errors.push(error))
  onTestFinished(() => channel.destroy())
  return { errors }
}

/** The handler of a webhook, as the official package has one written. */
export const webhookInto = (take) => async (request, response) => {
  const body = Buffer.concat(await Array.fromAsync(request).catch(() => []))
  try {
    await take(parseTapEvent(lexParse(String(body), { strict: true })), request)
    response.writeHead(204).end()
  } catch {
    response.writeHead(500).end()
  }
}

/** A client that acks only what it is told to. */
export async function openChannel(url, options) {
  const socket = new WebSocket(`${url.replace('http', 'ws')}/channel`, options)
  const events = []
  socket.on('message', (data, isBinary) => events.push(isBinary ? 'binary' : JSON.parse(data)))
  await once(socket, 'open')
  socket.on('error', () => {})
  onTestFinished(() => socket.terminate())
  return {
    socket,
    events,
    ack: (...some) => some.forEach(({ id }) => socket.send(JSON.stringify({ type: 'ack', id }))),
  }
}
