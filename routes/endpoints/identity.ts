import { parseAccount } from '../../src/format/account.ts'
import { DID, endpoint, jsonResponse, object, text } from '../endpoint.ts'

export const identity = endpoint<unknown, { account: string }>({
  url: '/identity/:account',
  schema: {
    summary: "An account's signing key and PDS, without fetching its repo",
    params: object({ account: text('A DID or a handle') }),
    response: jsonResponse('What the DID document says', {
      did: DID,
      handle: text('The handle that the document claims'),
      pds: text("The PDS's origin"),
      signingKey: text('A did:key'),
      source: text('The host that the document came from'),
    }),
  },
  async handler({ identities }, { params }, reply) {
    const did = await identities.didOf(parseAccount(params.account))
    reply.header('cache-control', 'no-cache')
    return { ...(await identities.resolve(did)).identity, source: identities.sourceOf(did) }
  },
})
