// The firehose's socket, against relays with the habits that real ones have.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { setTimeout } from 'node:timers/promises'
import { expect, onTestFinished, test } from 'vitest'
import { Sender, WebSocketServer } from 'ws'
import { resolveConfig } from '../../../src/runtime/config/settings.ts'
import { Continuity } from '../../../src/net/firehose/continuity.ts'
import { Subscription } from '../../../src/net/firehose/subscription.ts'
import { LocalState } from '../../../src/net/state/local.ts'
import { HttpClient } from '../../../src/net/upstream/client.ts'
import { useFastClock } from '../../support/clock.js'
import { frameOf, metricOf } from '../../support/relay.js'
import { sendJson } from '../../support/stand-in.js'
import { setUp } from '../../support/suite.js'
import { until } from '../../support/system.js'

const PATH = '/xrpc/com.atproto.sync.subscribeRepos'

/** `answer` may give the status line and headers to send in place of the upgrade. */
async function relayWith({ answer = () => undefined, autoPong = true } = {}) {
  const sockets = new WebSocketServer({ noServer: true, autoPong })
  const dials = []
  const server = createServer((_request, response) => sendJson(response, 200, { repos: [] }))
  server.on('upgrade', (request, wire, head) => {
    const dial = { at: Date.now(), url: request.url, headers: request.headers, wire }
    wire.on('error', () => {})
    const refusal = answer(dials.push(dial), request)
    if (refusal) wire.end(`HTTP/1.1 ${refusal}\r\n\r\n`)
    else if (refusal === undefined)
      sockets.handleUpgrade(request, wire, head, (socket) => (dial.socket = socket))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => {
    for (const { wire } of dials) wire.destroy()
    server.close()
  })
  const host = `127.0.0.1:${server.address().port}`
  return { host, url: `http://${host}`, dials }
}

async function follow({ url }, settings = {}) {
  const client = new HttpClient(resolveConfig(settings), new LocalState())
  const [events, warnings] = [[], []]
  const stream = new Subscription({ url, client }, new Continuity(undefined, () => {}), {
    onEvent: (_type, body) => events.push(body.get('seq')),
    onOutage: (reason) => warnings.push(reason),
  })
  onTestFinished(() => (stream.close(), client.close()))
  await stream.connect()
  return { stream, client, events, warnings, isCovering: () => stream.isLive }
}

test('a relay that answers no ping is kept, and is relied on only while its events come', async () => {
  const clock = useFastClock()
  const relay = await relayWith({ autoPong: false })
  const { stream, events, isCovering } = await follow(relay)
  await clock.pass(60_000)
  await clock.pass(2500)
  expect([relay.dials.length, stream.connected, isCovering()]).toEqual([1, true, false])
  relay.dials[0].socket.send(frameOf('#identity', { seq: 7 }))
  await until(() => events.length === 1)
  expect(isCovering()).toBe(true)
  await clock.pass(120_000)
  await until(() => relay.dials.length === 2)
  expect(relay.dials[1].url).toBe(`${PATH}?cursor=6`)
})

test('a relay that stops answering pings is dialled again', async () => {
  const clock = useFastClock()
  const relay = await relayWith()
  const { warnings } = await follow(relay)
  await once(relay.dials[0].socket, 'ping')
  relay.dials[0].socket.pause()
  await until(() => clock.pass(100).then(() => relay.dials.length === 2))
  expect(warnings).toEqual([`${relay.host} has gone quiet, and answers no ping`])
})

test('a 1.9 MB commit at 250 KB/s arrives, and nothing is vouched for while it holds up the stream', async () => {
  const clock = useFastClock()
  const relay = await relayWith()
  const { events, isCovering } = await follow(relay)
  const [{ socket, wire }] = relay.dials
  await once(socket, 'ping')
  // No pong can be sent in the middle of a frame.
  socket.pause()
  const commit = frameOf('#commit', { seq: 1, blocks: Buffer.alloc(1_900_000) })
  const frame = Buffer.concat(Sender.frame(commit, { fin: true, opcode: 2 }))
  for (let at = 0; at < frame.length; at += 25_000) {
    await clock.pass(100)
    if (at > 1_500_000) expect(isCovering()).toBe(false)
    wire.write(frame.subarray(at, at + 25_000))
  }
  await until(() => events.length === 1)
  expect([relay.dials.length, isCovering()]).toEqual([1, true])
})

test.each([
  ['307', 'http'],
  ['301', 'ws'],
])('a %s to a %s:// URL is followed, with the contact and without the password', async (status, scheme) => {
  const moved = await relayWith()
  const old = await relayWith({
    answer: (_dial, { url }) => `${status} Moved\r\nlocation: ${scheme}://${moved.host}${url}`,
  })
  const settings = { allowPrivateUpstreams: true, contact: 'ops@relay.test' }
  const { stream } = await follow({ url: `ws://user:word@${old.host}` }, settings)
  expect([stream.connected, moved.dials[0].url]).toEqual([true, PATH])
  expect(old.dials[0].headers.authorization).toBe(`Basic ${btoa('user:word')}`)
  expect(moved.dials[0].headers.authorization).toBeUndefined()
  expect(moved.dials[0].headers['user-agent']).toMatch(/^star-lite-gateway\S+ \(ops@relay.test\)$/)
})

test('a redirect to another host is under the guard', async () => {
  const inner = await relayWith()
  const relay = await relayWith({ answer: () => `307 Moved\r\nlocation: wss://${inner.host}${PATH}` })
  const { warnings } = await follow(relay)
  await until(() => warnings.length === 1)
  expect(warnings[0]).toContain('is not a public address')
  expect(inner.dials).toEqual([])
})

test.each([429, 503])("a %i's Retry-After is waited out, by the list calls too", async (status) => {
  const relay = await relayWith({
    answer: (dial) => (dial === 1 ? `${status} No\r\nretry-after: 2` : undefined),
  })
  const { stream, client } = await follow(relay)
  const listing = client.get(new URL(relay.url), { lane: 'listing', accept: '*/*', trusted: true })
  await expect(listing).rejects.toMatchObject({ code: 'RateLimitExceeded' })
  await until(() => stream.connected)
  expect(relay.dials.length).toBe(2)
  expect(relay.dials[1].at - relay.dials[0].at).toBeGreaterThanOrEqual(2000)
})

test.each([
  ['an error', '500 No', 'answered HTTP 500'],
  ['a page', '200 OK', 'opened no WebSocket'],
  ['a false handshake', '101 Yes\r\nconnection: upgrade\r\nupgrade: websocket', 'Sec-WebSocket-Accept'],
])('after %s the waits double', async (_name, answer, reason) => {
  const relay = await relayWith({ answer: () => answer })
  const { warnings } = await follow(relay)
  await until(() => relay.dials.length === 4)
  expect(relay.dials[3].at - relay.dials[2].at).toBeGreaterThanOrEqual(790)
  expect(warnings).toEqual([expect.stringContaining(reason)])
})

test('closing ends a handshake that gets no answer', async () => {
  const relay = await relayWith({ answer: () => false })
  const client = new HttpClient(resolveConfig({}), new LocalState())
  onTestFinished(() => client.close())
  const stream = new Subscription({ url: relay.url, client }, new Continuity(undefined, () => {}), {})
  const connecting = stream.connect()
  const { wire } = await until(() => relay.dials[0])
  stream.close()
  await Promise.all([connecting, once(wire.resume(), 'end')])
  await setTimeout(500)
  expect(relay.dials.length).toBe(1)
})

test.each(['', PATH])('--relay-url ws://host%s is followed, and lists repos', async (path) => {
  const relay = await relayWith()
  const { gateway } = await setUp({ follow: true, relayUrl: `ws://${relay.host}${path}` })
  await until(() => metricOf(gateway, 'firehose_connected'))
  expect(relay.dials[0].url).toBe(PATH)
  expect((await gateway.get('/xrpc/com.atproto.sync.listRepos')).json).toEqual({ repos: [] })
})
