import { parseDid } from '../../src/format/account/parse.ts'
import { FORMATS } from '../../src/format/codecs/formats.ts'
import { inactiveError } from '../../src/net/upstream/xrpc.ts'
import { binaryResponse, DID, endpoint, jsonResponse, object, type Route, text } from '../endpoint.ts'
import { cidParam, cursorParam, repoPath } from '../params.ts'
import { sendForwarded } from '../send.ts'

// The calls of com.atproto.sync that are forwarded. A mirror answers some of them from what it holds.

const MAX_CIDS = 200
const DEFAULT_LIMIT = 500

export const getLatestCommit = endpoint<{ did: string }>({
  url: '/xrpc/com.atproto.sync.getLatestCommit',
  schema: {
    summary: "The account's current commit, as its PDS reports it",
    querystring: object({ did: DID }, ['did']),
    response: jsonResponse('The commit', { cid: text('Its CID'), rev: text('Its rev') }),
  },
  async handler({ forwarder, mirror }, { query }, { raw }) {
    const did = parseDid(query.did)
    const known = await mirror?.snapshots.statusOf(did)
    if (known && !known.active) throw inactiveError(known)
    return known?.rev === undefined ? forwarder.getLatestCommit(did, raw) : { cid: known.cid, rev: known.rev }
  },
})

export const getRepoStatus = endpoint<{ did: string }>({
  url: '/xrpc/com.atproto.sync.getRepoStatus',
  schema: {
    summary: 'Whether the account is active, as its PDS reports it',
    querystring: object({ did: DID }, ['did']),
    response: jsonResponse('The status', {
      did: DID,
      active: { type: 'boolean' },
      status: text('Why it is not active'),
      rev: text('Its current rev'),
    }),
  },
  async handler({ forwarder, mirror }, { query }, { raw }) {
    const did = parseDid(query.did)
    const known = await mirror?.snapshots.statusOf(did)
    return known ? { ...known, cid: undefined } : forwarder.getRepoStatus(did, raw)
  },
})

export const RECORD_PROOF = {
  summary: 'One record with its proof, or the proof of its absence, checked up to the signature',
  querystring: object({ did: DID, collection: text('An NSID'), rkey: text('A record key') }, [
    'did',
    'collection',
    'rkey',
  ]),
  response: binaryResponse('The commit, the path through the tree, and the record', [FORMATS.car.mediaType]),
}

export const getRecord = endpoint<{ did: string; collection: string; rkey: string }>({
  url: '/xrpc/com.atproto.sync.getRecord',
  schema: RECORD_PROOF,
  async handler({ forwarder }, { query }, reply) {
    const did = parseDid(query.did)
    const [collection, rkey] = repoPath(query.collection, query.rkey)
    return sendForwarded(reply, did, ['record', collection, rkey], (coding) =>
      forwarder.getRecord(did, [collection, rkey], coding, reply.raw),
    )
  },
})

export const getBlocks = endpoint<{ did: string; cids: string[] }>({
  url: '/xrpc/com.atproto.sync.getBlocks',
  schema: {
    summary: 'Blocks by CID, each checked against its hash',
    querystring: object(
      { did: DID, cids: { type: 'array', items: { type: 'string' }, maxItems: MAX_CIDS } },
      ['did', 'cids'],
    ),
    response: binaryResponse('The blocks, in a CAR with no roots', [FORMATS.car.mediaType]),
  },
  async handler({ forwarder }, { query }, reply) {
    const did = parseDid(query.did)
    const cids = [...new Set(query.cids.map(cidParam))]
    return sendForwarded(reply, did, ['blocks', ...cids], (coding) =>
      forwarder.getBlocks(did, cids, coding, reply.raw),
    )
  },
})

const LISTINGS = [
  {
    method: 'listRepos',
    items: 'repos',
    what: 'accounts, each with did, head, rev, active and status',
    most: 1000,
  },
  {
    method: 'listReposByCollection',
    items: 'repos',
    what: 'the accounts that have records in a collection',
    most: 2000,
  },
  { method: 'listHosts', items: 'hosts', what: 'hosts', most: 1000 },
] as const

export const listings = endpoint(
  ...LISTINGS.map(
    ({
      method,
      items,
      what,
      most,
    }): Route<{ limit?: number; cursor?: string; collection?: string }, unknown> => {
      const byCollection = method === 'listReposByCollection'
      return {
        url: `/xrpc/com.atproto.sync.${method}`,
        schema: {
          summary: `A page of ${what}, from the host in --relay-url${method === 'listHosts' ? '' : ', or of those that a mirror holds'}`,
          querystring: object(
            {
              ...(byCollection && { collection: text('An NSID') }),
              limit: { type: 'integer', minimum: 1, maximum: most },
              cursor: { ...text('From the page before'), maxLength: 1000 },
            },
            byCollection ? ['collection'] : [],
          ),
          response: jsonResponse('The page', { [items]: { type: 'array', items: {} } }),
        },
        async handler({ forwarder, mirror }, { query: { limit, cursor, ...query } }) {
          const [collection] = byCollection ? repoPath(query.collection) : []
          if (!mirror || method === 'listHosts')
            return forwarder.list(method, { collection, limit: limit?.toString(), cursor })
          const after = cursor ? cursorParam(cursor) : undefined
          const rows = limit ?? DEFAULT_LIMIT
          return byCollection
            ? mirror.lists.reposWith(collection, after, rows)
            : mirror.lists.repos(after, rows)
        },
      }
    },
  ),
)
