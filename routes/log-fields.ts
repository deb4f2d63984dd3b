import type { FastifyRequest } from 'fastify'

/** What the handlers find out about a request, for its log line and its metrics. */
export interface LogFields {
  did?: string
  format?: string
  coding?: string
  cache?: string
  error?: Error
}

const byRequest = new WeakMap<FastifyRequest, LogFields>()

export function logFieldsOf(request: FastifyRequest): LogFields {
  return byRequest.get(request) ?? (byRequest.set(request, {}).get(request) as LogFields)
}
