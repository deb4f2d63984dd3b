import type { FastifyRequest } from 'fastify'

/** What the handlers find out about a request, for its log line and its metrics. */
export interface Note {
  did?: string
  format?: string
  coding?: string
  cache?: string
  error?: Error
}

const notes = new WeakMap<FastifyRequest, Note>()

export function noteOf(request: FastifyRequest): Note {
  let note = notes.get(request)
  if (!note) notes.set(request, (note = {}))
  return note
}
