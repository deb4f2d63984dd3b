import cors from '@fastify/cors'
import swagger from '@fastify/swagger'
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import type { Gateway } from '../src/gateway/gateway.ts'
import { PACKAGE_NAME, VERSION } from '../src/runtime/manifest.ts'
import { withinChain } from '../src/net/upstream/loops.ts'
import { files } from './endpoints/files.ts'
import { getBlocks, getLatestCommit, getRecord, getRepoStatus, listings } from './endpoints/forwarded.ts'
import { getRepo } from './endpoints/get-repo.ts'
import { identity } from './endpoints/identity.ts'
import { ipfs } from './endpoints/ipfs.ts'
import { hubble, status, subscribeRepos, tar } from './endpoints/mirror.ts'
import { health, metrics, openapi } from './endpoints/operations.ts'
import { page } from './endpoints/page.ts'
import { directory, redirects } from './endpoints/stand-in.ts'
import { sendError } from './errors.ts'
import { observe } from './observe.ts'
import { limitRate } from './rate-limit.ts'

const COMMON_HEADERS = {
  'x-content-type-options': 'nosniff',
  'access-control-allow-origin': '*',
  'access-control-expose-headers': [
    'Accept-Ranges',
    'Age',
    'Atproto-Repo-Rev',
    'Cache-Control',
    'Cache-Status',
    'Content-Disposition',
    'Content-Encoding',
    'Content-Length',
    'Content-Range',
    'ETag',
    'RateLimit-Limit',
    'RateLimit-Policy',
    'RateLimit-Remaining',
    'RateLimit-Reset',
    'Retry-After',
    'Star-Lite-Cursor',
    'Vary',
    'X-Content-Type-Options',
  ].join(', '),
}

const LIMITED = [
  getRepo,
  files,
  getLatestCommit,
  getRepoStatus,
  getRecord,
  getBlocks,
  listings,
  ipfs,
  identity,
]
const UNLIMITED = [page, openapi, health, metrics]

/** What every request gets, even one that reaches no route. */
export function beginRequest(gateway: Gateway, request: FastifyRequest, reply: FastifyReply): void {
  reply.headers(COMMON_HEADERS)
  observe(gateway.metrics, request, reply)
}

/** Adds the gateway's hooks and routes to the app, and closes the gateway with it. */
export async function mount(app: FastifyInstance, gateway: Gateway): Promise<void> {
  app.addHook('onClose', () => gateway.close())
  app.setErrorHandler(sendError)
  app.addHook('onRequest', (request, reply, done) => {
    beginRequest(gateway, request, reply)
    withinChain(request.headers['cdn-loop']?.toString(), gateway.name, done)
  })
  // An app that embeds the gateway may have registered these two already.
  if (!app.hasRequestDecorator('corsPreflightEnabled')) {
    await app.register(cors, { methods: ['GET', 'HEAD'], maxAge: 86_400, strictPreflight: false })
  }
  if (!app.hasDecorator('swagger')) {
    await app.register(swagger, { openapi: { info: { title: PACKAGE_NAME, version: VERSION } } })
  }
  for (const each of gateway.mirror ? [...UNLIMITED, status] : UNLIMITED)
    await app.register(each, { gateway })
  await app.register(async (limited) => {
    const { rateLimit } = gateway.config
    if (rateLimit > 0)
      limited.addHook('onRequest', (request, reply) => limitRate(gateway.state, rateLimit, request, reply))
    const asPds = gateway.config.publicUrl === undefined ? [] : [directory, redirects]
    const asMirror = gateway.mirror ? [tar, subscribeRepos, hubble] : []
    for (const each of [...LIMITED, ...asPds, ...asMirror]) await limited.register(each, { gateway })
  })
}
