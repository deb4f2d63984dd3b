// What only the viewer of a folder serves.
import { Readable } from 'node:stream'
import { parseAccount, parseDid } from '../../src/format/account/parse.ts'
import { quote } from '../../src/format/bytes/text.ts'
import { FORMATS } from '../../src/format/codecs/formats.ts'
import { ArgumentError } from '../../src/format/errors.ts'
import type { DeletedQuery } from '../../src/gateway/viewer/deleted.ts'
import type { Viewer } from '../../src/gateway/viewer/viewer.ts'
import { binaryResponse, DID, endpoint, jsonResponse, object, text } from '../endpoint.ts'
import { RECORD_PROOF } from './forwarded.ts'
import { chooseCoding } from '../negotiate.ts'
import { cidParam, cursorParam, repoPath } from '../params.ts'
import { contentFor, JSON_TYPE, LINES_TYPE, sendContent, sendRepo } from '../send.ts'

/** Whatever a browser makes of the bytes, it runs nothing in them and gives them no origin. */
const BLOB_POLICY = "default-src 'none'; media-src 'self'; img-src 'self'; sandbox"

const folder = endpoint<{ cursor?: string }, unknown, Viewer>({
  url: '/folder.json',
  schema: {
    summary: "A page of the folder's accounts, those that have gone too",
    querystring: object({ cursor: text('From the page before') }),
    response: jsonResponse('The page', { accounts: { type: 'array', items: {} } }),
  },
  handler({ accounts }, { query: { cursor } }, reply) {
    reply.header('cache-control', 'no-store')
    return accounts.list(cursor ? cursorParam(cursor) : undefined)
  },
})

const check = endpoint<unknown, unknown, Viewer>({
  url: '/check.json',
  schema: {
    summary: 'What "verify --offline" says of the folder. While that runs, ask again',
    response: jsonResponse('The verdict', { isChecking: { type: 'boolean' } }),
  },
  handler(viewer, _request, reply) {
    reply.header('cache-control', 'no-store')
    return viewer.check.verdict()
  },
})

const deleted = endpoint<DeletedQuery, { '*': string }, Viewer>({
  url: '/deleted/*',
  schema: {
    summary: 'The records that only the earlier versions in kept/ still have, in descending order',
    params: object({ '*': text('A DID or a handle, then .jsonl for the records or .json for their counts') }),
    querystring: object({
      collection: text('Only this collection'),
      rkey: text('Only this record of it'),
      limit: { type: 'integer', minimum: 1, maximum: Number.MAX_SAFE_INTEGER },
      after: text('Only the records below this key, which is COLLECTION/RKEY'),
      partial: { type: 'boolean', description: 'Pass over the versions that cannot be read' },
    }),
    response: binaryResponse('The records or their counts', ['application/jsonl', 'application/json']),
  },
  async handler(viewer, { params, query }, reply) {
    const [, account, ending] = /^(.*)\.(jsonl?)$/s.exec(params['*']) ?? []
    if (!ending) throw new ArgumentError(`${quote(params['*'], 100)} must end in .jsonl or .json`)
    const did = await viewer.names.didOf(parseAccount(account))
    reply.header('cache-control', 'no-store')
    if (ending === 'json') return reply.type(JSON_TYPE).send(JSON.stringify(await viewer.deleted.count(did)))
    sendContent(reply.type(LINES_TYPE), Readable.from(await viewer.deleted.lines(did, query)))
    return reply
  },
})

const getBlob = endpoint<{ did: string; cid: string }, unknown, Viewer>({
  url: '/xrpc/com.atproto.sync.getBlob',
  schema: {
    summary: 'A blob of the backup, checked against its CID',
    querystring: object({ did: DID, cid: text("The blob's CID") }, ['did', 'cid']),
    response: binaryResponse('The blob', ['application/octet-stream']),
  },
  async handler(viewer, { query }, reply) {
    const cid = cidParam(query.cid)
    const blob = await viewer.blobs.open(parseDid(query.did), cid)
    const content = await contentFor(viewer, reply, blob)
    reply.type(blob.mediaType ?? 'application/octet-stream').headers({
      'content-disposition': `${blob.mediaType ? 'inline' : 'attachment'}; filename="${cid}"`,
      'content-security-policy': BLOB_POLICY,
      'cache-control': 'no-store',
    })
    sendContent(reply, content)
    return reply
  },
})

const getRecord = endpoint<{ did: string; collection: string; rkey: string }, unknown, Viewer>({
  url: '/xrpc/com.atproto.sync.getRecord',
  schema: RECORD_PROOF,
  handler(viewer, { query, headers }, reply) {
    const view = {
      kind: 'stargate',
      path: repoPath(query.collection, query.rkey),
      noLeaves: false,
      withMessages: false,
    } as const
    const variant = { view, coding: chooseCoding(headers['accept-encoding']) }
    return sendRepo(viewer, reply, {
      did: parseDid(query.did),
      variant,
      mediaType: FORMATS.car.mediaType,
      suffix: '.car',
    })
  },
})

export const OF_FOLDER = [folder, check, deleted, getBlob, getRecord]
