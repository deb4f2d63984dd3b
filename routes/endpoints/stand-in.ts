// With --public-url: what lets a stock tool take the gateway for every account's PDS.
import { GatewayError } from '../../src/runtime/errors.ts'
import { pdsServiceOf } from '../../src/format/account/did-document.ts'
import { isDid, parseAccount, parseDid } from '../../src/format/account/parse.ts'
import { originOf } from '../../src/net/identity/session.ts'
import { guardUrl } from '../../src/net/upstream/guard.ts'
import { loopDetected } from '../../src/net/upstream/loops.ts'
import { DID, endpoint, jsonResponse, object, type Route, text } from '../endpoint.ts'

/** Each query, and the parameter that names its account. */
const REDIRECTED = Object.entries({
  'sync.getBlob': 'did',
  'sync.listBlobs': 'did',
  'repo.describeRepo': 'repo',
  'repo.getRecord': 'repo',
  'repo.listRecords': 'repo',
})

const sendDocument: Route<unknown, { did: string }>['handler'] = async (
  { accounts, config, identities },
  { params },
  reply,
) => {
  if (config.defaultFormat !== 'car') {
    throw new GatewayError(
      'MethodNotImplemented',
      '/directory needs --default-format car, as stock tools read nothing else',
    )
  }
  const did = parseDid(params.did)
  const document = await identities.document(did)
  if (!document) {
    // That look-up is cached, and this says what it means for an account that is held.
    await accounts.identify(did)
    throw new GatewayError('RepoNotFound', `${identities.sourceOf(did)} does not know ${did}`)
  }
  const service = pdsServiceOf(document)
  if (service) service.serviceEndpoint = config.publicUrl?.replace(/\/+$/, '')
  return reply
    .type('application/did+ld+json; charset=utf-8')
    .header('cache-control', 'no-cache')
    .send(JSON.stringify(document))
}

export const directory = endpoint<unknown, { did: string }>(
  {
    url: '/directory/:did',
    schema: {
      summary: "The account's DID document, with this gateway as its PDS",
      params: object({ did: DID }),
      response: jsonResponse('The document', {}),
    },
    handler: sendDocument,
  },
  {
    // @atproto/identity drops the path of its PLC URL.
    url: '/:did',
    schema: { hide: true },
    async handler(gateway, request, reply) {
      if (isDid(request.params.did)) return sendDocument(gateway, request, reply)
      reply.callNotFound()
      return reply
    },
  },
)

export const redirects = endpoint(
  ...REDIRECTED.map(([method, account]): Route<Record<string, string>, unknown> => ({
    url: `/xrpc/com.atproto.${method}`,
    schema: {
      summary: "A redirect to the same query at the account's PDS",
      querystring: object({ [account]: text('The account') }, [account]),
    },
    async handler({ accounts, config, identities }, request, reply) {
      const did = await identities.didOf(parseAccount(request.query[account]))
      const url = new URL(`/xrpc/com.atproto.${method}`, originOf(await accounts.identify(did)).url)
      if (url.origin === new URL(String(config.publicUrl)).origin) throw loopDetected()
      if (!config.allowPrivateUpstreams) guardUrl(url)
      url.search = request.url.slice(request.url.indexOf('?'))
      url.searchParams.set(account, did)
      return reply.header('cache-control', 'no-store').redirect(url.href, 302)
    },
  })),
)
