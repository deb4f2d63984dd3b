import type { Socket } from 'node:net'
import Fastify, { type FastifyBaseLogger, type FastifyInstance, LogController } from 'fastify'
import { systemClock } from '../src/runtime/clock.ts'
import { codeOf, GatewayError } from '../src/runtime/errors.ts'
import { quote } from '../src/format/bytes/text.ts'
import type { RepoSource } from '../src/gateway/source.ts'
import { closeIdleClients } from '../src/net/serving/idle-clients.ts'
import { upgradingOnlyTo } from '../src/net/serving/upgrades.ts'
import { sendError } from './errors.ts'
import { beginRequest } from './mount.ts'

/** Room for the longest list of collections that is allowed. */
const MAX_HEADER_SIZE = 32 << 10

/** Answers a request that Node's parser gave up on. */
function refuse(error: Error, socket: Socket): void {
  const message =
    codeOf(error) === 'HPE_HEADER_OVERFLOW'
      ? `the URL and the headers are over the limit of ${MAX_HEADER_SIZE} bytes`
      : 'the request is not valid HTTP'
  const body = JSON.stringify({ error: 'InvalidRequest', message })
  // Written into the middle of a running response, it would become part of that body.
  const responding = (socket as Socket & { _httpMessage?: unknown })._httpMessage
  if (!socket.writable || responding) return void socket.destroy()
  socket.end(
    `HTTP/1.1 400 Bad Request\r\nConnection: close\r\nContent-Type: application/json\r\nContent-Length: ${body.length}\r\n\r\n${body}`,
  )
  socket.once(
    'close',
    systemClock.after(1000, () => socket.destroy()),
  )
}

export type Mount<Source> = (app: FastifyInstance, source: Source) => Promise<void>

/** The source as a server of its own, not yet listening. */
export async function buildApp<Source extends RepoSource>(
  source: Source,
  mount: Mount<Source>,
  log: FastifyBaseLogger,
): Promise<FastifyInstance> {
  const { trustProxy } = source.config
  const app = Fastify({
    loggerInstance: log,
    logController: new LogController({ disableRequestLogging: true }),
    trustProxy:
      typeof trustProxy === 'number' ? trustProxy > 0 && ((_address, hop) => hop < trustProxy) : trustProxy,
    routerOptions: { maxParamLength: 4096 },
    http: { maxHeaderSize: MAX_HEADER_SIZE, IncomingMessage: upgradingOnlyTo() },
    requestTimeout: 60_000,
    bodyLimit: 1024,
    return503OnClosing: false,
    clientErrorHandler: refuse,
    frameworkErrors(error, request, reply) {
      beginRequest(source, request, reply)
      sendError(error, request, reply)
    },
  })
  closeIdleClients(app, (message) => log.warn(message))
  await mount(app, source)
  app.setNotFoundHandler(({ method, url }) => {
    const what = `${method} ${quote(url.split('?')[0], 100)} is not served here: see /openapi.json`
    throw new GatewayError(url.startsWith('/xrpc/') ? 'MethodNotImplemented' : 'NotFound', what)
  })
  return app
}
