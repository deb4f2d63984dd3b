import { VERSION } from '../../src/runtime/manifest.ts'
import type { RepoSource } from '../../src/gateway/source.ts'
import { binaryResponse, endpoint, jsonResponse, text } from '../endpoint.ts'

export const health = endpoint<unknown, unknown, RepoSource>({
  url: '/xrpc/_health',
  schema: {
    summary: 'Whether the gateway is up',
    response: jsonResponse('It is', { version: text('Its version') }),
  },
  handler: () => Promise.resolve({ version: VERSION }),
})

export const metrics = endpoint({
  url: '/metrics',
  schema: { summary: 'Prometheus metrics', response: binaryResponse('The metrics', ['text/plain']) },
  handler: async (gateway, _request, reply) =>
    reply.type(gateway.metrics.contentType).send(await gateway.metrics.render()),
})

export const openapi = endpoint<unknown, unknown, RepoSource>({
  url: '/openapi.json',
  schema: { summary: 'This description', response: jsonResponse('An OpenAPI 3 document', {}) },
  async handler(_source, { server }, reply) {
    // OpenAPI has no wildcards, but one for a file's name reads well as a parameter.
    const document = JSON.stringify(server.swagger())
      .replace(/\/(repos|deleted)\/\{\*\}/g, '/$1/{file}')
      .replaceAll('"name":"*"', '"name":"file"')
    return reply.type('application/json; charset=utf-8').send(document)
  },
})
