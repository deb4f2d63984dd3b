// The reading calls of com.atproto.repo, answered from the verified repo as the reference PDS would answer them.
import { INVALID_HANDLE, isValidNsid } from '@atproto/syntax'
import type { FastifyReply } from 'fastify'
import { parseAccount } from '../../src/format/account/parse.ts'
import { concat } from '../../src/format/bytes/buffers.ts'
import { decodeText } from '../../src/format/bytes/text.ts'
import { rkeyOfCursor } from '../../src/format/repo/listing.ts'
import type { RepoSource } from '../../src/gateway/source.ts'
import type { Variant } from '../../src/gateway/variants.ts'
import { GatewayError } from '../../src/runtime/errors.ts'
import { chunksOfBody } from '../../src/store/cache/body.ts'
import { ACCOUNT, binaryResponse, DID, endpoint, jsonResponse, object, text } from '../endpoint.ts'
import { logFieldsOf } from '../log-fields.ts'
import { chooseCoding } from '../negotiate.ts'
import { cidParam, repoPath } from '../params.ts'
import { askToRehash } from '../rehash.ts'
import { describeSnapshot, isNotModified, JSON_TYPE, sendContent, sendRepo } from '../send.ts'

const PAGE = { usual: 50, most: 100 }
const COLLECTION = text('An NSID')

/** Undefined if the request has been handed back, for the replica that holds the account. */
async function didAtHome(
  { names }: RepoSource,
  reply: FastifyReply,
  repo: string,
): Promise<string | undefined> {
  const did = await names.didOf(parseAccount(repo))
  Object.assign(logFieldsOf(reply.request), { did, format: 'json' })
  return askToRehash(reply, did) ? undefined : did
}

export const listRecords = endpoint<
  { repo: string; collection: string; limit?: number; cursor?: string; reverse?: boolean },
  unknown,
  RepoSource
>({
  url: '/xrpc/com.atproto.repo.listRecords',
  schema: {
    summary: "A page of a collection's verified records, the newest first",
    querystring: object(
      {
        repo: ACCOUNT,
        collection: COLLECTION,
        limit: { type: 'integer', minimum: 1, maximum: PAGE.most },
        cursor: text('From the page before'),
        reverse: { type: 'boolean', description: 'The oldest first' },
      },
      ['repo', 'collection'],
    ),
    response: binaryResponse('The records, each with uri, cid and value, and a cursor', ['application/json']),
  },
  async handler(
    source,
    { query: { repo, collection, limit = PAGE.usual, cursor, reverse }, headers },
    reply,
  ) {
    const collections = repoPath(collection)
    const after = cursor ? `${collection}/${rkeyOfCursor(cursor)}` : undefined
    // This method descends unless it is reversed.
    const view = {
      kind: 'json',
      shape: 'page',
      collections,
      range: { limit, after, reverse: !reverse },
    } as const
    const coding = chooseCoding(headers['accept-encoding'])
    const did = await source.names.didOf(parseAccount(repo))
    return sendRepo(source, reply, { did, variant: { view, coding }, mediaType: JSON_TYPE })
  },
})

export const getJsonRecord = endpoint<
  { repo: string; collection: string; rkey: string; cid?: string },
  unknown,
  RepoSource
>({
  url: '/xrpc/com.atproto.repo.getRecord',
  schema: {
    summary: 'One verified record',
    querystring: object(
      {
        repo: ACCOUNT,
        collection: COLLECTION,
        rkey: text('A record key'),
        cid: text('Only if the record has this CID'),
      },
      ['repo', 'collection', 'rkey'],
    ),
    response: binaryResponse('Its uri, cid and value', ['application/json']),
  },
  async handler(source, request, reply) {
    const { repo, collection, rkey, cid } = request.query
    const [path, wanted] = [repoPath(collection, rkey), cid ? cidParam(cid) : undefined]
    const did = await didAtHome(source, reply, repo)
    if (did === undefined) return reply
    const variant: Variant = { view: { kind: 'record', path }, coding: 'identity' }
    const content = await source.repos.open(
      { did, variant, finished: true, requester: reply.raw },
      async (snapshot, body) => {
        const bytes = concat(await Array.fromAsync(chunksOfBody(body)))
        const found = JSON.parse(decodeText(bytes)) as { cid: string } | null
        if (!found || found.cid !== (wanted ?? found.cid)) {
          const version = found ? ` with the CID ${wanted}` : ''
          throw new GatewayError(
            'RecordNotFound',
            `there is no record at://${did}/${path.join('/')}${version}`,
          )
        }
        describeSnapshot(source, reply, snapshot, body.etag)
        return isNotModified(request, body.etag) ? void reply.code(304) : bytes
      },
    )
    sendContent(reply.type(JSON_TYPE), content)
    return reply
  },
})

export const describeRepo = endpoint<{ repo: string }, unknown, RepoSource>({
  url: '/xrpc/com.atproto.repo.describeRepo',
  schema: {
    summary: "An account's identity, and the collections of its verified repo",
    querystring: object({ repo: ACCOUNT }, ['repo']),
    response: jsonResponse('The description', {
      did: DID,
      handle: text('The handle that its document claims'),
      handleIsCorrect: { type: 'boolean', description: 'Whether that has been seen to point back' },
      didDoc: { type: 'object', additionalProperties: true },
      collections: { type: 'array', items: { type: 'string' } },
    }),
  },
  async handler(source, { query }, reply) {
    const did = await didAtHome(source, reply, query.repo)
    if (did === undefined) return reply
    const { snapshot, description } = await source.repos.describe(did, false, reply.raw)
    const [handle, pds, signingKey] = [description.handle, description.pds, description.signingKey].map(
      (each) => each ?? undefined,
    )
    const { document, isHandleConfirmed } = await source.names.describe({ did, handle, pds, signingKey })
    describeSnapshot(source, reply, snapshot)
    return {
      handle: handle ?? INVALID_HANDLE,
      did,
      didDoc: document,
      // Stock clients refuse the whole answer for one name that is not an NSID.
      collections: Object.keys(description.collections)
        .filter((name): boolean => isValidNsid(name))
        .sort(),
      handleIsCorrect: isHandleConfirmed,
    }
  },
})
