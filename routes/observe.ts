import type { FastifyReply, FastifyRequest } from 'fastify'
import { systemClock } from '../src/runtime/clock.ts'
import { GatewayError } from '../src/runtime/errors.ts'
import type { Metrics } from '../src/gateway/metrics.ts'
import { type LogFields, logFieldsOf } from './log-fields.ts'

function outcomeOf({ error }: LogFields, finished: boolean): string {
  if (!finished) return error ? 'destroyed' : 'hung_up'
  return error instanceof GatewayError ? error.code : 'ok'
}

/** Logs and counts the request when it ends, however it does: Fastify's own hook misses a broken transfer. */
export function observe(metrics: Metrics, request: FastifyRequest, reply: FastifyReply): void {
  const { socket, ip: client } = request
  const startedAt = systemClock.now()
  const bytesBefore = socket.bytesWritten ?? 0
  reply.raw.once('close', () => {
    const logged = logFieldsOf(request)
    const { error, ...found } = logged
    const outcome = outcomeOf(logged, reply.raw.writableFinished)
    const bytes = Math.max((socket.bytesWritten ?? 0) - bytesBefore, 0)
    const { method, url } = request
    metrics.requests.inc({
      route: request.routeOptions.url ?? 'none',
      format: logged.format ?? 'none',
      outcome,
    })
    metrics.bytesOut.inc(bytes)
    const ms = Math.round(systemClock.now() - startedAt)
    request.log.info(
      {
        method,
        url: url.slice(0, 500),
        client,
        status: reply.statusCode,
        outcome,
        ...found,
        reason: error?.message,
        bytes,
        ms,
      },
      'request',
    )
  })
}
