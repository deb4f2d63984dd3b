// A small network of stand-ins: a directory, hosts that list their accounts, and a relay that lists the hosts.
import { provableEvent, startKeepingRelay } from './firehose.js'
import { diffOf } from './history.js'
import { tidOf } from './records.js'
import { makeRepo } from './repo.js'
import { sendJson, startCar, startStandIn } from './stand-in.js'

export const [POST, LIKE] = ['com.example.post', 'com.example.like']
const ERRORS = { deactivated: 'RepoDeactivated', takendown: 'RepoTakendown', deleted: 'RepoNotFound' }

export const rowOf = ({ did, repo, status }) => ({
  did,
  head: String(repo.cid),
  rev: repo.rev,
  active: status === 'active',
  ...(status !== 'active' && { status }),
})

/**
 * `calls` has the method of each call about an account, and `pages` the cursor of each call for its list. `fault` answers
 * in place of the former, and `list` in place of the latter. Both are given the usual answer, to send if they like.
 */
async function startHost(network, pageSize) {
  const server = await startStandIn()
  const host = { ...server, name: new URL(server.url).host, calls: [], pages: [], extraRows: [] }
  server.on.listRepos = (response, { searchParams }) => {
    const at = Number(searchParams.get('cursor') ?? 0)
    const own = network.accounts.filter(({ home, status }) => home === host && status !== 'deleted')
    const repos = [...own.map(rowOf), ...host.extraRows].slice(at, at + pageSize)
    host.pages.push(at)
    // Like the reference PDS, it gives a cursor with every page that has rows.
    const usual = () =>
      sendJson(response, 200, { repos, cursor: repos.length > 0 ? String(at + repos.length) : undefined })
    return host.list ? host.list(response, at, usual) : usual()
  }
  return host
}

function answer(account, host, response, url) {
  const { did, repo, versions } = account
  const method = url.pathname.split('.').at(-1)
  const status = account.home === host ? account.status : 'deactivated'
  if (method === 'getRepoStatus' && status !== 'deleted')
    return sendJson(response, 200, { ...rowOf({ did, repo, status }), head: undefined })
  if (status !== 'active') return sendJson(response, 400, { error: ERRORS[status] })
  if (method === 'getLatestCommit') return sendJson(response, 200, { cid: String(repo.cid), rev: repo.rev })
  const exported = account.exported ?? repo
  const since = versions.find(({ rev }) => rev === url.searchParams.get('since'))
  if (!since) account.wholeDownloads++
  startCar(response).end(since ? diffOf(since, exported) : exported.shuffledCar())
}

export async function startNetwork({ hosts: count = 2, pageSize = 50 } = {}) {
  const [directory, relay] = [await startStandIn(), await startKeepingRelay(pageSize)]
  const network = { directory, relay, plcUrl: directory.url, hosts: [], accounts: [] }
  while (network.hosts.length < count) network.hosts.push(await startHost(network, pageSize))
  relay.hosts = network.hosts.map(({ name }) => ({ hostname: name, status: 'active', accountCount: 1 }))

  /** Makes an account. Its `exported` can be set to a version that its host gives in place of the latest. */
  network.add = async (home, records = { [`${POST}/a`]: { n: network.accounts.length } }) => {
    const seed = 1000 + network.accounts.length
    const account = {
      home,
      status: 'deleted',
      keySeed: seed,
      versions: [],
      wholeDownloads: 0,
      records: new Map(),
    }
    // No host lists it until it has a repo.
    network.accounts.push(account)
    /** Tells the directory of its key and its host. */
    account.publish = () => {
      const { home: host } = account
      account.document = directory.host(account.repo, { pds: host.url, body: null })
      const pds = (response, { url }) => {
        const usual = () => answer(account, host, response, url)
        host.calls.push(url.pathname.split('.').at(-1))
        return host.fault ? host.fault(response, usual, account) : usual()
      }
      host.host(account.repo, { body: null }).on.pds = pds
    }
    /** A null deletes. The relay hears nothing. */
    account.commit = async (changes) => {
      for (const [key, value] of Object.entries(changes))
        account.records[value === null ? 'delete' : 'set'](key, value)
      const rev = tidOf(1.75e15 + account.versions.length)
      const repo = await makeRepo({ seed, keySeed: account.keySeed, records: account.records, rev })
      Object.assign(account, { repo, did: repo.did }).versions.push(repo)
      account.publish()
    }
    /** The same with its event, unless that is held back, to be sent by the function that this resolves to. */
    account.write = async (changes, isHeldBack = false) => {
      await account.commit(changes)
      const event = await provableEvent(...account.versions.slice(-2))
      const send = () => relay.emit('#commit', event)
      return isHeldBack ? send : send()
    }
    await account.commit(records)
    return Object.assign(account, { status: 'active' })
  }
  /** So many accounts, over all the hosts in turn. */
  network.fill = async (accounts) => {
    for (let index = 0; index < accounts; index++) await network.add(network.hosts[index % count])
    return network.accounts
  }
  /** The calls about accounts that all hosts have had since this was last called. */
  network.takeCalls = () => network.hosts.flatMap(({ calls }) => calls.splice(0))
  network.stop = () => [directory, relay, ...network.hosts].forEach((server) => server.stop())
  return network
}
