import { serve } from './http.js'

export const CAR = 'application/vnd.ipld.car'
export const STAR_LITE = 'application/x.microcosm.star-lite'

export function sendJson(response, status, body, headers = {}) {
  response.writeHead(status, { 'content-type': 'application/json', ...headers }).end(JSON.stringify(body))
}

export function startCar(response, headers = {}) {
  return response.writeHead(200, { 'content-type': CAR, ...headers })
}

/** A handler that sends the same call on to another server. */
export const redirectingTo =
  (server) =>
  (response, { url }) =>
    response.writeHead(302, { location: server.url + url.pathname + url.search }).end()

export function documentOf({ did, signingKey, handle }, pds) {
  return {
    id: did,
    alsoKnownAs: handle ? [`at://${handle}`] : [],
    verificationMethod: [
      {
        id: `${did}#atproto`,
        type: 'Multikey',
        controller: did,
        publicKeyMultibase: signingKey.slice('did:key:'.length),
      },
    ],
    service: [{ id: '#atproto_pds', type: 'AtprotoPersonalDataServer', serviceEndpoint: pds }],
  }
}

/**
 * A directory and a PDS in one server, for the faults that the real ones will not produce. An account's `document`,
 * `log`, `body` and `repo` can be changed at any time, and `on[method]` answers in place of the usual handler
 * (`on.pds` for every method of the PDS). The server's own `on.describeServer` and `on.listRepos` answer those methods.
 */
export async function startStandIn(port) {
  const accounts = new Map()
  const usual = {
    document: (account, response) => sendJson(response, 200, account.document),
    getRepo: (account, response) => startCar(response).end(account.body),
    getLatestCommit: ({ repo }, response) =>
      sendJson(response, 200, { cid: String(repo.cid), rev: repo.rev }),
    getRepoStatus: ({ repo }, response) =>
      sendJson(response, 200, { did: repo.did, active: true, rev: repo.rev }),
  }
  const on = {
    describeServer: (response) =>
      sendJson(response, 200, { did: 'did:web:stand-in', availableUserDomains: [] }),
  }
  const server = await serve((request, response) => {
    const url = new URL(request.url, 'http://stand-in')
    if (url.pathname === '/xrpc/com.atproto.server.describeServer') return on.describeServer(response)
    if (url.pathname.endsWith('.listRepos') && on.listRepos) return on.listRepos(response, url)
    if (url.pathname === '/export' && on.export) return on.export(response, url)
    const logged = /^\/(.+)\/log\/audit$/.exec(decodeURIComponent(url.pathname))
    const log = logged && accounts.get(logged[1])?.log
    if (log) return sendJson(response, 200, log)
    const method = /^\/xrpc\/com\.atproto\.sync\.(\w+)$/.exec(url.pathname)?.[1] ?? 'document'
    const account = accounts.get(url.searchParams.get('did') ?? decodeURIComponent(url.pathname.slice(1)))
    if (!account) return sendJson(response, method === 'document' ? 404 : 400, { error: 'RepoNotFound' })
    const call = (account.calls[method] = (account.calls[method] ?? 0) + 1)
    account.headers = request.headers
    const handler = account.on[method] ?? (method === 'document' ? undefined : account.on.pds)
    if (handler) {
      return handler(response, { call, url, usual: () => usual[method](account, response) })
    }
    return usual[method]
      ? usual[method](account, response)
      : sendJson(response, 501, { error: 'MethodNotImplemented' })
  }, port)
  return {
    ...server,
    on,
    forget: (did) => accounts.delete(did),
    /** Adds an account, or gives one a new version of its repo. */
    host(repo, { body = repo.shuffledCar(), pds = server.url, ...on } = {}) {
      const account = accounts.get(repo.did) ?? { calls: { document: 0, getRepo: 0, getLatestCommit: 0 } }
      accounts.set(repo.did, Object.assign(account, { repo, body, on, document: documentOf(repo, pds) }))
      return account
    },
  }
}
