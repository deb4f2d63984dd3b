import cors from '@fastify/cors'
import swagger from '@fastify/swagger'
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import type { Gateway } from '../src/gateway/gateway.ts'
import { isLocal, type RepoSource } from '../src/gateway/source.ts'
import type { Viewer } from '../src/gateway/viewer/viewer.ts'
import { PACKAGE_NAME, VERSION } from '../src/runtime/manifest.ts'
import { withinChain } from '../src/net/upstream/loops.ts'
import { files } from './endpoints/files.ts'
import { OF_FOLDER } from './endpoints/folder.ts'
import { getBlocks, getLatestCommit, getRecord, getRepoStatus, listings } from './endpoints/forwarded.ts'
import { getRepo } from './endpoints/get-repo.ts'
import { identity } from './endpoints/identity.ts'
import { ipfs } from './endpoints/ipfs.ts'
import { hubble, status, subscribeRepos, tar } from './endpoints/mirror.ts'
import { health, metrics, openapi } from './endpoints/operations.ts'
import { page } from './endpoints/page.ts'
import { describeRepo, getJsonRecord, listRecords } from './endpoints/records.ts'
import { directory, redirects } from './endpoints/stand-in.ts'
import { sendError } from './errors.ts'
import { observe } from './observe.ts'
import { limitRate } from './rate-limit.ts'

const PUBLIC_HEADERS = {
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

/** No other site may read a user's own files, or show them. */
const LOCAL_HEADERS = { 'x-content-type-options': 'nosniff', 'cross-origin-resource-policy': 'same-origin' }

const LOOPBACK_HOST = /^(localhost|127(\.\d{1,3}){3}|\[::1\])(:\d+)?$/i

const AS_JSON = [listRecords, getJsonRecord, describeRepo]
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
export function beginRequest(source: RepoSource, request: FastifyRequest, reply: FastifyReply): void {
  reply.headers(isLocal(source) ? LOCAL_HEADERS : PUBLIC_HEADERS)
  observe(source.metrics, request, reply)
}

async function prepare(app: FastifyInstance, source: RepoSource): Promise<void> {
  app.addHook('onClose', () => source.close())
  app.setErrorHandler(sendError)
  // An app that embeds the gateway may have registered this already.
  if (!app.hasDecorator('swagger')) {
    await app.register(swagger, { openapi: { info: { title: PACKAGE_NAME, version: VERSION } } })
  }
}

/** Adds the gateway's hooks and routes to the app, and closes the gateway with it. */
export async function mount(app: FastifyInstance, source: Gateway): Promise<void> {
  app.addHook('onRequest', (request, reply, done) => {
    beginRequest(source, request, reply)
    withinChain(request.headers['cdn-loop']?.toString(), source.name, done)
  })
  if (!app.hasRequestDecorator('corsPreflightEnabled')) {
    await app.register(cors, { methods: ['GET', 'HEAD'], maxAge: 86_400, strictPreflight: false })
  }
  await prepare(app, source)
  for (const each of source.mirror ? [...UNLIMITED, status] : UNLIMITED) await app.register(each, { source })
  await app.register(async (limited) => {
    const { rateLimit, publicUrl } = source.config
    if (rateLimit > 0)
      limited.addHook('onRequest', (request, reply) => limitRate(source.state, rateLimit, request, reply))
    const ofRecords = publicUrl === undefined ? AS_JSON : [directory, redirects]
    const asMirror = source.mirror ? [tar, subscribeRepos, hubble] : []
    for (const each of [...LIMITED, ...ofRecords, ...asMirror]) await limited.register(each, { source })
  })
}

/** The same for the viewer of a folder. */
export async function mountViewer(app: FastifyInstance, source: Viewer): Promise<void> {
  app.addHook('onRequest', (request, reply, done) => {
    beginRequest(source, request, reply)
    // A site whose name has been pointed at this machine would otherwise count as the page's own origin.
    if (LOOPBACK_HOST.test(request.headers.host ?? '')) return done()
    void reply
      .code(403)
      .send({ error: 'Forbidden', message: 'the Host header has to name loopback, as 127.0.0.1 does' })
  })
  await prepare(app, source)
  for (const each of [page, openapi, health, identity, files, getRepo, ...AS_JSON, ...OF_FOLDER])
    await app.register(each, { source })
}
