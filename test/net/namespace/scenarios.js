// The addresses here pass for public ones, and exist only inside the scenario's namespace.
import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { createSocket } from 'node:dgram'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { connect } from 'node:net'
import { networkInterfaces } from 'node:os'
import { WebSocketServer } from 'ws'
import { get } from '../../support/http.js'
import { metricOf } from '../../support/relay.js'
import { makeRepo } from '../../support/repo.js'
import { documentOf } from '../../support/stand-in.js'
import { until } from '../../support/system.js'

export const NEAR = '11.0.0.1'
const FAR = '11.0.1.2'

let seed = 0
const host = async (upstream, pds, options) =>
  upstream.host({ ...(await makeRepo({ seed: ++seed, count: 5, ...options })), ...options }, { pds }).repo

async function assertServed(gateway, repo, account = repo.did) {
  const { status, body } = await get(`${gateway.url}/repos/${account}.car`)
  assert.equal(status, 200, String(body))
  assert.ok(body.equals(repo.car()))
}

async function assertRefused(gateway, account, error, message) {
  const { json } = await get(`${gateway.url}/repos/${account}.car`)
  assert.equal(json?.error, error)
  assert.match(json.message, message)
}

/** Makes this machine answer as FAR too, 300 ms away: each packet for FAR comes back late, with its addresses swapped. */
async function openSlowLink() {
  const mirror = createSocket('udp4').bind(7000, '127.0.0.1')
  mirror.on('message', (packet, { port }) => {
    if (packet[0] >> 4 !== 4) return
    packet.set([...packet.subarray(16, 20), ...packet.subarray(12, 16)], 12)
    setTimeout(() => mirror.send(packet, port, '127.0.0.1'), 150)
  })
  const socat = spawn('socat', ['TUN:11.0.1.1/24,up,iff-no-pi', 'UDP:127.0.0.1:7000'], { stdio: 'ignore' })
  process.on('exit', () => socat.kill())
  await until(() => networkInterfaces().tun0)
  const start = performance.now()
  await once(connect(443, FAR), 'connect')
  assert.ok(performance.now() - start > 290)
}

/** c-ares asks port 54 of this line. The C library cannot read it, and so asks its default, 127.0.0.1:53. */
function misleadCares() {
  writeFileSync('resolv.conf', 'nameserver 127.0.0.1:54\n')
}

/** Serves a firehose over TLS, and gives the User-Agent of each connection to it. */
function relayOn(secure) {
  const agents = []
  new WebSocketServer({ server: secure }).on('connection', (_socket, { headers }) =>
    agents.push(headers['user-agent']),
  )
  return agents
}

async function startFollowing(startGateway, relayUrl, env) {
  const gateway = await startGateway(env, ['--follow', '--relay-url', relayUrl, '--contact', 'ops@pds.test'])
  await until(() => metricOf(gateway, 'firehose_connected'))
}

/** An HTTPS proxy that leads every name to NEAR. Gives what it was asked for. */
async function startProxy() {
  const tunnels = []
  const proxy = createServer().on('connect', ({ url }, socket) => {
    tunnels.push(url)
    socket.write('HTTP/1.1 200 OK\r\n\r\n')
    socket.pipe(connect(443, NEAR)).pipe(socket)
  })
  await once(proxy.listen(3128, '127.0.0.1'), 'listening')
  return tunnels
}

