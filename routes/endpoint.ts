import type { FastifyInstance, FastifyReply, FastifyRequest, FastifySchema } from 'fastify'
import { MAX_COLLECTIONS } from '../src/format/repo/selection.ts'
import type { Gateway } from '../src/gateway/gateway.ts'

/** A Fastify plugin that adds one endpoint. */
export type Endpoint<Source = Gateway> = (
  app: FastifyInstance,
  options: { source: Source },
  done: () => void,
) => void

export interface Route<Query, Params, Source = Gateway> {
  url: string
  schema: FastifySchema
  handler(
    this: void,
    source: Source,
    request: FastifyRequest<{ Querystring: Query; Params: Params }>,
    reply: FastifyReply,
  ): Promise<unknown>
}

/** Every route answers GET and HEAD. One whose `Source` is `RepoSource` is served by the viewer of a folder too. */
export function endpoint<Query = unknown, Params = unknown, Source = Gateway>(
  ...routes: Route<Query, Params, Source>[]
): Endpoint<Source> {
  return (app, { source }, done) => {
    for (const { url, schema, handler } of routes) {
      app.route<{ Querystring: Query; Params: Params }>({
        method: ['GET', 'HEAD'],
        url,
        schema,
        handler: (request, reply) => handler(source, request, reply),
      })
    }
    done()
  }
}

type Schema = Record<string, unknown>

export function object(properties: Record<string, Schema>, required: string[] = []): Schema {
  return { type: 'object', properties, required }
}

export function text(description: string): Schema {
  return { type: 'string', description }
}

export const DID = text("The account's did:plc or did:web")

export const ACCOUNT = text('A DID or a handle')

export const COLLECTIONS = {
  type: 'array',
  items: { type: 'string' },
  description: `Only these collections, up to ${MAX_COLLECTIONS}: NSIDs, or prefixes such as app.bsky.graph.*`,
}

const ERROR = {
  description: 'An XRPC error',
  ...object({ error: text('Its name'), message: text('Its cause') }, ['error', 'message']),
}

export function jsonResponse(description: string, properties: Record<string, Schema>): Schema {
  return {
    200: { description, ...object(properties), additionalProperties: true },
    '4xx': ERROR,
    '5xx': ERROR,
  }
}

export function binaryResponse(description: string, mediaTypes: string[]): Schema {
  const content = Object.fromEntries(
    mediaTypes.map((type) => [type, { schema: { type: 'string', format: 'binary' } }]),
  )
  return { 200: { description, content }, '4xx': ERROR, '5xx': ERROR }
}
