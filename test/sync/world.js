// A small network for the model test of sync: a directory, three kinds of PDS, a list and a gateway, any of which can lie.
import { diffOf } from '../support/history.js'
import { serve } from '../support/http.js'
import { tidOf } from '../support/records.js'
import { makeRepo } from '../support/repo.js'
import { documentOf, sendJson, startCar } from '../support/stand-in.js'

export const COLLECTIONS = ['a.b.c', 'a.b.d', 'a.b.e']
const ERRORS = { deactivated: 'RepoDeactivated', takendown: 'RepoTakendown', deleted: 'RepoNotFound' }
/** The second answers 500 for an inactive account. The third goes on exporting one, and ignores `since`. */
const HOSTS = ['plain', 'failing', 'exporting']

export async function startWorld() {
  const world = { accounts: [], fault: undefined, staleList: undefined }
  const accountOf = (did) => world.accounts.find((account) => account.did === did)
  const route = (handler) => (request, response) => {
    const { pathname, searchParams } = new URL(request.url, 'http://world')
    const account = accountOf(searchParams.get('did') ?? decodeURIComponent(pathname.slice(1)))
    handler(response, account, pathname.split('.').at(-1), searchParams.get('since'))
  }

  const answer = (response, account, repo, method, since) => {
    if (method === 'getRepoStatus') return sendJson(response, 200, { did: repo.did, active: true })
    if (method === 'getLatestCommit') return sendJson(response, 200, { cid: String(repo.cid), rev: repo.rev })
    const base = account.versions.find(({ rev }) => rev === since)
    const body = base ? diffOf(base, repo) : repo.shuffledCar()
    Promise.resolve(world.duringExport?.(account)).then(() => startCar(response).end(body))
  }
  const pdsOf = (kind) => (response, account, method, since) => {
    if (world.fault === 'PDSes are down') return response.writeHead(500).end()
    if (world.fault === 'PDSes are behind a stopped proxy') return response.writeHead(404).end('<html>')
    const isHome = account.home === kind
    const status = isHome ? account.status : 'deactivated'
    const repo = isHome ? account.repo : account.left[kind]
    if (status === 'active')
      return answer(response, account, repo, method, kind === 'exporting' ? null : since)
    if (method === 'getRepoStatus' && status !== 'deleted')
      return sendJson(response, 200, { did: account.did, active: false, status })
    if (kind === 'plain' || status === 'deleted') return sendJson(response, 400, { error: ERRORS[status] })
    if (kind === 'failing') return sendJson(response, 500, { error: 'InternalServerError' })
    answer(response, account, repo, method, null)
  }
  const servers = {
    directory(response, account) {
      if (world.fault === 'the directory is behind a stopped proxy')
        return response.writeHead(404).end('<html>')
      if (!account || world.fault === 'the directory lacks the DIDs')
        return sendJson(response, 404, { message: 'DID not registered' })
      if (account.status === 'tombstone') return sendJson(response, 404, { message: 'DID not available' })
      sendJson(response, 200, documentOf(account.repo, world.urls[account.home]))
    },
    list: (response) => sendJson(response, 200, { repos: world.staleList ?? world.listing() }),
    gateway(response, account, method) {
      if (world.fault === 'the gateway calls everyone deleted')
        return sendJson(response, 400, { error: 'RepoNotFound' })
      if (account.status !== 'active') return sendJson(response, 400, { error: 'RepoDeactivated' })
      const repo = world.fault === 'the gateway is behind' ? account.versions[0] : account.repo
      answer(response, account, repo, method, null)
    },
    ...Object.fromEntries(HOSTS.map((kind) => [kind, pdsOf(kind)])),
  }
  const started = await Promise.all(Object.values(servers).map((handler) => serve(route(handler))))
  world.urls = Object.fromEntries(Object.keys(servers).map((name, index) => [name, started[index].url]))
  world.stop = () => started.forEach((server) => server.stop())

  /** As the first PDS lists them: one that has moved away is inactive there, and a deleted one is left out. */
  world.listing = () =>
    world.accounts
      .filter(({ status }) => status !== 'deleted' && status !== 'tombstone')
      .map(({ did, repo, status, home }) => ({
        did,
        rev: repo.rev,
        active: status === 'active' && home === 'plain',
      }))

  let clock = 0
  const commit = async (account, records) => {
    const { seed, keySeed } = account
    const repo = await makeRepo({ seed, keySeed, records, rev: tidOf(1.75e15 + ++clock) })
    account.repo = Object.assign(repo, { records })
    account.did = repo.did
    account.versions.push(repo)
  }
  const write = (account, random) => {
    const records = new Map(account.repo?.records)
    for (let count = 1 + random.below(6); count > 0; count--) {
      const key = `${random.pick(COLLECTIONS)}/k${random.below(4)}`
      if (records.has(key) && random.next() < 0.6) records.delete(key)
      else records.set(key, { n: random.below(50) })
    }
    return commit(account, records)
  }
  const rekey = (account) =>
    commit(Object.assign(account, { keySeed: account.keySeed + 10 }), account.repo.records)

  /** Each changes one account. */
  world.events = {
    write,
    'write again': write,
    'write once more': write,
    'change key': rekey,
    move(account, random) {
      account.left[account.home] = account.repo
      account.home = random.pick(HOSTS.filter((kind) => kind !== account.home))
      return random.next() < 0.5 ? rekey(account) : undefined
    },
    'roll back'(account, random) {
      account.repo = random.pick(
        account.versions.filter(({ signingKey }) => signingKey === account.repo.signingKey),
      )
    },
    go: (account, random) =>
      void (account.status = random.pick(['deactivated', 'takendown', 'deleted', 'tombstone'])),
    return: (account) => void (account.status = 'active'),
    'return again': (account) => void (account.status = 'active'),
  }

  world.reset = async (random) => {
    Object.assign(world, { accounts: [], fault: undefined, staleList: undefined, duringExport: undefined })
    for (const seed of [1, 2]) {
      const account = {
        seed,
        keySeed: seed,
        home: random.pick(HOSTS),
        status: 'active',
        left: {},
        versions: [],
      }
      await write(account, random)
      world.accounts.push(account)
    }
  }
  return world
}
