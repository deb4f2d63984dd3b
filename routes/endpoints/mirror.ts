// With --all: what only a mirror serves.
import { Readable } from 'node:stream'
import { parseDid } from '../../src/format/account/parse.ts'
import { urlUnder } from '../../src/format/account/url.ts'
import { quote } from '../../src/format/bytes/text.ts'
import { ArgumentError } from '../../src/format/errors.ts'
import { normalizeCollections } from '../../src/format/repo/selection.ts'
import type { Gateway } from '../../src/gateway/gateway.ts'
import type { Mirror } from '../../src/gateway/mirror/mirror.ts'
import { binaryResponse, COLLECTIONS, DID, endpoint, jsonResponse, object, text } from '../endpoint.ts'
import { sendContent } from '../send.ts'

const SUBSCRIBE = 'xrpc/com.atproto.sync.subscribeRepos'
const COUNTS = { type: 'object', additionalProperties: { type: 'integer' } }

/** These routes are mounted only on a gateway that has one. */
function mirrorOf({ mirror }: Gateway): Mirror {
  return mirror as Mirror
}

export const status = endpoint({
  url: '/status.json',
  schema: {
    summary: 'How far the mirror is',
    response: jsonResponse('Its state', {
      accounts: { ...COUNTS, description: 'How many are held, pending, failed and inactive' },
      hosts: { ...COUNTS, description: 'How many are listed, and how many of those are done and failing' },
      bytes: { type: 'integer' },
      full: { type: 'boolean' },
      cursor: { type: 'integer', description: "The relay's seq up to which every event has been dealt with" },
      lagSeconds: { type: 'number' },
    }),
  },
  handler: async (gateway, _request, reply) => {
    reply.header('cache-control', 'no-store')
    return mirrorOf(gateway).savedStatus()
  },
})

export const tar = endpoint<{ after?: string; collection?: string[] }>({
  url: '/repos.tar',
  schema: {
    summary: 'Every active repo in the order of its DID, under the names of a synced folder',
    querystring: object({ after: text('Begin after this DID'), collection: COLLECTIONS }),
    response: binaryResponse('The archive. A last entry, pending.txt, names any account that was in doubt', [
      'application/x-tar',
    ]),
  },
  async handler(gateway, { query }, reply) {
    // A slip must not start a download of the whole network.
    const unknown = Object.keys(query).find((name) => name !== 'after' && name !== 'collection')
    if (unknown !== undefined)
      throw new ArgumentError(`repos.tar takes after and collection, not ${quote(unknown, 100)}`)
    const after = query.after === undefined ? undefined : parseDid(query.after)
    const collections = normalizeCollections(query.collection ?? [])
    const { cursor, chunks, release } = await mirrorOf(gateway).openTar({ after, collections })
    const content = Readable.from(chunks, { objectMode: false, highWaterMark: 1 }).once('close', release)
    reply.type('application/x-tar').headers({
      'content-disposition': 'attachment; filename="repos.tar"',
      'cache-control': 'no-store',
      'star-lite-cursor': String(cursor),
      // A proxy that stored the archive would go on sending what has been deleted since.
      'x-accel-buffering': 'no',
    })
    sendContent(reply, content)
    return reply
  },
})

export const subscribeRepos = endpoint({
  url: `/${SUBSCRIBE}`,
  schema: { summary: "A redirect to the relay's firehose, with the same query" },
  async handler({ config }, request, reply) {
    const url = urlUnder(String(config.relayUrl), SUBSCRIBE)
    url.search = request.url.replace(/^[^?]*/, '')
    // They are the operator's own.
    url.username = url.password = ''
    return reply.header('cache-control', 'no-store').redirect(url.href, 307)
  },
})

export const hubble = endpoint<{ did: string }>(
  {
    url: '/xrpc/blue.microcosm.hubble.getStats',
    schema: {
      summary: 'How many accounts have each status',
      response: jsonResponse('The counts', { reposByAccountStatus: COUNTS }),
    },
    handler: (gateway) => Promise.resolve({ reposByAccountStatus: mirrorOf(gateway).progress.byStatus }),
  },
  {
    url: '/xrpc/blue.microcosm.hubble.getRepoInfo',
    schema: {
      summary: 'What the mirror holds of an account, and whether that is current',
      querystring: object({ did: DID }, ['did']),
      response: jsonResponse('did, pds, archive and syncState', {}),
    },
    handler: (gateway, { query }) => Promise.resolve(mirrorOf(gateway).lists.repoInfo(parseDid(query.did))),
  },
)
