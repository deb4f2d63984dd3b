import type { FastifyReply, FastifyRequest } from 'fastify'
import { systemClock } from '../src/runtime/clock.ts'
import { GatewayError, type GatewayErrorCode, isAccountError, overloaded } from '../src/runtime/errors.ts'
import { DatabaseError } from '../src/store/sqlite.ts'
import { printable } from '../src/format/bytes/text.ts'
import { ArgumentError, messageOf } from '../src/format/errors.ts'
import { logFieldsOf } from './log-fields.ts'

const STATUSES: Record<GatewayErrorCode, number> = {
  InvalidRequest: 400,
  RepoNotFound: 400,
  RepoTakendown: 400,
  RepoSuspended: 400,
  RepoDeactivated: 400,
  RecordNotFound: 400,
  BlockNotFound: 400,
  NotFound: 404,
  NotAcceptable: 406,
  RangeNotSatisfiable: 416,
  RateLimitExceeded: 429,
  InternalServerError: 500,
  MethodNotImplemented: 501,
  InvalidSignature: 502,
  InvalidRepo: 502,
  RepoTooLarge: 502,
  ForbiddenUpstream: 502,
  UpstreamFailure: 502,
  NotEnoughResources: 503,
  UpstreamTimeout: 504,
  LoopDetected: 508,
}

/** Set for a body that then failed before its first byte. */
const BODY_HEADERS = [
  'accept-ranges',
  'atproto-repo-rev',
  'cache-status',
  'content-disposition',
  'content-encoding',
  'content-length',
  'content-range',
  'etag',
  'star-lite-cursor',
]

function toGatewayError(error: unknown): GatewayError {
  if (error instanceof GatewayError) return error
  if (error instanceof DatabaseError)
    return overloaded("the gateway's store cannot be read now: its log has the cause", error)
  // Fastify's own complaints about a request carry a status.
  const status = (error as { statusCode?: number } | undefined)?.statusCode ?? 500
  if (error instanceof ArgumentError || status < 500) {
    return new GatewayError('InvalidRequest', printable(messageOf(error)).slice(0, 500))
  }
  return new GatewayError('InternalServerError', 'the gateway failed: its log has the cause', {
    cause: error,
  })
}

export function sendError(thrown: unknown, request: FastifyRequest, reply: FastifyReply): void {
  const error = toGatewayError(thrown)
  const { code, message, retryAt } = error
  if (code === 'InternalServerError' || thrown instanceof DatabaseError)
    request.log.error({ err: error.cause }, message)
  logFieldsOf(request).error = error
  if (code !== 'RangeNotSatisfiable') {
    for (const name of BODY_HEADERS) {
      reply.removeHeader(name)
      reply.raw.removeHeader(name)
    }
  }
  if (retryAt !== undefined)
    reply.header('retry-after', Math.max(1, Math.ceil((retryAt - systemClock.wall()) / 1000)))
  if (retryAt !== undefined && code === 'RateLimitExceeded') {
    reply.header('ratelimit-limit', reply.getHeader('ratelimit-limit') ?? 0)
    reply.header('ratelimit-remaining', 0).header('ratelimit-reset', Math.ceil(retryAt / 1000))
  }
  const isFile = request.routeOptions.url?.includes('/xrpc/') === false
  void reply
    .code(isFile && isAccountError(error) ? 404 : STATUSES[code])
    .header('cache-control', 'no-store')
    .type('application/json; charset=utf-8')
    .send(JSON.stringify({ error: code, message }))
}
