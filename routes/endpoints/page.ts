import { readFile } from 'node:fs/promises'
import { createRequire } from 'node:module'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { PACKAGE_NAME, VERSION } from '../../src/runtime/manifest.ts'
import type { RepoSource } from '../../src/gateway/source.ts'
import { binaryResponse, endpoint, type Route } from '../endpoint.ts'

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "worker-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "media-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'self'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join('; ')

const ASSETS = {
  'app.js': 'text/javascript',
  'worker.js': 'text/javascript',
  'app.css': 'text/css',
  'icon.svg': 'image/svg+xml',
}

function readAsset(name: string): Promise<string> {
  return readFile(createRequire(import.meta.url).resolve(`#web/${name}`), 'utf8')
}

function sendAsset(reply: FastifyReply, body: string, type: string): FastifyReply {
  return reply
    .type(`${type}; charset=utf-8`)
    .headers({
      'content-security-policy': POLICY,
      'referrer-policy': 'no-referrer',
      'cache-control': 'no-cache',
    })
    .send(body)
}

function usage({ protocol, host, server }: FastifyRequest, isMirror: boolean): string {
  const origin = `${protocol}://${host}`
  const base = (/^https?:\/\/[\w.:[\]-]+$/.test(origin) ? origin : 'http://localhost') + server.prefix
  const ofMirror = `  curl -f ${base}/repos.tar | tar x -C FOLDER
      every repo that this mirror holds
  curl ${base}/status.json
      how far the mirror is
`
  return `${PACKAGE_NAME} ${VERSION}: atproto repos, verified and small.
ACCOUNT is a handle or a DID.

  curl -fOJ ${base}/repos/ACCOUNT.star-lite.zst
      the smallest download
  curl -fOJ --compressed ${base}/repos/ACCOUNT.car
      a CAR, which any atproto tool reads
  curl -fOJ --compressed '${base}/repos/ACCOUNT.car?collection=app.bsky.graph.follow'
      one collection, with proof that it is complete
  curl -f '${base}/repos/ACCOUNT.jsonl?collection=app.bsky.feed.post&reverse=true&limit=20'
      the latest 20 posts, as lines of JSON
  curl ${base}/repos/ACCOUNT.json
      rev, collections and sizes
${isMirror ? ofMirror : ''}
The whole API: ${base}/openapi.json
`
}

export const page = endpoint<unknown, unknown, RepoSource>(
  {
    url: '/',
    schema: {
      summary: 'The page, or plain usage text for a client that does not ask for HTML',
      response: binaryResponse('The page', ['text/html', 'text/plain']),
    },
    async handler({ kind }, request, reply) {
      reply.header('vary', 'Accept')
      if (!request.headers.accept?.includes('text/html'))
        return reply.type('text/plain; charset=utf-8').send(usage(request, kind === 'mirror'))
      // The page's links are relative, so under a prefix it needs its slash.
      if (!request.url.split('?')[0].endsWith('/'))
        return reply.redirect(`${request.server.prefix}/${request.url.replace(/^[^?]*/, '')}`)
      const html = await readAsset('index.html')
      return sendAsset(reply, html.replace('<body>', `<body data-source="${kind}">`), 'text/html')
    },
  },
  ...Object.entries(ASSETS).map(([name, type]): Route<unknown, unknown, RepoSource> => ({
    url: `/assets/${name}`,
    schema: { hide: true },
    handler: async (_source, _request, reply) => sendAsset(reply, await readAsset(name), type),
  })),
)
