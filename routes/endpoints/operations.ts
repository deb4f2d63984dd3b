import { VERSION } from '../../src/runtime/manifest.ts'
import { binaryResponse, endpoint, jsonResponse, text } from '../endpoint.ts'

export const health = endpoint({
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

export const openapi = endpoint({
  url: '/openapi.json',
  schema: { summary: 'This description', response: jsonResponse('An OpenAPI 3 document', {}) },
  async handler(_gateway, { server }, reply) {
    // OpenAPI has no wildcards, but the one in /repos/* reads well as a parameter.
    const document = JSON.stringify(server.swagger())
      .replace('/repos/{*}', '/repos/{file}')
      .replaceAll('"name":"*"', '"name":"file"')
    return reply.type('application/json; charset=utf-8').send(document)
  },
})
