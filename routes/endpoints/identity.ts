import { parseAccount } from '../../src/format/account/parse.ts'
import type { RepoSource } from '../../src/gateway/source.ts'
import { ACCOUNT, DID, endpoint, jsonResponse, object, type Route, text } from '../endpoint.ts'

const schema = {
  summary: "An account's signing key and PDS, without fetching its repo",
  params: object({ account: ACCOUNT }),
  response: jsonResponse('What the DID document says', {
    did: DID,
    handle: text('The handle that the document claims'),
    pds: text("The PDS's origin"),
    signingKey: text('A did:key'),
    source: text('The host that the document came from'),
  }),
}

type IdentityRoute = Route<unknown, { account?: string; '*': string }, RepoSource>

const handler: IdentityRoute['handler'] = async ({ names }, { params }, reply) => {
  const did = await names.didOf(parseAccount(params.account ?? params['*']))
  reply.header('cache-control', 'no-cache')
  return { ...(await names.identify(did)), source: names.sourceOf(did) }
}

export const identity = endpoint(
  { url: '/identity/:account', schema, handler },
  // For an at:// URI or a link, which have slashes in them.
  { url: '/identity/*', schema: { response: schema.response, hide: true }, handler },
)
