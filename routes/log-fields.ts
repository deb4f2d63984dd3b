import type { FastifyRequest } from 'fastify'

/** What the handlers find out about a request, for its log line and its metrics. */
export interface LogFields {
  did?: string
  format?: string
  coding?: string
  cache?: string
  error?: Error
}

/** A property of the request costs the collector less than an entry in a WeakMap. */
const FIELDS = Symbol('log fields')

export function logFieldsOf(request: FastifyRequest & { [FIELDS]?: LogFields }): LogFields {
  return (request[FIELDS] ??= {})
}
