// The server for Tap's protocol: who gets in, how errors look, and the way to the channel.
import { type IncomingMessage, STATUS_CODES } from 'node:http'
import type { Duplex } from 'node:stream'
import fastify, { type FastifyError, type FastifyInstance, type FastifyReply } from 'fastify'
import { parseJson, quote } from '../../format/bytes/text.ts'
import { ArgumentError, FormatError } from '../../format/errors.ts'
import { closeIdleClients } from '../../net/serving/idle-clients.ts'
import { upgradingOnlyTo } from '../../net/serving/upgrades.ts'
import type { Live } from '../live.ts'
import { type Refusal, refusalOf } from './access.ts'
import type { Channel } from './channel.ts'
import { addRoutes } from './routes.ts'

/** Room for about 400,000 DIDs. */
const MAX_BODY_SIZE = 16 << 20

function refusal(status: number, message: string): Refusal {
  return { status, body: { message } }
}

const NO_CHANNEL = refusal(400, 'the events go to the webhook, so there is no channel')

function refuse(reply: FastifyReply, { status, headers = {}, body }: Refusal): FastifyReply {
  return reply.code(status).headers(headers).send(body)
}

function refuseUpgrade(wire: Duplex, { status, headers, body }: Refusal): void {
  const json = JSON.stringify(body)
  const all = {
    ...headers,
    'content-type': 'application/json',
    'content-length': Buffer.byteLength(json),
    connection: 'close',
  }
  const lines = Object.entries(all).map(([name, value]) => `${name}: ${value}\r\n`)
  wire.end(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${lines.join('')}\r\n${json}`, () => wire.destroy())
}

function isForChannel({ url = '' }: IncomingMessage): boolean {
  return url.split('?')[0] === '/channel'
}

/** With no channel, the events go to a webhook. */
export function buildServer(
  live: Live,
  channel: Channel | undefined,
  password: string | undefined,
): FastifyInstance {
  const app = fastify({
    bodyLimit: MAX_BODY_SIZE,
    forceCloseConnections: true,
    routerOptions: { maxParamLength: 4096 },
    http: { IncomingMessage: upgradingOnlyTo('websocket') },
    frameworkErrors: (error, request, reply) =>
      void refuse(reply, refusalOf(request.headers, password) ?? refusal(400, error.message)),
  })
  const connections = closeIdleClients(app, live.parts.results.warn)
  app.addHook('onRequest', async (request, reply) => {
    const refused = refusalOf(request.headers, password)
    if (refused) return refuse(reply, refused)
  })
  // `curl -d` calls its body a form.
  app.removeAllContentTypeParsers()
  app.addContentTypeParser('*', { parseAs: 'buffer' }, (_request, body, done) => {
    try {
      done(null, parseJson(body as Buffer))
    } catch (error) {
      // For a body that is not JSON, the route says what it wants.
      done(error instanceof FormatError ? new ArgumentError(error.message) : null)
    }
  })
  app.setErrorHandler((error: FastifyError, _request, reply) => {
    const status =
      error instanceof ArgumentError ? 400 : live.parts.tasks.signal.aborted ? 503 : (error.statusCode ?? 500)
    return refuse(reply, refusal(status, status === 503 ? 'the run is stopping' : error.message))
  })
  app.setNotFoundHandler(({ method, url }, reply) =>
    refuse(reply, refusal(404, `there is no ${method} ${quote(url, 100)}`)),
  )

  addRoutes(app, live)
  app.get('/channel', (_request, reply) =>
    refuse(reply, channel ? refusal(400, '/channel is a WebSocket') : NO_CHANNEL),
  )
  app.server.on('upgrade', (request, wire, head) => {
    wire.on('error', () => undefined)
    connections.hold(wire)
    const refused = refusalOf(request.headers, password)
    if (refused) refuseUpgrade(wire, refused)
    else if (!isForChannel(request)) refuseUpgrade(wire, refusal(404, 'the only WebSocket is /channel'))
    else if (!channel) refuseUpgrade(wire, NO_CHANNEL)
    else if (channel.isFull) refuseUpgrade(wire, refusal(503, 'the channel has as many clients as it takes'))
    else channel.accept(request, wire, head)
  })
  return app
}