export const SCENARIOS = {
  async 'a repo is served over HTTPS, and a wrong certificate or a private address is refused'({
    zone,
    files,
    upstream,
    startGateway,
  }) {
    Object.assign(zone, {
      'a.pds.test A': [NEAR],
      'other.test A': [NEAR],
      'inner.pds.test A': [NEAR, '127.0.0.1'],
    })
    const gateway = await startGateway()
    await assertServed(gateway, await host(upstream, 'https://a.pds.test'))
    const web = await host(upstream, 'https://a.pds.test', { did: 'did:web:a.pds.test' })
    const context = { '@context': ['https://www.w3.org/ns/did/v1', { '@vocab': 'x' }] }
    files['a.pds.test/.well-known/did.json'] = JSON.stringify({
      ...context,
      ...documentOf(web, 'https://a.pds.test'),
    })
    await assertServed(gateway, web)
    for (const [pds, error, message] of [
      ['https://other.test', 'UpstreamFailure', /does not match certificate/],
      ['https://a.pds.test:8443', 'UpstreamFailure', /self.signed certificate/],
      ['https://inner.pds.test', 'ForbiddenUpstream', /public address/],
    ])
      await assertRefused(gateway, (await host(upstream, pds)).did, error, message)
  },

  async 'a handle resolves through DNS TXT, and through .well-known'({
    zone,
    files,
    upstream,
    startGateway,
  }) {
    const [byText, byFile] = [
      await host(upstream, 'https://b.pds.test', { handle: 'a.pds.test' }),
      await host(upstream, 'https://b.pds.test', { handle: 'b.pds.test' }),
    ]
    Object.assign(zone, { '_atproto.a.pds.test TXT': ['other', `did=${byText.did}`], 'b.pds.test A': [NEAR] })
    files['b.pds.test/.well-known/atproto-did'] = `${byFile.did}\n`
    const gateway = await startGateway()
    for (const repo of [byText, byFile]) await assertServed(gateway, repo, repo.handle)
    await assertRefused(gateway, 'nobody.pds.test', 'RepoNotFound', /does not point/)
  },

  async '27: dead names hold up no other host, and /etc/hosts counts'({ zone, upstream, startGateway }) {
    Object.assign(zone, { 'a.pds.test A': [NEAR], 'b.pds.test A': [NEAR], 'b.pds.test AAAA': null })
    const gateway = await startGateway()
    const repos = []
    for (const name of ['a', 'b', 'listed']) repos.push(await host(upstream, `https://${name}.pds.test`))
    const dead = []
    while (dead.length < 40) dead.push(await host(upstream, `https://n${dead.length}.dead.test`))
    let ended = 0
    const refusals = dead.map(({ did }) =>
      assertRefused(gateway, did, 'UpstreamTimeout', /dead.test/).finally(() => ended++),
    )
    await new Promise((resolve) => setTimeout(resolve, 300))
    await Promise.all(repos.map((repo) => assertServed(gateway, repo)))
    assert.equal(ended, 0)
    await Promise.all(refusals)
  },

  async '28: a dual-stack host that is 300 ms away is served, with no IPv6 route'({
    zone,
    upstream,
    startGateway,
  }) {
    await openSlowLink()
    Object.assign(zone, { 'far.pds.test A': [FAR], 'far.pds.test AAAA': ['2600::1'] })
    await assertServed(await startGateway(), await host(upstream, 'https://far.pds.test'))
  },

  async '29: HTTPS_PROXY is used, and the guard judges what it can'({ zone, upstream, startGateway }) {
    const tunnels = await startProxy()
    Object.assign(zone, { 'inner.pds.test A': ['127.0.0.1'], 'direct.pds.test A': [NEAR] })
    const gateway = await startGateway({
      NODE_USE_ENV_PROXY: '1',
      HTTPS_PROXY: 'http://localhost:3128',
      NO_PROXY: 'direct.pds.test',
    })
    for (const name of ['proxied', 'direct'])
      await assertServed(gateway, await host(upstream, `https://${name}.pds.test`))
    for (const pds of ['https://inner.pds.test', 'https://127.0.0.1', 'https://localhost'])
      await assertRefused(gateway, (await host(upstream, pds)).did, 'ForbiddenUpstream', /public address/)
    assert.deepEqual(tunnels, ['proxied.pds.test:443'])
  },

  async "the system's resolver stands in for a name server that refuses, under the guard"({
    zone,
    files,
    upstream,
    startGateway,
  }) {
    misleadCares()
    const repo = await host(upstream, 'https://a.pds.test', { handle: 'a.pds.test' })
    Object.assign(zone, {
      'a.pds.test A': [NEAR],
      'b.pds.test A': [NEAR],
      'inner.pds.test A': [NEAR, '127.0.0.1'],
      '_atproto.text.pds.test TXT': [`did=${repo.did}`],
    })
    files['a.pds.test/.well-known/atproto-did'] = repo.did
    const gateway = await startGateway()
    await assertServed(gateway, repo, repo.handle)
    await assertRefused(
      gateway,
      (await host(upstream, 'https://inner.pds.test')).did,
      'ForbiddenUpstream',
      /public address/,
    )
    await assertRefused(
      gateway,
      'text.pds.test',
      'UpstreamFailure',
      /no name server .* TXT .*ECONNREFUSED.* DID/,
    )

    const live = await host(upstream, 'https://b.pds.test')
    const dead = []
    while (dead.length < 8) dead.push(await host(upstream, 'https://dead.test'))
    let ended = 0
    const refusals = dead.map(({ did }) =>
      assertRefused(gateway, did, 'UpstreamTimeout', /dead.test/).finally(() => ended++),
    )
    await new Promise((resolve) => setTimeout(resolve, 300))
    await assertServed(gateway, live)
    assert.equal(ended, 0)
    await Promise.all(refusals)
  },

  async "the system's resolver stands in for a name server that is silent"({ zone, upstream, startGateway }) {
    misleadCares()
    let dropped = 0
    createSocket('udp4', () => dropped++).bind(54, '127.0.0.1')
    zone['a.pds.test A'] = [NEAR]
    await assertServed(await startGateway(), await host(upstream, 'https://a.pds.test'))
    assert.ok(dropped > 0)
  },

  async 'a dual-stack relay that is 300 ms away is followed at its wss:// URL'({
    zone,
    secure,
    startGateway,
  }) {
    await openSlowLink()
    Object.assign(zone, { 'far.pds.test A': [FAR], 'far.pds.test AAAA': ['2600::1'] })
    const agents = relayOn(secure)
    await startFollowing(startGateway, 'wss://far.pds.test')
    assert.match(agents.join(), /^star-lite-gateway\S+ \(ops@pds.test\)$/)
  },

  async 'a relay is followed through HTTPS_PROXY, and through a redirect to a public host'({
    zone,
    secure,
    startGateway,
  }) {
    const tunnels = await startProxy()
    zone['moved.pds.test A'] = [NEAR]
    const agents = relayOn(secure)
    const old = createServer((request, response) =>
      response.writeHead(307, { location: `wss://moved.pds.test${request.url}` }).end(),
    )
    await once(old.listen(8080, '127.0.0.1'), 'listening')
    await startFollowing(startGateway, 'ws://127.0.0.1:8080', {
      NODE_USE_ENV_PROXY: '1',
      HTTPS_PROXY: 'http://localhost:3128',
    })
    assert.deepEqual([tunnels, agents.length], [['moved.pds.test:443'], 1])
  },
}
